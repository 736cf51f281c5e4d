"""High powers of F on a vector, which take only O(N) products, and what a few of them show."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import EPS, Array, hermitian
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.sigma.lanczos import MISS
from ilckernels.stages import Stage
from ilckernels.stages.products import given, prepared
from ilckernels.stages.signals import Trial, Workspace
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import where

_DRIFT = 64.0  # bits by which the sum of squares may leave 1 before x is rescaled
_INDEPENDENT = 1e-13  # the least part of a snapshot that counts as new
MOST_BITS = 400  # by which a diagonal scaling may scale either end of the trial
_VALUES_AT_ONCE = {False: 1 << 19, True: 1 << 23}  # by whether there is a GPU to fill


class Round(NamedTuple):
    """So many products before the first snapshot; then so many snapshots, `stride` apart."""

    lead: int
    count: int  # type: ignore[assignment]
    stride: int

    @property
    def products(self) -> int:
        return self.lead + (self.count - 1) * self.stride


def _powers(
    code: Code, out: Rows, trial: Trial, f: Stage, start: Rows, channels: int, lead: Whole,
    count: Whole, stride: Whole,
) -> None:  # fmt: skip
    """Iterate F, and output the power of two that was taken out of each snapshot, and then the
    snapshots."""
    space = Workspace(code, trial)
    vectors = space.ring(channels, 2)
    kept = Rows(out.memory, trial.is_complex, count)
    space.assign(vectors(lead * 0), given(start, channels))
    v = code.variables(bits=0.0)
    for k in code.range(count):
        stop = lead + k * stride
        for n in code.range((stop - stride) * k.at_most(1), stop):
            x = vectors(n + 1)
            total = space.assign(x, f.apply(space, vectors(n)))
            exponent = where((total > 0.0) & (total < np.inf), total.frexp()[1], 0.0)
            with code.when(abs(exponent) > _DRIFT):
                shift = (0.5 * exponent).call("floor")
                scale, v.bits = (-shift).call("exp2"), v.bits + shift
                for i in space.entries(x):
                    x.rows[i] = x.rows[i] * scale
        out[k], x = v.bits, vectors(stop)
        for i in space.entries(x):
            kept[k * space.samples * channels + i] = x.rows[i]


class Snapshots(NamedTuple):
    """The iterates are vectors[:, k] 2^bits[:, k]."""

    vectors: Array
    bits: Array

    @classmethod
    def of(cls, loops: Loops, f: Stage, start: Array, plan: Round, backend: Backend) -> Snapshots:
        counts = map(Count, plan)
        arguments = prepared(loops.samples, f, PointData(start), loops.channels, *counts)
        kind = np.dtype(complex if arguments[0].is_complex else float)
        size = plan.count * (1 + start.shape[1] * kind.itemsize // 8)
        rows = backend.run(_powers, len(loops), size, *arguments)
        vectors = np.ascontiguousarray(rows[plan.count :].T).view(kind)
        return cls(vectors.reshape(len(loops), plan.count, -1), rows[: plan.count].T)

    def profile(self) -> Array:
        """Return log2 of the size of each entry, over the last snapshots."""
        sizes = np.abs(self.vectors[:, -4:])
        return np.log2((sizes / sizes.max(axis=2, keepdims=True)).max(axis=1))

    def ceiling(self, scaling: Array, plan: Round) -> Array:
        """Return a bound on rho, for a start that is random under the scaling.

        With y a unit left eigenvector, abs(F^k x) >= rho^k abs(y^H x), and the last is all but
        surely over MISS.
        """
        size = np.linalg.norm(self.vectors[:, -1] * scaling, axis=1)
        ceiling = np.exp2((self.bits[:, -1] + np.log2(size / MISS)) / plan.products)
        return np.where(ceiling > 0, ceiling, np.inf)

    def fit(self, scaling: Array) -> tuple[Array, Array]:
        """Fit the monic polynomial p that makes p(A) x small, where A takes x from one snapshot to
        the next.

        Returns its roots, and log2 of the size of p(A) x under the scaling.
        """
        x = self.vectors * scaling[:, None]
        sizes = np.linalg.norm(x, axis=2)
        logs = self.bits + np.log2(sizes)
        r: Any = np.linalg.qr(np.nan_to_num(x / sizes[..., None]).swapaxes(1, 2), mode="r")
        weights = np.linalg.pinv(r[..., :-1], _INDEPENDENT) @ r[..., -1:]
        residual = np.linalg.norm(r[..., -1:] - r[..., :-1] @ weights, axis=(1, 2))
        residual += EPS * np.abs(weights).sum(axis=(1, 2))
        companion = np.tile(np.eye(weights.shape[1], k=1, dtype=x.dtype), (len(x), 1, 1))
        companion[:, -1] = weights[..., 0] * np.exp2(logs[:, -1:] - logs[:, :-1])
        is_finite = np.isfinite(companion).all(axis=(1, 2))
        roots = np.linalg.eigvals(np.where(is_finite[:, None, None], companion, 0))
        return roots, np.where(is_finite, logs[:, -1] + np.log2(residual), np.inf)

    def outermost(self, scaling: Array) -> Array:
        """Return the unit eigenvector, under the scaling, of the map from one snapshot to the
        next."""
        x = self.vectors * scaling[:, None]
        sizes = np.linalg.norm(x, axis=2)
        logs = self.bits + np.log2(sizes)
        steps = np.diff(logs)
        growth = np.nan_to_num(np.exp2(steps - steps[:, -1:]), posinf=0)
        x = np.nan_to_num(x / sizes[..., None])
        r: Any = np.linalg.qr(x.swapaxes(1, 2), mode="r")
        u, s, vh = np.linalg.svd(r[:, :, :-1], full_matrices=False)
        weights = hermitian(vh) * np.where(s > _INDEPENDENT, 1 / s, 0)[:, None]
        values, vectors = np.linalg.eig(hermitian(u) @ (r[:, :, 1:] * growth[:, None]) @ weights)
        top = np.take_along_axis(vectors, np.abs(values).argmax(axis=1)[:, None, None], 2)
        mixture = (growth[..., None] * (weights @ top)).swapaxes(1, 2)
        eigenvector = (mixture.real @ x[:, 1:] + 1j * (mixture.imag @ x[:, 1:]))[:, 0]
        return eigenvector / np.linalg.norm(eigenvector, axis=1, keepdims=True)


def places(loops: Loops) -> Array:
    """Return the place of each entry of F's signal, in samples from the middle.

    A diagonal scaling is 2^(slope place).
    """
    return (np.arange(loops.samples) - (loops.samples - 1) / 2).repeat(loops.channels)


def in_parts(points: Array, loops: Loops, plan: Round, backend: Backend) -> list[Array]:
    """Cut some points into parts whose snapshots take little memory."""
    size = (
        max(
            _VALUES_AT_ONCE[backend.name != "cpu"]
            // (plan.count * loops.samples * loops.channels)
            // 8,
            1,
        )
        * 8
    )
    return [points[start : start + size] for start in range(0, len(points), size)]
