"""State-space realisations, for a batch of plants at once."""

from __future__ import annotations

import functools

import numpy as np
from scipy.linalg import expm, get_lapack_funcs

from ilckernels.arrays import Array, for_batch
from ilckernels.stages import StateSpace
from ilckernels.stages.responses import from_roots
from ilckernels.stages.state_space import block
from ilcsweep._control.exponential import exponential
from ilcsweep._control.section_order import Section, best_order

TINY = 1e-300  # keeps a divisor from zero
_REAL_ROOT = 1e-14  # a root's imaginary part beside itself, below which it is rounding
_SLOWEST = 1e-3  # the least size that balancing takes the dynamics to have


def companion(num: Array, den: Array) -> StateSpace:
    """Realise num(1/z) / den(1/z), with den[:, 0] = 1, in transposed direct form."""
    order, count = max(num.shape[1], den.shape[1]) - 1, max(len(num), len(den))
    num, den = (
        for_batch(np.pad(p, ((0, 0), (0, order + 1 - p.shape[1]))), count) for p in (num, den)
    )
    a = np.tile(np.eye(order, k=1, dtype=den.dtype), (count, 1, 1))
    a[:, :, :1] = -den[:, 1:, None]
    b = num[:, 1:] - den[:, 1:] * num[:, :1]
    return StateSpace(a, b[..., None], for_batch(np.eye(1, order)[None], count), num[:, :1, None])


def _pairs(roots: Array) -> tuple[Array, Array]:
    """Return the roots of real polynomials as (rows, pairs, 2), each pair conjugate or real; and
    any real root that is left over, as (rows, 0 or 1)."""
    roots = np.where(np.abs(roots.imag) > _REAL_ROOT * np.abs(roots), roots, roots.real)
    roots = np.take_along_axis(roots, np.lexsort((roots.real, -roots.imag)), axis=1)
    half = roots.shape[1] // 2
    upper, lower = roots[:, :half], roots[:, ::-1][:, :half]
    pairs = np.stack([upper, np.where(upper.imag > 0, upper.conj(), lower)], axis=2)
    return pairs, roots[:, half : roots.shape[1] - half].real


def _sections(zeros: Array, poles: Array) -> tuple[Array, Array, Array]:
    """Pair groups of zeros with groups of poles, each (rows, groups, size).

    Returns the zeros, the poles that go with them, and the poles that are left. This order keeps
    down the rounding errors that later sections amplify. Near roots share a section, whose response
    is then flat. The sections that shrink a slow signal most come first.
    """
    rows, count = np.arange(len(poles)), min(zeros.shape[1], poles.shape[1])
    gaps = np.abs(zeros[:, :, None] - poles[:, None]).sum(axis=3)
    chosen, is_left = np.zeros((2, len(rows), count), int), np.ones(poles.shape[:2], bool)
    for k in range(count):
        chosen[:, :, k] = zero, pole = np.divmod(
            gaps.reshape(len(rows), -1).argmin(1), len(poles[0])
        )
        gaps[rows, zero], gaps[rows, :, pole], is_left[rows, pole] = np.inf, np.inf, False
    above, below = zeros[rows[:, None], chosen[0]], poles[rows[:, None], chosen[1]]
    at_rest = np.abs(1 - above).prod(axis=2) / (np.abs(1 - below).prod(axis=2) + TINY)
    order = rows[:, None], np.argsort(at_rest, axis=1, kind="stable")
    return (
        above[order],
        below[order],
        poles[is_left].reshape(len(rows), poles.shape[1] - count, poles.shape[2]),
    )


def section(rows: list[list[Array]]) -> StateSpace:
    """Return a system with one input and one output, from the entries of [[a, b], [c, d]]."""
    return StateSpace.of_matrix(np.array(rows).transpose(2, 0, 1), len(rows) - 1)


def _first_order(zeros: Array, poles: Array) -> StateSpace:
    pole, ones = poles[:, 0], np.ones(len(poles))
    return section([[pole, ones], [pole - zeros[:, 0], ones] if zeros.size else [ones, 0 * ones]])


