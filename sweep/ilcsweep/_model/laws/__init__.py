"""The learning laws. Each is one module, and no analysis knows which it has."""

from ilcsweep._model.laws.base import Law
from ilcsweep._model.laws.taps import TapLaw

#: By the value of `learning.law`.
LAWS: dict[str, type[Law]] = {"taps": TapLaw}
