"""The CPU back end: see `batches.Backend`."""

from numpy.linalg import eigvalsh

from ilckernels.cpu.exact import exact_peaks
from ilckernels.cpu.iteration import iterate
from ilckernels.cpu.riccati import bracket_sigma
from ilckernels.cpu.sampled import sampled_peaks

NAME = "cpu"

__all__ = ["NAME", "bracket_sigma", "eigvalsh", "exact_peaks", "iterate", "sampled_peaks"]