def _second_order(zeros: Array, poles: Array) -> StateSpace:
    """Realise one real section of second order.

    With den = (z - x)(z - y) + w, its states are u / den and (z - x) u / den.
    """
    (x, y), w, ones = poles.real.T, poles[:, 0].imag ** 2, np.ones(len(poles))
    if zeros.shape[1] == 2:
        (p, q), v = zeros.real.T, zeros[:, 0].imag ** 2
        outputs = [(x - p) * (x - q) + (v - w), (x - p) + (y - q), ones]
    else:
        outputs = [x - zeros[:, 0], ones, 0 * ones] if zeros.size else [ones, 0 * ones, 0 * ones]
    return section([[x, ones, 0 * ones], [-w, y, ones], outputs])


def sections_of(
    zeros: Array, poles: Array, is_complex: bool
) -> tuple[list[Section], list[Section]]:
    """Factor prod(z - zeros) / prod(z - poles) into sections of second and of first order.

    A real system gets second-order sections, so that its arithmetic stays real, and at most one of
    first order. A complex one has only sections of first order.
    """
    count = max(len(zeros), len(poles))
    zeros, poles, second_order = for_batch(zeros, count), for_batch(poles, count), []
    if not is_complex:
        (zero_pairs, zeros), (pole_pairs, poles) = _pairs(zeros), _pairs(poles)
        above, below, unpaired = (
            group.swapaxes(0, 1) for group in _sections(zero_pairs, pole_pairs)
        )
        second_order = list(map(Section, above, below))
        for pair in unpaired:  # the first takes any real zero that no real pole will
            second_order.append(Section(zeros[:, poles.shape[1] :], pair))
            zeros = zeros[:, : poles.shape[1]]
    above, below, unpaired = (
        x.swapaxes(0, 1) for x in _sections(zeros[..., None], poles[..., None])
    )
    first_order = list(map(Section, above, below))
    return second_order, first_order + [Section(zeros[:, :0], pole) for pole in unpaired]


def _reordered(systems: list[StateSpace], order: Array | None) -> list[StateSpace]:
    """Put systems of one size into each row's own `order`, (rows, systems)."""
    if order is None:
        return systems
    matrices = np.stack([system.matrix() for system in systems], axis=1)
    matrices = np.take_along_axis(matrices, order[..., None, None], axis=1)
    return [StateSpace.of_matrix(matrix, systems[0].order) for matrix in matrices.swapaxes(0, 1)]


def cascade(zeros: Array, poles: Array, is_complex: bool, is_in_s: bool = False) -> StateSpace:
    """Realise prod(z - zeros) / prod(z - poles) as sections in series.

    Unlike a companion form, that keeps clustered poles apart.
    """
    systems = [section([[np.ones(max(len(zeros), len(poles)))]])]
    groups = sections_of(zeros, poles, is_complex)
    for sections, realised in zip(groups, (_second_order, _first_order), strict=True):
        order = None if is_in_s else best_order(sections)
        systems += _reordered([realised(*roots) for roots in sections], order)
    return in_series(systems)


def polynomial(roots: Array) -> Array:
    """Return prod(1 - roots w) in rising powers of w, multiplied out in an order that is stable."""
    factors = [Section(root[:, None], 0 * root[:, None]) for root in roots.T]
    order = best_order(factors)
    return from_roots(roots if order is None else np.take_along_axis(roots, order, axis=1))


def fitted_together(systems: list[StateSpace]) -> list[StateSpace]:
    """Return systems that are to be in series, with those of one channel repeated for each that
    passes."""
    width = next((system.inputs for system in systems if system.d.shape[1:] != (1, 1)), 1)
    fitted = []
    for system in systems:
        is_narrow = width > 1 and system.d.shape[1:] == (1, 1)
        fitted.append(system.on_each_of(width) if is_narrow else system)
        width = fitted[-1].outputs
    return fitted


def in_series(systems: list[StateSpace]) -> StateSpace:
    """Connect systems in series, so that the first acts first."""
    return functools.reduce(lambda first, then: then @ first, systems)


def times_polynomial(system: StateSpace, descending: Array) -> StateSpace:
    """Multiply a system by a polynomial in s, by Horner's rule. The product must be proper.

    The step is that s times (a, b, c, 0) is (a, b, c a, c b).
    """
    c, d = 0 * system.c, system.d
    for coefficient in descending.T[..., None, None]:
        c, d = c @ system.a + coefficient * system.c, c @ system.b + coefficient * system.d
    return StateSpace(system.a, system.b, c, d)


def advance(system: StateSpace, samples: Array) -> StateSpace:
    """Return the plants whose responses are h[samples], h[samples + 1], ..."""
    b, d = system.b, system.d
    with np.errstate(all="ignore"):
        for k in range(int(samples.max(initial=0))):
            moving = (k < samples)[:, None, None]
            b, d = np.where(moving, system.a @ b, b), np.where(moving, system.c @ b, d)
    return StateSpace(system.a, b, system.c, d)


