"""The CPU back end: see `batches.Backend`."""

from ilckernels.cpu.exact import exact_peaks
from ilckernels.cpu.iteration import iterate
from ilckernels.cpu.riccati import bracket_sigma
from ilckernels.cpu.sampled import sampled_peaks
from ilckernels.dense import gram_eigenvalue

NAME = "cpu"

__all__ = ["NAME", "bracket_sigma", "exact_peaks", "gram_eigenvalue", "iterate", "sampled_peaks"]
