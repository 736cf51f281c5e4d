"""Each kernel's inner loop against the core's measured peak of fused multiply-adds.

A vector add, multiply, maximum or FMA each takes one of the same slots, so each counts as one
operation. The counts follow from the source; the Riccati step's is read from its assembly.
"""

from __future__ import annotations

import re
import timeit
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ilckernels.batches import Array, Loops, System
from ilckernels.cpu import bernstein, fft, iteration, jit, lanes, riccati, sampled
from ilckernels.simd.lanes import COMPLEX, REAL, larger, rows, splat
from ilckernels.simd.unroll import unrolled
from ilckernels.simd.vector import Rows

REPEATS = 20_000
compiled = numba.njit(**jit.OPTIONS)


@unrolled
def _twelve(like: Rows) -> Rows:
    return lanes.registers(like, like.read(12))


@unrolled
def _fma(chains: Rows, factor: Any) -> None:
    chains.write([value * factor + factor for value in chains.read(12)])


@compiled
def peak(data: Array) -> None:
    chains, factor = _twelve(rows(REAL, data)), rows(REAL, data)[12]
    for _ in range(100 * REPEATS):
        _fma(chains, factor)
    for k in range(12):
        rows(REAL, data)[k] = chains[k]


@compiled
def sampled_rows(data: Array) -> None:
    table, best = rows(REAL, data), splat(REAL, 0.0)
    for _ in range(REPEATS):
        for v in range(32):
            best = larger(
                sampled._row_peak(table[96], table + v, table + 32 + v, table + 64 + v), best
            )
        table[96] = best * 1e-3


@compiled
def panel_bounds(data: Array) -> None:
    table, best = rows(REAL, data), splat(REAL, 0.0)
    for _ in range(REPEATS):
        for i in range(16):
            best = larger(bernstein._panel_bound(table + i * bernstein.PANEL, table[200]), best)
        table[200] = best * 1e-3


@compiled
def probes(form: Any, data: Array) -> None:
    table = rows(form, data)
    for _ in range(REPEATS // 10):
        table[9] = riccati._probe(form, table, table + 3, table, 100, table[8] + 5.0)[0]


@compiled
def convolutions(data: Array, table: Array, partner: Array) -> None:
    for _ in range(REPEATS // 100):
        fft.convolve(rows(COMPLEX, data), table, partner)


def riccati_operations() -> float:
    """Packed arithmetic for each division in the loop of a probe, which has one a step."""
    blocks = re.split(r"\n\.LBB\d+_\d+:", probes.inspect_asm(probes.signatures[0]))
    loop = max(blocks, key=lambda block: block.count("vdivpd"))
    return len(re.findall(r"v(fn?m\w+|mul|add|sub|max)pd", loop)) / loop.count("vdivpd")


def rate(operations: Callable[[], float], work: Callable[[], object]) -> float:
    work()
    return operations() / min(timeit.repeat(work, number=1, repeat=15))


def main() -> None:
    data = lanes.aligned(4096)
    data[:] = np.random.default_rng(0).uniform(0.01, 0.1, len(data))
    pole, one = np.linspace(-0.5, 0.5, 1024)[:, None], np.ones((1024, 1))
    loops = Loops(
        100, System(pole[..., None], pole, one, one[:, 0], True), one * [0.3, 0.1, 0.1, 0.1], 0
    )
    form = riccati.RiccatiForm(width=16, order=1, companion=True, taps=4)
    plan, spectrum = fft.plan(np.ones(1000), 1000, False), lanes.scratch(COMPLEX, 1024)
    seed = np.full(100, 2.0**400)
    rates = {
        "FMA peak": rate(lambda: 1200 * REPEATS, lambda: peak(data)),
        "trials (the whole kernel)": rate(
            lambda: 9 * 100 * 200 * 128, lambda: iteration.iterate(loops, seed, 200, 800, False)
        ),
        "sigma: Riccati step": rate(
            lambda: riccati_operations() * 2 * 103 * REPEATS / 10, lambda: probes(form, data)
        ),
        "sampled peaks: a row of samples": rate(
            lambda: 24 * 32 * REPEATS, lambda: sampled_rows(data)
        ),
        "exact peaks: a panel's bound": rate(lambda: 48 * 16 * REPEATS, lambda: panel_bounds(data)),
        "convolution by FFT, N = 1,000": rate(
            lambda: (2 * 5 * 256 * 28 + 8 * 1024) * REPEATS / 100,
            lambda: convolutions(spectrum, *plan),
        ),
    }
    print("| loop | 10^9 operations on 8 doubles a second | share of the peak |\n|---|---|---|")
    for name, value in rates.items():
        print(f"| {name} | {value / 1e9:.2f} | {value / rates['FMA peak']:.0%} |")


if __name__ == "__main__":
    main()
