"""The CPU back end: see `batches.Backend`."""

from ilckernels.dense import gram_eigenvalue
from ilckernels.peaks.exact import exact_peaks
from ilckernels.peaks.sampled import sampled_peaks
from ilckernels.sigma.riccati import bracket_sigma
from ilckernels.trials.iteration import iterate

NAME = "cpu"

__all__ = ["NAME", "bracket_sigma", "exact_peaks", "gram_eigenvalue", "iterate", "sampled_peaks"]