def balanced(system: StateSpace) -> StateSpace:
    """Scale the states by powers of two, so that they are of like sizes."""
    n = system.order
    links = np.abs(system.a) * (1 - np.eye(n))
    # The path from the output back to the input closes the loop, at the size of the dynamics.
    diagonal_entries = np.diagonal(system.a, axis1=1, axis2=2)
    size = np.maximum(np.abs(1 - diagonal_entries).max(axis=1, initial=0), _SLOWEST)[:, None]
    bordered = np.zeros((len(links), n + 1, n + 1))
    bordered[:, :n, :n] = links
    sides = np.abs(system.b).max(axis=2), np.abs(system.c).max(axis=1)
    for border, side in zip((bordered[:, :n, n], bordered[:, n, :n]), sides, strict=True):
        border[:] = size * side / (side.max(axis=1, initial=0)[:, None] + TINY)
    balance = get_lapack_funcs("gebal", (bordered,))
    scale = np.array([balance(matrix, scale=1, permute=0)[3][:n] for matrix in bordered])
    rows, columns = scale[:, :, None], scale[:, None, :]
    return StateSpace(system.a * columns / rows, system.b / rows, system.c * columns, system.d)


def delay_line(samples: Array) -> StateSpace:
    """Realise the delay z^-samples."""
    n, count = int(samples.max()), len(samples)
    picks = np.eye(n + 1)[samples][:, None]
    a, b = (for_batch(part[None], count) for part in (np.eye(n, k=-1), np.eye(n, 1)))
    return StateSpace(a, b, picks[..., 1:], picks[..., :1])


def behind_delay(system: StateSpace, samples: Array) -> StateSpace:
    """Return systems whose inputs come some samples late."""
    return system @ delay_line(samples).on_each_of(system.inputs) if samples.any() else system


def side_by_side(systems: list[StateSpace]) -> StateSpace:
    """Join systems into one that is block diagonal, each keeping its own inputs and outputs."""

    def diagonal(parts: list[Array]) -> Array:
        rows = [[np.zeros((1, part.shape[1], other.shape[2])) for other in parts] for part in parts]
        for k, part in enumerate(parts):
            rows[k][k] = part
        return block(rows)

    return StateSpace(*(diagonal([getattr(system, name) for system in systems]) for name in "abcd"))


def _in_samples(system: StateSpace, dt: Array) -> StateSpace:
    dt = dt[:, None, None]
    return StateSpace(system.a * dt, system.b * dt, system.c, system.d)


@np.errstate(all="ignore")
def hold(system: StateSpace, dt: Array, late: Array | None, keeps_states: bool) -> StateSpace:
    """Sample plants in s through a zero-order hold.

    If the input comes `late`, by a share of a sample, the one before it still acts for that long,
    and is a further state. The states are balanced, unless each plant `keeps_states` as they were
    given. One that varies must, since its state passes from one sample's matrices to the next.
    """
    system, n, m = _in_samples(system, dt), system.order, system.inputs
    system, exp = (system, exponential) if keeps_states else (balanced(system), expm)
    size = np.abs(system.b).max(axis=1, initial=0, keepdims=True) + TINY
    joined = block([[system.a, system.b / size], [np.zeros((1, m, n + m))]])
    whole = exp(joined)[:, :n]
    a, b = whole[..., :n], whole[..., n:] * size
    if late is None:
        return StateSpace(a, b, system.c, system.d)
    late = late[:, None, None]
    now = np.where(late > 0, exp(joined * (1 - late))[:, :n, n:] * size, b)
    a = block([[a, b - now], [np.zeros((1, m, n + m))]])
    c = block([[system.c, system.d * (late > 0)]])
    return StateSpace(a, block([[now], [np.eye(m)[None]]]), c, system.d * (late == 0))


def tustin(system: StateSpace, dt: Array) -> StateSpace:
    """Put s = 2 (z - 1) / (dt (z + 1))."""
    system, identity = balanced(_in_samples(system, dt)), np.eye(system.order)
    inverse = np.linalg.pinv(identity - system.a / 2)
    b = inverse @ system.b
    return StateSpace(
        inverse @ (identity + system.a / 2), b, system.c @ inverse, system.d + system.c @ b / 2
    )
