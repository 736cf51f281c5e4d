"""Ctrl-C and SIGTERM end every command, whatever it is doing."""

import contextlib
import signal
import subprocess
import sys
import urllib.request

import pytest

from helpers import first_order, save, span

#: Runs the command, and signals it half a second into its first launch of the trials.
IN_A_KERNEL = """
import os, sys, threading
from ilckernels.simd import jit
from ilcsweep import _cli
from ilcsweep._engine import plan

def kernel(program, *more, compiled=jit.kernel, number=int(sys.argv.pop())):
    function = compiled(program, *more)
    if program.name == "track":
        threading.Timer(0.5, os.kill, (os.getpid(), number)).start()
    return function

jit.kernel, plan.rough_seconds = kernel, lambda *arguments: 1.0
_cli.main()
"""
IN_A_PAGE = """
import signal
from ilcsweep import _cli
from ilcsweep._presentation.pages.explorer import Explorer

Explorer._rebuild = lambda self: signal.raise_signal(signal.SIGTERM)
_cli.main()
"""


@pytest.mark.parametrize(
    "command, number", [(["check"], signal.SIGINT), (["run", "--dry-run"], signal.SIGTERM)]
)
@pytest.mark.slow
def test_inside_a_kernel_that_would_take_hours(command, number, tmp_path):
    tracking = {"reference": "t", "iterations": 10**6}
    sweep = first_order([0.5], [0.1], {0: 1}, samples=10**6, tracking=tracking)
    line = [*command, save(sweep, tmp_path / "s.toml"), str(int(number))]
    done = subprocess.run(
        [sys.executable, "-c", IN_A_KERNEL, *line], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 128 + number and "stopped" in done.stderr


@pytest.mark.slow
def test_while_the_explorer_builds_a_page(tmp_path):
    sweep = save(first_order(span(0, 1, 3), span(0, 1, 3), zdomain={}), tmp_path / "s.toml")
    line = [sys.executable, "-c", IN_A_PAGE, "explore", sweep, "--no-browser"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with contextlib.suppress(OSError):
                opener.open(server.stdout.readline().strip(), timeout=30)
            assert server.wait(30) == 128 + signal.SIGTERM
        finally:
            server.kill()
