import os
import re
from collections import Counter, defaultdict

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

EXTERNAL_FIXTURES = {"browser", "host", "server", "slurm"}


def pytest_addoption(parser):
    parser.addoption("--stand-in", choices=["working", "dead"], help="for a GPU, in the gpu tests")


def pytest_ignore_collect(collection_path, config):
    """The gpu tests alone need none of the libraries that other files import."""
    if config.getoption("markexpr") == "gpu" and collection_path.match("test_*.py"):
        takes_backend = re.search(
            r"def test_\w+\([^)]*\bbackend\b", collection_path.read_text("utf-8")
        )
        return None if takes_backend else True
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if EXTERNAL_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.external)


@pytest.fixture
def host(monkeypatch):
    """Runs the CUDA back end on the stand-in for CuPy. Gives the stand-in's state."""
    cupy = pytest.importorskip("cupy", reason="CuPy has no wheel for this system")
    import fake_cupy
    from ilckernels import backends
    from ilckernels.cuda import device, launch
    from ilcsweep._engine import worker
    from ilcsweep._problem import cross_check

    monkeypatch.setattr(launch, "cupy", fake_cupy)
    for name in ("getDeviceCount", "getDeviceProperties", "deviceGetAttribute"):
        monkeypatch.setattr(cupy.cuda.runtime, name, getattr(fake_cupy.cuda.runtime, name))
    monkeypatch.setattr(launch, "cupyx", fake_cupy)
    monkeypatch.setattr(device, "obstacle", lambda: "")
    monkeypatch.setattr(worker, "_admitted", {})
    for name, value in {"launches": [], "compiled": [], **fake_cupy.FRESH}.items():
        monkeypatch.setattr(fake_cupy.state, name, value)
    monkeypatch.setattr(device, "faults", [])
    monkeypatch.setattr(cross_check, "passed", Counter())
    monkeypatch.setattr(backends, "forgone", defaultdict(float))
    monkeypatch.setattr(launch, "kernels", {})
    device._card.cache_clear()
    return fake_cupy.state


@pytest.fixture(
    params=[
        "cpu",
        pytest.param("host", marks=pytest.mark.external),
        pytest.param("gpu", marks=pytest.mark.gpu),
    ]
)
def backend(request, monkeypatch):
    """Each back end's name, with CUDA both on the host and on a real device.

    Under CUDA a test fails if a launch does, or if it launches nothing, since the CPU would
    otherwise answer in its place.
    """
    from ilckernels.backends import Backend
    from ilckernels.cuda import device

    if request.param == "cpu":
        return "cpu"
    if request.param == "host":
        request.getfixturevalue("host")
    elif request.config.getoption("--stand-in"):
        request.getfixturevalue("host").is_dead = request.config.getoption("--stand-in") == "dead"
    elif reason := device.obstacle():
        pytest.skip(f"no GPU: {reason}")
    on_gpu, request.node.launched = Backend.on_gpu, []

    def or_fail(self, kernel, launch):
        if (output := on_gpu(self, kernel, launch)) is None:
            pytest.fail(min(self.faults))
        request.node.launched.append(kernel)
        return output

    monkeypatch.setattr(Backend, "on_gpu", or_fail)
    return "cuda"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    yield
    assert getattr(item, "launched", True), "this test of CUDA launched nothing"
