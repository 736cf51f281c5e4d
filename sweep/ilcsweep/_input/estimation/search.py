"""The structure that the data supports: the order, integrators, delays, zeros and the noise.

After a scan of the delay, changes of one kind after another are kept if they lower the cost.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._input.estimation import arma
from ilcsweep._input.estimation.data import EstimationData
from ilcsweep._input.estimation.fit import Fit, Structure

MOST_FOUND = 16
_FIRST_ROWS = 2048
#: The number of bands in which a resonance is looked for.
_BANDS = 150
#: The fewest frequency bins in a band.
_FEWEST_BINS = 5
_MOST_INTEGRATORS = 2
_SLOW = 0.1  # a pole this near to 1 may be an integrator
_FAST = 0.5  # a pole this far from 1 is little more than a delay
#: A pole is drift only if it turns by fewer than this many radians in the record.
_DRIFT = 20
#: A zero all but cancels a pole if it is within this share of the pole's distance from 1.
_CANCELLED = 0.2
_LASTING = 4  # time constants in the record
#: A direct term is small below this share of the largest early sample.
_SMALL = 0.03
#: The number of samples that count as early.
_EARLY = 10
#: A mode with less damping than this is a resonance.
_RESONANT = 0.2
#: A fit is poor if its errors exceed this share of what it makes of the input.
_POOR = 0.3
_PASSES = 12
_STEPS = 8
_RELOCATIONS = 5
_WORTH_A_PASS = 1.0
#: A rival structure costs at most this much more than the best, apart from its unknowns.
_POSSIBLE = 6.0
_MOST_RIVALS = 7


def _cost(fit: Fit) -> float:
    return fit.cost


def _is_suspect(fit: Fit) -> bool:
    """Say whether a fit has a feature that is more often a flaw of the record than of the plant.

    A pole with a zero beside it is drift if it is about as slow as the record, and hum if it rings
    on after a step. A zero above the excited band is a delay or a backlash. A direct term that is
    small, or is ahead of an integrator, is feedback.
    """
    model, rows = fit.model, len(fit.data.output)
    zeros = model.zeros
    is_lasting = (rows * (1 - np.abs(model.poles)) < _LASTING) & (not fit.data.is_driven)
    is_slow = rows * np.abs(1 - model.poles) < _DRIFT
    slow = model.poles[(is_slow | is_lasting) & fit.data.is_in_time]
    beside = np.where(rows * np.abs(1 - slow) < 2, _DRIFT / rows, _CANCELLED * np.abs(1 - slow))
    if (np.abs(zeros[..., None] - slow) < beside).any(axis=1).all(axis=0).any():
        return True
    if not max(model.delays) and fit.data.is_driven:
        h = np.abs(model.response(_EARLY))
        if h[0].max() < _SMALL * h.max() or fit.structure.integrators:
            return True
    shaping = zeros[zeros.real > 0]
    return fit.data.reach < np.pi / 2 and bool((np.abs(np.log(shaping)) > fit.data.reach).any())


def _rings_unexcited(fit: Fit) -> bool:
    """Say whether a fit has a resonance below the input's band. Whatever the output has down there
    comes from friction or a disturbance."""
    roots = np.log(fit.structure.poles + 1e-300j)
    is_below = np.abs(roots.imag) < fit.data.lowest
    return bool((is_below & (-roots.real < _RESONANT * np.abs(roots.imag))).any())


def rank(fit: Fit) -> float:
    """Return the cost, by which a suspect fit must halve the errors of any other, and one that
    rings below the input's band must cut them tenfold."""
    if fit.cost == np.inf:
        return np.inf
    return fit.cost + fit.count * np.log(4 ** _is_suspect(fit) * 100 ** _rings_unexcited(fit))


