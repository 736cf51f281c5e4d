"""Convergence maps for iterative learning control. docs/python.md describes these names."""

from typing import TYPE_CHECKING, Any

from ilcsweep._common.errors import RunError, SweepError, SweepWarning
from ilcsweep._version import __version__ as __version__

if TYPE_CHECKING:
    from ilcsweep._api import (
        boundary,
        check,
        design,
        evaluate,
        export,
        info,
        load,
        operators,
        plot,
        replay,
        run,
        tune,
    )

__all__ = [
    "RunError", "SweepError", "SweepWarning", "boundary", "check", "design", "evaluate", "export",
    "info", "load", "operators", "plot", "replay", "run", "tune",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import a function on first use, which keeps the command line quick to start."""
    if name not in __all__:
        raise AttributeError(f"module 'ilcsweep' has no attribute '{name}'")
    from ilcsweep import _api

    return getattr(_api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
