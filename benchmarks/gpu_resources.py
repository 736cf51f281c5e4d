"""What ptxas reports for each CUDA kernel. It needs the test extra and g++, but no GPU."""

from __future__ import annotations

import re
import sys
import tomllib
from pathlib import Path
from unittest import mock

import ilcsweep
from ilckernels.cuda import device, launch

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))


def main() -> None:
    import fake_cupy
    import nvrtc

    print("| example | kernel | registers | local memory, B | spill stores, B | spill loads, B |")
    print("|---|---|---|---|---|---|")
    mock.patch.object(launch, "cupy", fake_cupy).start()
    mock.patch.object(device, "obstacle", lambda: "").start()
    for name in ("getDeviceCount", "deviceGetAttribute"):
        mock.patch(f"cupy.cuda.runtime.{name}", getattr(fake_cupy.cuda.runtime, name)).start()
    for example in ("noncausal", "servo", "optimal"):
        sweep = tomllib.loads((ROOT / "examples" / f"{example}.toml").read_text())
        for axis in sweep["axes"].values():
            if "num" in axis:
                axis["num"] = 2
        fake_cupy.state.launches.clear()
        for exact in (False, True):
            ilcsweep.run(sweep | {"zdomain": {"exact": exact}}, backend="cuda")
        for name, code in sorted(
            {name: code for name, _, code in fake_cupy.state.launches}.items()
        ):
            log = nvrtc.compile_for("sm_80", code, ["--std=c++17", "--ptxas-options=-v"])[1]
            numbers = (
                rf"(?s)properties for {name}\n.*?(\d+) bytes stack.*?(\d+) .*?(\d+) .*?Used (\d+)"
            )
            local, stores, loads, registers = re.findall(numbers, log)[0]
            print(f"| {example} | `{name}` | {registers} | {local} | {stores} | {loads} |")


if __name__ == "__main__":
    main()
