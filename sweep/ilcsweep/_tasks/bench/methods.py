"""The methods that are timed.

Each is given some loops, and returns the call to time. That gives a number for each point, which is
at most 1 where the point passes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.backends import Backend
from ilckernels.loops import Batch
from ilckernels.peaks import analysis as peaks
from ilckernels.peaks.spectra import Spectra
from ilckernels.sigma import analysis as sigma
from ilckernels.sigma.costs import Workload
from ilckernels.sigma.solvers import ByDoubling, ByLanczos, ByRecursion, Solver
from ilckernels.stages import FrequencyResponse
from ilckernels.stages.products import product
from ilcsweep._problem.operators import Operators

Timed = Callable[[Backend], Array]
Method = Callable[[Operators], Timed]
#: Beside its largest sample, a response below this would only slow the arithmetic down.
_NEGLIGIBLE = 1e-100


def _impulse_responses(operators: Operators) -> Array:
    """Return the first N samples of P's response at each point, from the shift on."""
    samples = int(operators.samples[0])
    responses = np.zeros(
        (len(operators.gains), samples), complex if operators.loop.is_complex else float
    )
    for group, _ in operators.batches:
        plant, impulse = operators.plant.stage(group, range(samples)), np.eye(1, samples)[..., None]
        responses[group] = product(plant, impulse, len(group), 1)[..., 0]
    return responses * (np.abs(responses) > _NEGLIGIBLE * np.abs(responses).max())


def _frequencies(operators: Operators) -> Array:
    """Return the N frequencies of the DFT, without the half that mirrors a real loop's."""
    count = int(operators.samples[0])
    return 2 * np.pi * np.arange(count if operators.loop.is_complex else count // 2 + 1) / count


def z_direct(operators: Operators) -> Timed:
    """Find the z-domain peaks by the sum over N samples at each of N frequencies."""
    spectra = replace(operators.spectra, plant=FrequencyResponse(_impulse_responses(operators)))
    request = peaks.Request(_frequencies(operators), exact=False)
    return lambda backend: peaks.analyse(replace(spectra), request, backend).peak.max(axis=0)[:, 0]


def _by_fft(spectra: Spectra, responses: Array, theta: Array) -> Array:
    plant, z = (np.fft.fft if spectra.is_complex else np.fft.rfft)(responses), np.exp(1j * theta)
    law, q, r = (x.at(z)[..., 0, 0] for x in (spectra.learning, spectra.filter, spectra.memory))
    loop, taps, worst = spectra.gains * plant * law, 0 * z, np.zeros(len(spectra))
    firsts, rows = np.unique(spectra.first, return_inverse=True)
    for k, tap in enumerate(spectra.taps.T):
        taps = taps + tap[:, None] * (z ** (firsts[:, None] + k))[rows if len(firsts) > 1 else 0]
        is_a_part = (spectra.first + k >= 0) | (k == spectra.taps.shape[1] - 1)
        worst = np.maximum(worst, np.abs(q * (r - loop * taps)).max(axis=1) * is_a_part)
    with_no_taps = for_batch(np.abs(q * r).max(axis=1), len(spectra)) * (spectra.first > 0)
    return np.maximum(worst, with_no_taps)


def z_fft(operators: Operators) -> Timed:
    """Find the same peaks by the FFT, which always runs on the CPU."""
    given = operators.spectra, _impulse_responses(operators), _frequencies(operators)
    return lambda backend: _by_fft(*given)


def z_exact(operators: Operators) -> Timed:
    """Find the peaks as a run does, from the model itself, at a cost that N has no part in."""
    spectra, request = operators.spectra, peaks.Request()
    return lambda backend: peaks.analyse(replace(spectra), request, backend).peak.max(axis=0)[:, 0]


def _of_each_batch(solve: Callable[[Batch, Backend], Array], operators: Operators) -> Timed:
    batches = operators.batches

    def timed(backend: Backend) -> Array:
        values = np.empty(len(operators.gains))
        for group, batch in batches:
            values[group] = solve(replace(batch), backend)  # a copy, which has worked nothing out
        return values

    return timed


def _dense(batch: Batch, backend: Backend) -> Array:
    return sigma.dense_sigma(batch, backend).values


def _starting_with(solver: type[Solver], batch: Batch, backend: Backend) -> Array:
    """Return sigma by one method, which hands on what it cannot prove, as it does in a run."""
    return sigma.solve(solver.for_batch(batch, sigma.TOLERANCE, backend))


_SOLVERS: dict[str, type[Solver]] = {
    "eigen-banded": ByRecursion,
    "eigen-doubling": ByDoubling,
    "eigen-lanczos": ByLanczos,
}
METHODS: dict[str, Method] = {
    "z-direct": z_direct,
    "z-fft": z_fft,
    "z-exact": z_exact,
    "eigen-dense": partial(_of_each_batch, _dense),
    **{
        name: partial(_of_each_batch, partial(_starting_with, solver))
        for name, solver in _SOLVERS.items()
    },
}


def that_apply(operators: Operators) -> list[str]:
    """Name the methods for some loops.

    The transforms of a response are for one channel, and Lanczos is for when nothing faster is.
    """
    works = [Workload.of(batch) for _, batch in operators.batches]
    in_time = [name for name, solver in _SOLVERS.items() if all(map(solver.applies, works))]
    in_z = ["z-direct", "z-fft"] if operators.loop.has_one_channel else ["z-exact"]
    in_z = [] if operators.loop.lacks_z else in_z
    return [*in_z, "eigen-dense", *(in_time[:-1] or in_time)]
