"""The learning laws. Each is one module, and no analysis knows which it has."""

from ilcsweep._problem.blocks.laws.base import Law
from ilcsweep._problem.blocks.laws.gradient import GradientLaw
from ilcsweep._problem.blocks.laws.inverse import InverseLaw
from ilcsweep._problem.blocks.laws.optimal import OptimalLaw
from ilcsweep._problem.blocks.laws.taps import TapLaw
from ilcsweep._problem.blocks.laws.transfer import TransferLaw

#: By the value of `learning.law`.
LAWS: dict[str, type[Law]] = {
    "taps": TapLaw,
    "gradient": GradientLaw,
    "optimal": OptimalLaw,
    "inverse": InverseLaw,
    "transfer": TransferLaw,
}
FROM_A_MODEL = ("gradient", "optimal", "inverse")
