"""Choosing the CPU or the GPU, in the process that will compute."""

from __future__ import annotations

from ilckernels.cuda import device
from ilcsweep._common.errors import SweepError, shown


def require_known(choice: str) -> None:
    if choice not in ("auto", "cpu", "cuda"):
        raise SweepError(f'backend is {shown(choice)}, but must be "auto", "cpu" or "cuda".')


def resolve(choice: str) -> str:
    """Return the back end that `choice` means here: "cpu" or "cuda"."""
    if choice == "cpu":
        return choice
    if (reason := device.obstacle()) and choice == "cuda":
        raise SweepError(f"the cuda back end cannot run: {reason}, or use --backend cpu.")
    return "cpu" if reason else "cuda"


def rule_for(choice: str) -> str:
    """Return the name of the kernels' Backend: with a GPU, "auto" is left to choose at each
    launch."""
    return "cpu" if resolve(choice) == "cpu" else choice
