"""State-space realisations, for a batch of plants at once."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ilckernels.batches import Array, System


def companion(num: Array, den: Array) -> System:
    """num(1/z) / den(1/z), with den[:, 0] = 1, in transposed direct form."""
    order = max(num.shape[1], den.shape[1]) - 1
    num, den = (np.pad(part, ((0, 0), (0, order + 1 - part.shape[1]))) for part in (num, den))
    a = np.tile(np.eye(order, k=1, dtype=den.dtype), (len(den), 1, 1))
    a[:, :, :1] = -den[:, 1:, None]
    c = np.broadcast_to(np.eye(1, order), (len(den), order))
    return System(a, num[:, 1:] - den[:, 1:] * num[:, :1], c, num[:, 0], companion=True)


def series(first: System, then: System) -> System:
    feed = then.b[:, :, None] * first.c[:, None, :]
    a = np.block([[first.a, np.zeros_like(feed).swapaxes(1, 2)], [feed, then.a]])
    b = np.concatenate([first.b, then.b * first.d[:, None]], axis=1)
    c = np.concatenate([first.c * then.d[:, None], then.c], axis=1)
    return System(a, b, c, first.d * then.d)


def _pairs(roots: Array) -> tuple[list[tuple[Array, Array, Array]], list[Array]]:
    """Roots of a real polynomial as factors (z - x)(z - y) + w, and one real root if left over."""
    roots = np.where(np.abs(roots.imag) > 1e-14 * np.abs(roots), roots, roots.real)
    roots = np.take_along_axis(roots, np.argsort(-roots.imag, axis=1, kind="stable"), axis=1)
    count = roots.shape[1]
    pairs = [
        (one.real, np.where(one.imag > 0, one.real, other.real), one.imag**2)
        for one, other in zip(roots.T[: count // 2], roots.T[::-1], strict=False)
    ]
    return pairs, [roots[:, count // 2].real] if count % 2 else []


def cascade(zeros: Array, poles: Array, is_complex: bool) -> System:
    """prod(z - zeros) / prod(z - poles) as sections in series, which keeps clustered poles apart.

    A real plant gets second-order sections, so that its arithmetic stays real.
    """
    one, none = np.ones(len(poles)), np.zeros(len(poles))
    (zero_pairs, zero_list), (pole_pairs, pole_list) = (
        ([], list(roots.T)) if is_complex else _pairs(roots) for roots in (zeros, poles)
    )
    stateless = np.zeros((len(one), 0))
    sections = [System(np.zeros((len(one), 0, 0)), stateless, stateless, one)]
    for pole in pole_list:
        c, d = (pole - zero_list.pop(), one) if zero_list else (one, none)
        sections.append(System(pole[:, None, None], one[:, None], c[:, None], d))
    for x, y, w in pole_pairs:  # the states are u / den and (z - x) u / den
        if zero_pairs:
            p, q, v = zero_pairs.pop()
            outputs, d = [(x - p) * (x - q) + (v - w), (x - p) + (y - q)], one
        else:
            outputs, d = [x - zero_list.pop(), one] if zero_list else [one, none], none
        a = np.array([[x, one], [-w, y]]).transpose(2, 0, 1)
        sections.append(System(a, np.stack([none, one], axis=1), np.stack(outputs, axis=1), d))
    return reduce(series, sections)


def advance(system: System, samples: Array) -> System:
    """The plants whose responses are h[samples], h[samples + 1], ..."""
    b, d = system.b, system.d
    with np.errstate(all="ignore"):
        for k in range(int(samples.max(initial=0))):
            moving = k < samples
            d = np.where(moving, (system.c * b).sum(axis=1), d)
            b = np.where(moving[:, None], (system.a * b[:, None, :]).sum(axis=2), b)
    return System(system.a, b, system.c, d, system.companion)


def balanced(system: System) -> System:
    """The same plants with their states scaled, by powers of two, to like sizes."""
    from scipy.linalg import get_lapack_funcs

    n = system.order
    links = np.abs(system.a) * (1 - np.eye(n))
    # The path from the output back to the input closes the loop, at the size of the dynamics.
    own = np.diagonal(system.a, axis1=1, axis2=2)
    size = np.maximum(np.abs(1 - own).max(axis=1, initial=0), 1e-3)[:, None]
    bordered = np.zeros((len(links), n + 1, n + 1))
    bordered[:, :n, :n] = links
    for side, vector in ((bordered[:, :n, n], system.b), (bordered[:, n, :n], system.c)):
        side[:] = size * np.abs(vector) / (np.abs(vector).max(axis=1, initial=0)[:, None] + 1e-300)
    balance = get_lapack_funcs("gebal", (bordered,))
    scale = np.array([balance(matrix, scale=1, permute=0)[3][:n] for matrix in bordered])
    a = system.a * scale[:, None, :] / scale[:, :, None]
    return System(a, system.b / scale, system.c * scale, system.d)


def hold(system: System, dt: Array) -> System:
    """Sample plants in s through a zero-order hold."""
    from scipy.linalg import expm

    n = system.order
    system = balanced(
        System(system.a * dt[:, None, None], system.b * dt[:, None], system.c, system.d)
    )
    size = np.abs(system.b).max(axis=1, initial=0)[:, None] + 1e-300
    joined = np.zeros((len(dt), n + 1, n + 1), np.result_type(system.a, system.b))
    joined[:, :n, :n], joined[:, :n, n] = system.a, system.b / size
    with np.errstate(all="ignore"):
        sampled = expm(joined)
    return System(sampled[:, :n, :n], sampled[:, :n, n] * size, system.c, system.d)


def butterworth_poles(cutoff: Array, order: int) -> tuple[Array, Array]:
    """The poles (batch, order) of the digital low-pass, and tan(pi cutoff / 2).

    A cutoff of 1 passes everything: its poles are given as 0, and its tangent as inf.
    """
    warp = np.tan(np.pi / 2 * np.where(cutoff < 1, cutoff, 0.5))
    analogue = -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order)) * warp[:, None]
    poles = (1 + analogue) / (1 - analogue)
    return poles * (cutoff < 1)[:, None], np.where(cutoff < 1, warp, np.inf)


def butterworth(cutoff: Array, order: int) -> System:
    poles, _ = butterworth_poles(cutoff, order)
    zeros = np.broadcast_to(-1.0 * (cutoff < 1)[:, None], poles.shape)
    gain = np.prod((1 - poles) / (1 - zeros), axis=1).real
    system = cascade(zeros, poles, is_complex=False)
    return System(system.a, system.b, system.c * gain[:, None], system.d * gain)
