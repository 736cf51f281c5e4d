import os
from collections import Counter

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

EXTERNAL_FIXTURES = {"browser", "host", "server", "slurm"}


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
    from ilckernels.cuda import check, device, launch
    from ilcsweep._engine import worker

    monkeypatch.setattr(launch, "cupy", fake_cupy)
    for name in ("getDeviceCount", "getDeviceProperties", "deviceGetAttribute"):
        monkeypatch.setattr(cupy.cuda.runtime, name, getattr(fake_cupy.cuda.runtime, name))
    monkeypatch.setattr(launch, "cupyx", fake_cupy)
    monkeypatch.setattr(device, "obstacle", lambda: "")
    monkeypatch.setattr(worker, "_admitted", {})
    for name, value in {"launches": [], **fake_cupy.FRESH}.items():
        monkeypatch.setattr(fake_cupy.state, name, value)
    monkeypatch.setattr(device, "faults", [])
    monkeypatch.setattr(check, "checked", Counter())
    device._card.cache_clear()
    launch.compiled.cache_clear()
    yield fake_cupy.state
    launch.compiled.cache_clear()


@pytest.fixture(
    params=[
        "cpu",
        pytest.param("host", marks=pytest.mark.external),
        pytest.param("gpu", marks=pytest.mark.gpu),
    ]
)
def backend(request):
    """Each back end's name, with CUDA both on the host and on a real device."""
    if request.param == "host":
        request.getfixturevalue("host")
    elif request.param == "gpu":
        from ilckernels.cuda.device import obstacle

        if reason := obstacle():
            pytest.skip(f"no GPU: {reason}")
    return "cpu" if request.param == "cpu" else "cuda"