def _spread(count: int, rows: int) -> Array:
    """Return poles from which to start: well damped, and over all the frequencies."""
    angles = np.geomspace(2 * np.pi / rows, np.pi, count // 2 + 2)[1:-1]
    pairs = np.exp(angles * (1j - 0.3))
    return np.concatenate([pairs, pairs.conj(), [0.5] * (count % 2)])


def _located(data: EstimationData, structure: Structure, steps: int = _RELOCATIONS) -> Fit:
    fit = best = Fit(data, structure)
    for _ in range(steps if fit.cost < np.inf else 0):
        before, fit = fit, fit.relocated()
        best = min(best, fit, key=_cost)
        if abs(fit.cost - before.cost) < _WORTH_A_PASS:
            break
    return best


def _scan(data: EstimationData, noise: arma.Arma, integrators: int = 0) -> Fit:
    """Return the best model of second order, over the whole range of delays."""
    allowed, inputs = data.delays, len(data.inputs)
    poles = _spread(2 - integrators, len(data.output))
    start = Structure(poles, (allowed[0],) * inputs, 3, data.starts[0], integrators, noise)
    best = Fit(data, start)
    grid = np.geomspace(1, len(allowed), int(2.5 * np.log(len(allowed))) + 1).astype(int) - 1
    for which in range(inputs):
        delays = list(best.structure.delays)
        for delay in {*(grid + allowed[0]).tolist(), *data.likely_delays(which)}:
            delays[which] = delay
            if delay in allowed:
                located = _located(data, replace(start, delays=tuple(delays)), 3)
                best = min(best, located, key=_cost)
    return best


def _rank_of(search: Search) -> float:
    return rank(search.best)


def _explains_poorly(fit: Fit) -> bool:
    return bool(fit.variance > _POOR**2 * np.var(fit.from_input)) or _is_suspect(fit)


def searched(data: EstimationData) -> Search:
    """Search for the best model from two starts.

    A model of the noise can soak up what the plant has yet to explain, and white noise can be far
    from the truth. If both fit poorly, a third start is a free mass under a disturbance. A long
    record is first searched in short.
    """
    if data.is_driven and len(data.output) > 1.5 * _FIRST_ROWS:
        rough = searched(data.shortened(_FIRST_ROWS)).best.structure
        return Search(Fit(data, replace(rough, has_start=data.starts[-1])))
    noises = (arma.WHITE, arma.RANDOM_WALK)[: 1 + data.is_in_time]
    each = (Search(_scan(data, noise)) for noise in noises)
    found = min(each, key=_rank_of)
    if data.is_driven and _explains_poorly(found.best):
        return min(found, Search(_scan(data, arma.WANDERING, integrators=2)), key=_rank_of)
    return found


class Search:
    """A search among the structures of a model.

    `order` is the one that is asked for, if any. `tried` has the best fit of each structure.
    """

    def __init__(self, start: Fit, order: int | None = None) -> None:
        self.data, self.order = start.data, order
        self.tried: dict[tuple, tuple[float, Structure]] = {}
        if order and order != start.structure.order:
            start = _located(self.data, self._afresh(start.structure, order), 2 * _RELOCATIONS)
        self.best = start.refined(_STEPS)
        kinds = (
            self._integrators,
            self._delays,
            self._noises,
            self._resonances,
            self._more,
            self._fewer,
            self._rest,
        )
        in_vain = 0
        for kind in kinds * _PASSES:
            before = rank(self.best)
            for fit in kind():
                self._consider(fit)
            in_vain = 0 if rank(self.best) < before - _WORTH_A_PASS else in_vain + 1
            if in_vain == len(kinds):
                break
        self.best = min(self.best.refined(3 * _STEPS, settled=1e-6), self.best, key=rank)

    def _consider(self, fit: Fit) -> None:
        least = rank(self.best)
        fit = fit.refined(_STEPS, least + fit.penalty)
        tried_structure, cost = fit.structure, rank(fit)
        key = (
            len(tried_structure.poles),
            tried_structure.integrators,
            tried_structure.delays,
            tried_structure.terms,
        )
        if cost < self.tried.get(key, (np.inf,))[0]:
            self.tried[key] = cost, tried_structure
        if cost < least:
            self.best = fit

    def rivals(self) -> list[Fit]:
        """Return fits of other structures that the data cannot rule out, the best first."""
        best, fits = self.best, list[Fit]()
        structure = best.structure
        for cost, other in sorted(self.tried.values(), key=lambda pair: pair[0]):
            is_new = (other.order, other.delays, other.terms) != (
                structure.order,
                structure.delays,
                structure.terms,
            )
            if is_new and cost < rank(best) + best.penalty + _POSSIBLE and len(fits) < _MOST_RIVALS:
                fit = Fit(self.data, replace(other, noise=structure.noise)).refined(_STEPS)
                spare = best.penalty * max(fit.unknowns - best.unknowns, 0)
                fits += [fit] * bool(rank(fit) < rank(best) + spare + _POSSIBLE)
        return fits

    def _with(self, **changes: Any) -> Iterator[Fit]:
        """Return the best fit so far with some changes, if they are allowed."""
        structure = replace(self.best.structure, **changes)
        structure = replace(structure, terms=min(structure.terms, structure.order + 1))
        is_allowed = (
            structure.order == self.order if self.order else 1 <= structure.order <= MOST_FOUND
        )
        is_allowed &= 0 <= structure.integrators <= _MOST_INTEGRATORS and structure.terms > 0
        if is_allowed and all(delay in self.data.delays for delay in structure.delays):
            yield Fit(self.data, structure)

    def _afresh(self, structure: Structure, order: int) -> Structure:
        integrators = min(structure.integrators, order)
        poles = _spread(order - integrators, len(self.data.output))
        return replace(structure, poles=poles, integrators=integrators, terms=order + 1)

    def _noises(self) -> Iterator[Fit]:
        if self.data.is_in_time:
            white = Fit(self.data, replace(self.best.structure, noise=arma.WHITE))
            noises = arma.estimates(self.best.residual - self.best.residual.mean())
            fits = [fit for noise in noises for fit in self._with(noise=noise)]
            yield from [white, *sorted(fits, key=_cost)[:2]]

    def _rest(self) -> Iterator[Fit]:
        for has_start in set(self.data.starts) - {self.best.structure.has_start}:
            yield from self._with(has_start=has_start)

    def _groups(self) -> list[Array]:
        """Return the groups of poles that can be taken out, each one real pole or a conjugate
        pair."""
        poles = self.best.structure.poles
        groups = np.eye(len(poles), dtype=bool)
        if self.data.is_real:
            groups = (groups | ((poles[:, None] == poles.conj()) & (poles.imag != 0)))[
                poles.imag >= 0
            ]
        return list(groups)

    def _integrators(self) -> Iterator[Fit]:
        structure = self.best.structure
        poles, count = structure.poles, structure.integrators
        nearest = sorted(self._groups(), key=lambda group: np.abs(1 - poles[group][0]))[:1]
        for group in nearest:
            if (gap := np.abs(1 - poles[group][0])) < _SLOW:
                more = {"poles": poles[~group], "integrators": count + int(group.sum())}
                for has_start in self.data.starts:
                    yield from self._with(has_start=has_start, **more)
                if group.sum() > 1:
                    other_poles = np.append(poles[~group], 1 - gap)
                    yield from self._with(poles=other_poles, integrators=count + 1)
        leak = 1 - 1 / len(self.data.output)
        yield from self._with(poles=np.append(poles, leak), integrators=count - 1)

    def _delays(self) -> Iterator[Fit]:
        inputs = len(self.data.inputs)
        for moved in np.unique(
            np.vstack([np.eye(inputs, dtype=int), np.ones(inputs, int)]), axis=0
        ):
            for sign in (1, -1):
                stride = 1
                while stride:
                    before = self.best
                    delays = tuple((before.structure.delays + sign * stride * moved).tolist())
                    yield from self._with(delays=delays)
                    if stride == 1 and moved.all():
                        yield from self._with(delays=delays, terms=before.structure.terms - sign)
                    stride = stride // 2 if self.best is before else 2 * stride
        structure, zeros = self.best.structure, self.best.model.zeros
        if structure.terms > 1 or _is_suspect(self.best):  # with no zeros, and their lag as a delay
            lags = np.where(np.abs(1 - zeros) > _SLOW, zeros / (zeros - 1 + 1e-300), 0).sum(axis=1)
            delays = np.maximum(structure.delays + lags.real.round(), self.data.delays[0])
            yield from self._with(delays=tuple(delays.astype(int).tolist()), terms=1)
            poles, is_fast = structure.poles, np.abs(1 - structure.poles) > _FAST
            if is_fast.any():  # and likewise without the fast poles
                lag = np.sum(poles[is_fast] / (1 - poles[is_fast]))
                delays = (structure.delays + (lags + lag).real.round()).astype(int)
                yield from self._with(poles=poles[~is_fast], delays=tuple(delays.tolist()), terms=1)
        for step in (1, -1):
            while True:
                before = self.best
                if before.structure.terms + step <= before.structure.order + 1:
                    yield from self._with(terms=before.structure.terms + step)
                if self.best is before:
                    break

    def _resonances(self) -> Iterator[Fit]:
        """Add resonances one after another, each where the errors follow the input most closely."""
        from scipy.ndimage import uniform_filter1d  # which takes a while to import

        while self.data.is_driven:
            before, structure = self.best, self.best.structure
            errors, inputs = np.fft.fft(before.errors), np.fft.fft(before.columns[0])
            width = max(len(errors) // _BANDS, _FEWEST_BINS)
            shared, power = (
                uniform_filter1d(x, width, mode="wrap")
                for x in (errors * inputs.conj(), np.abs(inputs) ** 2)
            )
            turns = np.fft.fftfreq(len(errors))[
                np.argmax(np.abs(shared) ** 2 / (power + 1e-9 * power.max()))
            ]
            pole = np.exp(2 * np.pi * (1j * turns - width / len(errors) / 2))
            added = np.unique([pole, pole.conjugate()]) if self.data.is_real else [pole]
            yield from self._with(
                poles=np.append(structure.poles, added), terms=structure.order + len(added) + 1
            )
            if self.best is before:
                return

    def _more(self) -> Iterator[Fit]:
        structure, rows, before = self.best.structure, len(self.data.output), self.best
        earlier = tuple(max(delay - 1, self.data.delays[0]) for delay in structure.delays)
        yield from self._with(poles=np.append(structure.poles, 0.5), delays=earlier)
        for extra in [0] if self.order else (1, 2, 4):
            if structure.order + extra > (self.order or MOST_FOUND) or (
                extra > 2 and self.best is not before
            ):
                break
            poles = np.append(structure.poles, _spread(extra, rows))
            grown = replace(
                structure, poles=poles, delays=earlier, terms=structure.order + extra + 1
            )
            yield _located(self.data, grown)
            if extra % 2 == 0:
                yield _located(self.data, self._afresh(grown, grown.order))

    def _fewer(self) -> Iterator[Fit]:
        while True:
            before, structure, fits = self.best, self.best.structure, list[Fit]()
            for group in self._groups():
                poles, count = structure.poles[~group], int(group.sum())
                fits += self._with(poles=poles, terms=max(structure.terms - count, 1))
                if count > 1:
                    merged = np.append(poles, structure.poles[group][0].real)
                    fits += self._with(poles=merged, terms=max(structure.terms - 1, 1))
                lag = round(
                    float(np.sum(structure.poles[group] / (1 - structure.poles[group])).real)
                )
                if lag > 0:
                    fits += self._with(poles=poles, delays=tuple(d + lag for d in structure.delays))
            yield from sorted(fits, key=_cost)[:3]
            if self.best is before:
                return
