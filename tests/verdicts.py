"""Each route to a verdict by itself, beside the roots of the exact characteristic polynomial.

python tests/verdicts.py LOOPS SAMPLES

Every number of a loop is a short binary fraction, so that its matrix is all but exact.
"""

import sys
from collections import Counter

import numpy as np

import naive
from helpers import first_order
from ilckernels.backends import Backend
from ilckernels.radius import analysis, contraction, jensen, powers, saddle, shrinking
from ilckernels.radius.bounds import Bounds
from ilcsweep._input.sweep import load

GAINS = 8


def random_loop(rng, samples):
    """Return a batch of gains of one loop, with a filter or without, and their matrices."""
    pole = rng.choice([-0.75, -0.5, -0.25, 0.125, 0.5, 0.75])
    taps, gains = (
        dict(enumerate(rng.integers(1, 9, 3) / 8)),
        rng.permutation(48)[:GAINS] / 16 + 1 / 16,
    )
    q = {-1: rng.integers(1, 4) / 8, 0: rng.integers(2, 7) / 8, 1: 0.25}
    is_filtered = rng.random() < 0.7
    tables = {"filter": {"taps": q}} if is_filtered else {}
    sweep = load(first_order(gains, [pole], taps, samples, eigen={}, **tables))
    response, q_matrix = pole ** np.arange(samples), naive.band(q, samples) if is_filtered else None
    matrices = [naive.matrix(gain * response, taps, samples, q_matrix) for gain in gains]
    return sweep.operators().batches[0][1], matrices


def bounds_by_route(batch):
    loops, backend, unknown = batch.loops, Backend(), np.full(GAINS, np.inf)
    tips = saddle.saddles(batch, np.arange(GAINS))
    by_lapack = Bounds.unknown(GAINS)
    analysis._by_lapack(batch, np.arange(GAINS), by_lapack, False)
    return {
        "packets": powers.from_packets(loops, tips, backend),
        "contraction": contraction.search(loops, tips.slope, backend),
        "shrinking": shrinking.search(loops, backend)[0],
        "Jensen": Bounds(unknown, jensen.lower_bound(loops, tips.value, tips.slope), unknown),
        "LAPACK": by_lapack,
        "all": analysis.radius(batch, np.ones(GAINS, bool)),
    }


def compare(loops, samples, seed=0):
    """Count for each route the points that it decides, and those whose rho is outside its
    bounds."""
    rng, decided, wrong = np.random.default_rng(seed), Counter(), Counter()
    for _ in range(loops):
        batch, matrices = random_loop(rng, samples)
        rho = np.array([naive.precise_radius(f) for f in matrices])
        for route, bounds in bounds_by_route(batch).items():
            decided[route] += int(bounds.is_decided().sum())
            is_outside = (bounds.lower > rho * (1 + 1e-6)) | (bounds.upper < rho * (1 - 1e-6))
            wrong[route] += int(is_outside.sum())
    return decided, wrong


if __name__ == "__main__":
    loops, samples = map(int, sys.argv[1:])
    decided, wrong = compare(loops, samples)
    for route in decided:
        print(f"{route}: decides {decided[route]} of {loops * GAINS}, wrong at {wrong[route]}")
