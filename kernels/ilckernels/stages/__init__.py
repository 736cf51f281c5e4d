"""What a loop is made of: linear maps of a trial's signal, and sums and chains of them.

A stage gives its product (as traced code, so for the CPU and for CUDA), its adjoint, its dense
matrix and its equations sample by sample. `FrequencyResponse` is the same algebra in z.
"""

from ilckernels.stages.base import IDENTITY, Chain, Stage, Sum
from ilckernels.stages.dense import Dense
from ilckernels.stages.low_rank import LowRank
from ilckernels.stages.mask import Mask
from ilckernels.stages.recursion import Recursion
from ilckernels.stages.responses import FrequencyResponse
from ilckernels.stages.state_space import StateSpace
from ilckernels.stages.taps import Taps

__all__ = [
    "IDENTITY",
    "Chain",
    "Dense",
    "FrequencyResponse",
    "LowRank",
    "Mask",
    "Recursion",
    "Stage",
    "StateSpace",
    "Sum",
    "Taps",
]  # fmt: skip
