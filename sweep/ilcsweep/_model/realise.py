"""State-space realisations, for a batch of plants at once."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm, get_lapack_funcs

from ilckernels.arrays import Array, spread
from ilckernels.stages import System
from ilckernels.stages.system import block

TINY = 1e-300  # keeps a divisor from zero
_REAL_ROOT = 1e-14  # a root's imaginary part beside itself, below which it is rounding
_SLOWEST = 1e-3  # the least size that balancing takes the dynamics to have


def companion(num: Array, den: Array) -> System:
    """num(1/z) / den(1/z), with den[:, 0] = 1, in transposed direct form."""
    order, count = max(num.shape[1], den.shape[1]) - 1, max(len(num), len(den))
    num, den = (spread(np.pad(p, ((0, 0), (0, order + 1 - p.shape[1]))), count) for p in (num, den))
    a = np.tile(np.eye(order, k=1, dtype=den.dtype), (count, 1, 1))
    a[:, :, :1] = -den[:, 1:, None]
    b = num[:, 1:] - den[:, 1:] * num[:, :1]
    return System(a, b[..., None], spread(np.eye(1, order)[None], count), num[:, :1, None])


def _pairs(roots: Array) -> tuple[list[tuple[Array, Array, Array]], list[Array]]:
    """Roots of a real polynomial as factors (z - x)(z - y) + w, and one real root if left over."""
    roots = np.where(np.abs(roots.imag) > _REAL_ROOT * np.abs(roots), roots, roots.real)
    roots = np.take_along_axis(roots, np.argsort(-roots.imag, axis=1, kind="stable"), axis=1)
    count = roots.shape[1]
    pairs = [
        (one.real, np.where(one.imag > 0, one.real, other.real), one.imag**2)
        for one, other in zip(roots.T[: count // 2], roots.T[::-1], strict=False)
    ]
    return pairs, [roots[:, count // 2].real] if count % 2 else []


def section(rows: list[list[Array]]) -> System:
    """A system with one input and one output, from the entries of [[a, b], [c, d]]."""
    return System.of_matrix(np.array(rows).transpose(2, 0, 1), len(rows) - 1)


def cascade(zeros: Array, poles: Array, is_complex: bool) -> System:
    """prod(z - zeros) / prod(z - poles) as sections in series, which keeps clustered poles apart.

    A real plant gets second-order sections, so that its arithmetic stays real.
    """
    count = max(len(zeros), len(poles))
    one, none = np.ones(count), np.zeros(count)
    (zero_pairs, zero_list), (pole_pairs, pole_list) = (
        ([], list(roots.T)) if is_complex else _pairs(roots)
        for roots in (spread(zeros, count), spread(poles, count))
    )
    system = section([[one]])
    for pole in pole_list:
        outputs = [pole - zero_list.pop(), one] if zero_list else [one, none]
        system = section([[pole, one], outputs]) @ system
    for x, y, w in pole_pairs:  # the states are u / den and (z - x) u / den
        if zero_pairs:
            p, q, v = zero_pairs.pop()
            outputs = [(x - p) * (x - q) + (v - w), (x - p) + (y - q), one]
        else:
            outputs = [x - zero_list.pop(), one, none] if zero_list else [one, none, none]
        system = section([[x, one, none], [-w, y, one], outputs]) @ system
    return system


def advance(system: System, samples: Array) -> System:
    """The plants whose responses are h[samples], h[samples + 1], ..."""
    b, d = system.b, system.d
    with np.errstate(all="ignore"):
        for k in range(int(samples.max(initial=0))):
            moving = (k < samples)[:, None, None]
            b, d = np.where(moving, system.a @ b, b), np.where(moving, system.c @ b, d)
    return System(system.a, b, system.c, d)


def balanced(system: System) -> System:
    """The same plants with their states scaled, by powers of two, to like sizes."""
    n = system.order
    links = np.abs(system.a) * (1 - np.eye(n))
    # The path from the output back to the input closes the loop, at the size of the dynamics.
    own = np.diagonal(system.a, axis1=1, axis2=2)
    size = np.maximum(np.abs(1 - own).max(axis=1, initial=0), _SLOWEST)[:, None]
    bordered = np.zeros((len(links), n + 1, n + 1))
    bordered[:, :n, :n] = links
    sides = np.abs(system.b).max(axis=2), np.abs(system.c).max(axis=1)
    for border, side in zip((bordered[:, :n, n], bordered[:, n, :n]), sides, strict=True):
        border[:] = size * side / (side.max(axis=1, initial=0)[:, None] + TINY)
    balance = get_lapack_funcs("gebal", (bordered,))
    scale = np.array([balance(matrix, scale=1, permute=0)[3][:n] for matrix in bordered])
    rows, columns = scale[:, :, None], scale[:, None, :]
    return System(system.a * columns / rows, system.b / rows, system.c * columns, system.d)


def delay_line(samples: Array) -> System:
    """z^-samples."""
    n, count = int(samples.max()), len(samples)
    picks = np.eye(n + 1)[samples][:, None]
    a, b = (spread(part[None], count) for part in (np.eye(n, k=-1), np.eye(n, 1)))
    return System(a, b, picks[..., 1:], picks[..., :1])


def side_by_side(systems: list[System]) -> System:
    """Each with inputs and outputs of its own."""

    def diagonal(parts: list[Array]) -> Array:
        rows = [[np.zeros((1, one.shape[1], other.shape[2])) for other in parts] for one in parts]
        for k, part in enumerate(parts):
            rows[k][k] = part
        return block(rows)

    return System(*(diagonal([getattr(one, name) for one in systems]) for name in "abcd"))


def _in_samples(system: System, dt: Array) -> System:
    dt = dt[:, None, None]
    return balanced(System(system.a * dt, system.b * dt, system.c, system.d))


@np.errstate(all="ignore")
def hold(system: System, dt: Array, late: Array | None = None) -> System:
    """Sample plants in s through a zero-order hold. If the input comes `late`, by a share of a
    sample, the one before it still acts for that long, and is a further state."""
    system, n, m = _in_samples(system, dt), system.order, system.inputs
    size = np.abs(system.b).max(axis=1, initial=0, keepdims=True) + TINY
    joined = block([[system.a, system.b / size], [np.zeros((1, m, n + m))]])
    whole = expm(joined)[:, :n]
    a, b = whole[..., :n], whole[..., n:] * size
    if late is None:
        return System(a, b, system.c, system.d)
    late = late[:, None, None]
    now = np.where(late > 0, expm(joined * (1 - late))[:, :n, n:] * size, b)
    a = block([[a, b - now], [np.zeros((1, m, n + m))]])
    c = block([[system.c, system.d * (late > 0)]])
    return System(a, block([[now], [np.eye(m)[None]]]), c, system.d * (late == 0))


def tustin(system: System, dt: Array) -> System:
    """Put s = 2 (z - 1) / (dt (z + 1))."""
    system, identity = _in_samples(system, dt), np.eye(system.order)
    inverse = np.linalg.pinv(identity - system.a / 2)
    b = inverse @ system.b
    return System(
        inverse @ (identity + system.a / 2), b, system.c @ inverse, system.d + system.c @ b / 2
    )
