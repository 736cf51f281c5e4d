"""The variables that the analyses give. Each describes itself, for the store, plots and reports."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ilcsweep._problem.status import VERDICT_DOUBT, Status


class Scale(enum.Enum):
    """The kind of quantity that a variable is, which decides how it is drawn."""

    #: A number of either sign.
    SIGNED = enum.auto()
    #: A positive factor, for which 1 is the threshold.
    RATIO = enum.auto()
    #: The number of a trial, where 0 stands for never.
    TRIAL = enum.auto()
    #: A positive size.
    SIZE = enum.auto()
    #: A positive size on the machine, of which the least values matter most.
    ERROR = enum.auto()
    #: One of a few classes.
    CLASS = enum.auto()


@dataclass(frozen=True)
class Accuracy:
    """The error that a value may have where it is not flagged: a share of it, and a floor.

    If a variable is named, the floor is a share of that. A class or a count has neither.
    """

    relative: float = 0
    floor: float = 0
    floor_of: str = ""


@dataclass(frozen=True)
class Variable:
    """A result at each point. `dims` are its dimensions after the axes."""

    long_name: str
    dims: tuple[str, ...] = ()
    #: None keeps the type that was computed, which must be real or complex.
    dtype: str | None = "float64"
    higher_is_better: bool = False
    unit: str = ""
    scale: Scale = Scale.SIGNED
    #: A heading for its picture, if the long name would not do.
    title: str = ""
    #: Whether it tells what a setting leaves, which may look best where the setting is not safe.
    is_outcome: bool = False
    #: The bit of `status` that says that it may be inaccurate.
    doubt: Status | None = None
    accuracy: Accuracy = Accuracy()

    @property
    def attributes(self) -> dict[str, str]:
        return {"long_name": self.long_name} | ({"units": self.unit} if self.unit else {})

    @property
    def failing(self) -> float:
        """Its value where the feedback loop is unstable."""
        return np.inf if self.dtype == "float64" and not self.higher_is_better else 0

    @property
    def fill(self) -> float:
        """Its value where there is no answer."""
        return np.nan if self.dtype in ("float64", None) else -1


_class = partial(Variable, dtype="int8", scale=Scale.CLASS)
_trial = partial(Variable, dtype="int32", scale=Scale.TRIAL, doubt=Status.trials_doubtful)
_in_z = partial(
    Variable, scale=Scale.RATIO, doubt=Status.z_peak_doubtful, accuracy=Accuracy(1e-8, 1e-13)
)
_z_test = partial(_class, higher_is_better=True, doubt=Status.z_peak_doubtful)
_growth = partial(
    Variable, is_outcome=True, doubt=Status.trials_doubtful, accuracy=Accuracy(floor=1e-6)
)
_error = partial(_growth, scale=Scale.ERROR, accuracy=Accuracy(1e-6, 1e-12, "error_start"))
_OF_NOISE = Accuracy(0.1, 1e-12, "error_start")

ZDOMAIN = {
    "z_peak": _in_z("peak of |F_p| over frequency", ("p",)),
    "z_monotonic": _z_test("passes the z-domain test"),
    "gcls": _z_test(
        "passes at z = 1 and z = -1: geometric convergence of linear sums",
        title="GCLS (geometric convergence of linear sums): the test at z = 1 and -1",
    ),
    "gain_margin": _in_z(
        "largest factor on the learning gain that passes",
        higher_is_better=True,
        title="Margin of the learning gain (not the feedback's), by the z-domain test",
        accuracy=Accuracy(1e-6, 1e-6),
    ),
    "z_response": _in_z("|F_p| at each frequency", ("p", "theta")),
    "parseval_ratio": _in_z(
        "ratio of Parseval integrals I(n)/I(n-1)", ("n",), accuracy=Accuracy(1e-6, 1e-13)
    ),
}
EIGEN = {
    "sigma": Variable(
        "square of the norm of F: the largest eigenvalue of F^H F",
        scale=Scale.RATIO,
        title="sigma: the square of the worst rate of a trial",
        doubt=Status.sigma_doubtful,
        accuracy=Accuracy(1e-8, 1e-13),
    ),
    "rho": Variable(
        "spectral radius of F",
        scale=Scale.RATIO,
        title="rho: the rate of a trial in the long run",
        doubt=Status.rho_doubtful,
        accuracy=Accuracy(1e-6, 1e-12),
    ),
    "region": _class(
        "0 not convergent, 1 transient growth, 2 monotonic",
        higher_is_better=True,
        title="Where learning is monotonic, grows first, or does not converge",
        doubt=Status.sigma_doubtful | Status.rho_doubtful,
    ),
}
SIMULATE = {
    "log_first": _growth("log10 S[1]/S[0]", ("seed",)),
    "log_final": _growth("log10 S[last]/S[0]", ("seed",)),
    "log_max": _growth("log10 max S[n]/S[0]", ("seed",)),
    "log_worst": _growth(
        "log10 of the most that S[n]/S[0] can be, for any seed", accuracy=Accuracy(floor=0.01)
    ),
    "start": _trial("first trial on which S falls (0: none)", ("seed",)),
    "stop": _trial(
        "first later trial on which S rises (0: none)", ("seed",), higher_is_better=True
    ),
    "residual": _growth(
        "norm of the fixed point over that of the seed",
        ("seed",),
        scale=Scale.SIZE,
        doubt=Status.residual_doubtful,
        accuracy=Accuracy(1e-6, 1e-12),
    ),
    "log_history": _growth("log10 S[n]/S[0]", ("seed", "trial")),
}
TRACKING = {
    "error_start": _error("rms error of the first trial"),
    "error_final": _error("rms error of the last trial"),
    "error_max": _error("largest rms error of any trial"),
    "input_peak": _error("largest learned input on any trial", accuracy=Accuracy(1e-6)),
    "drive_peak": _error("largest command to the actuator on any trial", accuracy=Accuracy(1e-6)),
    "error_peak": _error("largest error of the last trial"),
    "settled_at": _trial(
        "trial from which the error for this reference stays within its target (0: none)",
        is_outcome=True,
    ),
    "noise_gain": _growth(
        "rms error that noise leaves, over the noise's own",
        scale=Scale.SIZE,
        accuracy=Accuracy(0.1),
    ),
    "error_expected": _error("rms error of the last trial, with noise", accuracy=_OF_NOISE),
    "error_by_output": _error("rms error of each output on the last trial", ("output",)),
    "error_history": _error("rms error of each trial", ("tracked_trial",)),
}
FLAGS = {
    "status": _class(
        "why a point has no answer or a doubtful one (0: neither)",
        title="Which points have a sound answer",
    ),
    VERDICT_DOUBT: _class("the bits of status whose doubt reaches a verdict"),
}
#: The variables that say the most, the foremost first.
MAIN = ("region", "error_expected", "error_final", "sigma", "z_peak", "log_max")
_KNOWN = ZDOMAIN | EIGEN | SIMULATE | TRACKING | FLAGS


def described(name: object) -> Variable:
    """Return the variable of a name. One that is not ours counts as a plain number."""
    return _KNOWN.get(str(name)) or Variable(str(name))


def names_with(*scales: Scale) -> tuple[str, ...]:
    """Return the names of the variables that have one of some scales."""
    return tuple(name for name, variable in _KNOWN.items() if variable.scale in scales)


def default_variable(names: Sequence[str]) -> str:
    """Choose the variable that is drawn unless another is asked for."""
    of_the_user = (name for name in names if name not in _KNOWN)
    return next((name for name in (*MAIN, *of_the_user) if name in names), "status")
