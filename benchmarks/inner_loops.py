"""The traced kernels against the core's measured peak of fused multiply-adds, with their assembly.

Operations are counted by a dry run of each program, in which a fused multiply-add counts as two.
The assembly shows how many of the arithmetic instructions work on whole registers.
"""

from __future__ import annotations

import re
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

import harness
import subjects
from ilckernels.backends import Backend, operations
from ilckernels.loops import Loops
from ilckernels.sigma import riccati
from ilckernels.simd import jit, launch, writer
from ilckernels.stages import Stage
from ilckernels.stages.products import prepared
from ilckernels.stages.signals import Trial, Workspace
from ilckernels.tracing.arguments import Call, Count, same_for_all
from ilckernels.tracing.code import Code, Rows, Whole
from ilcsweep._input.sweep import load
from ilcsweep._problem.operators import Operators

POINTS, CHAINS = 256, 6


def peak(code: Code, out: Rows, repeats: Whole, factor: Rows) -> None:
    chains, value = code.local(list(range(CHAINS))), factor[0]
    for _ in code.range(repeats):
        chains.write([one * value + value for one in chains.read(CHAINS)])
    out[0] = sum(chains.read(CHAINS))


def products(code: Code, out: Rows, trial: Trial, f: Stage, repeats: Whole) -> None:
    space = Workspace(code, trial)
    vectors = space.ring(1, 2)
    for k in code.range(repeats):
        out[0] = space.assign(vectors(k + 1), f.apply(space, vectors(k)))


def sample(code: Code, out: Rows, trial: Trial, split: Any, repeats: Whole) -> None:
    probe = riccati._InertiaTest(code, trial, split)
    for k in code.range(repeats):
        out[0] += probe(code.real(k + 5), code.real(1.0))[0]


def loops_of(sweep: dict[str, Any]) -> Loops:
    checked = load(sweep | {"zdomain": {}})
    loops = Operators(checked.loop, checked.axes).batches[-1][1].loops
    return loops.take(np.arange(POINTS) % len(loops))


def measure(
    function: Callable[..., None], *arguments: Any, wide: bool = False
) -> tuple[float, float]:
    """Operations a second, and the share of arithmetic instructions that are packed."""
    seconds = min(
        timeit.repeat(lambda: Backend().run(function, POINTS, 1, *arguments, wide=wide), number=1)
    )
    program = Call.of(function, arguments).program
    text = writer.source(program, launch.WIDE if wide else launch.NATIVE)
    assembly = jit.compiled(text).get_asm_str()
    kinds = re.findall(r"\bv(?:fn?m\w+|mul|add|sub|div)([ps])d\b", assembly)
    return operations(function, *arguments) * POINTS / seconds, kinds.count("p") / len(kinds)


def main() -> None:
    cases = {
        "the paper's loop": loops_of(harness.noncausal(16, 16)),
        "the servo": loops_of(subjects.SERVO.sweep(2) | {"trial": {"samples": 200}}),
    }
    rates = {"fused multiply-adds alone": measure(peak, Count(10**5), same_for_all(0.5), wide=True)}
    for name, loops in cases.items():
        n, split = loops.samples, riccati.split_of(loops)
        rates[f"products, {name}"] = measure(products, *prepared(n, loops.iteration, Count(200)))
        rates[f"Riccati steps, {name}"] = measure(
            sample, *prepared(n, split, Count(20)), wide=loops.is_small
        )
    measured = loops_of(subjects.MEASURED_PLANT.sweep(8) | {"trial": {"samples": 1000}})
    arguments = prepared(1000, measured.iteration, Count(20), fft=True)
    rates["products by FFT, N = 1,000"] = measure(products, *arguments)
    print("| loop | 10^9 operations a second | share of the first | packed |\n|---|---|---|---|")
    best = next(iter(rates.values()))[0]
    for name, (rate, packed) in rates.items():
        print(f"| {name} | {rate / 1e9:.1f} | {rate / best:.0%} | {packed:.0%} |")


if __name__ == "__main__":
    main()
