"""The one kind of thing that P, C, L, Q and R all are, and the ways to combine it."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from operator import matmul

import numpy as np

from ilckernels.arrays import Array, pick
from ilckernels.peaks import cancel
from ilckernels.stages import IDENTITY, FrequencyResponse, Stage, Taps
from ilckernels.stages.channels import on_each_of


class Operator(ABC):
    """A linear map at each of a list of points, its rows. An array with one entry serves all."""

    #: Which rows have usable numbers. The others must still give a stage and a response.
    valid: Array

    @abstractmethod
    def stage(self, rows: Array, samples: range) -> Stage:
        """Return the map over some samples, for rows that are of one kind.

        Sample 0 is the first of the trial, so that those of any padding before it are negative.
        """

    @abstractmethod
    def response(self) -> FrequencyResponse:
        """Return the map in z, for all rows."""

    def kinds(self) -> list[Array]:
        """Return whole numbers that differ between rows whose stages differ in more than their
        numbers."""
        return []

    def realisation_error(self) -> Array:
        """Return the relative difference between the stage and the response, for each row.

        It is 0 for an operator whose stage uses the response's own coefficients.
        """
        return np.zeros(1)


class Indexed(Operator):
    """Row k is row `rows[k]` of another operator, which is set up once for all that share it."""

    def __init__(self, distinct: Operator, rows: Array) -> None:
        self.distinct, self.rows, self.valid = distinct, rows, pick(distinct.valid, rows)

    def stage(self, rows: Array, samples: range) -> Stage:
        distinct_rows, index = np.unique(self.rows[rows], return_inverse=True)
        return self.distinct.stage(distinct_rows, samples).take(index)

    def response(self) -> FrequencyResponse:
        return self.distinct.response().take(self.rows)

    def kinds(self) -> list[Array]:
        return [pick(kind, self.rows) for kind in self.distinct.kinds()]

    def realisation_error(self) -> Array:
        return pick(self.distinct.realisation_error(), self.rows)


class Product(Operator):
    """The last factor acts first. With no factors it is the identity."""

    def __init__(self, *factors: Operator) -> None:
        self.factors = factors
        each = (factor.valid for factor in factors)
        self.valid = functools.reduce(np.logical_and, each, np.ones(1, bool))

    def stage(self, rows: Array, samples: range) -> Stage:
        stages = (factor.stage(rows, samples) for factor in self.factors)
        return functools.reduce(matmul, stages, IDENTITY)

    def response(self) -> FrequencyResponse:
        responses = (factor.response() for factor in self.factors)
        return functools.reduce(matmul, responses, FrequencyResponse())

    def kinds(self) -> list[Array]:
        return [kind for factor in self.factors for kind in factor.kinds()]

    def realisation_error(self) -> Array:
        return sum((factor.realisation_error() for factor in self.factors), np.zeros(1))


class _Derived(Operator):
    def __init__(self, source: Operator) -> None:
        self.source, self.valid = source, source.valid

    def kinds(self) -> list[Array]:
        return self.source.kinds()

    def realisation_error(self) -> Array:
        return self.source.realisation_error()


class Adjoint(_Derived):
    """T^H, which runs T backwards in time."""

    def stage(self, rows: Array, samples: range) -> Stage:
        return self.source.stage(rows, samples).adjoint()

    def response(self) -> FrequencyResponse:
        return cancel.within(self.source.response()).adjoint()


class OnEachChannel(_Derived):
    """An operator of one channel, on each of several."""

    def __init__(self, source: Operator, channels: int) -> None:
        super().__init__(source)
        self.channels = channels

    def stage(self, rows: Array, samples: range) -> Stage:
        return on_each_of(self.source.stage(rows, samples), self.channels)

    def response(self) -> FrequencyResponse:
        return self.source.response()


@dataclass(frozen=True)
class TapOperator(Operator):
    """sum_k taps[k] z^(first + k), where `taps` is (rows, count), or has matrices for entries."""

    taps: Array
    first: Array
    valid: Array

    def stage(self, rows: Array, samples: range) -> Stage:
        return Taps.of(self.taps[rows], int(self.first[rows[0]]), len(samples))

    def response(self) -> FrequencyResponse:
        return FrequencyResponse.of_taps(self.taps, self.first)

    def kinds(self) -> list[Array]:
        return [self.first]
