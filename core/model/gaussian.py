"""The algebra of weighted Gaussians, written over `Lanes` so that each lane is a hypothesis."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiler.exp import gaussian_falloff
from ..compiler.lanes import Lanes
from ..compiler.tracing import Fields, Memory
from .design import Design

Array = NDArray[Any]


def array(values: Sequence[Any]) -> Array:
    return np.array(values, object)


def scaled(values: Array, factor: Any) -> Array:
    return values * array([factor])


class Propagator(NamedTuple):
    """Over one gap, x becomes matrix · x + offset + noise of covariance `noise`."""

    matrix: Array
    offset: Array
    noise: Array


class Hypotheses(NamedTuple):
    weight: Any
    mean: Array
    cov: Array

    @classmethod
    def from_rows(cls, rows: Sequence[Any], states: int) -> "Hypotheses":
        cov = np.empty((states, states), object)
        upper = np.triu_indices(states)
        cov[upper] = cov.T[upper] = array(rows[1 + states :])
        return cls(rows[0], array(rows[1 : 1 + states]), cov)

    def rows(self) -> list[Any]:
        return [self.weight, *self.mean, *self.cov[np.triu_indices(len(self.mean))]]

    def propagated(self, step: Propagator) -> "Hypotheses":
        """m ← A m + b and P ← A P Aᵀ + Q."""
        # Forming the products of A's entries first keeps them off the path that waits for P.
        states = len(self.mean)
        if np.count_nonzero(step.matrix) == states:
            cov = (np.kron(step.matrix, step.matrix) @ self.cov.ravel()).reshape(states, states)
        else:
            cov = step.matrix @ self.cov @ step.matrix.T
        return Hypotheses(self.weight, step.matrix @ self.mean + step.offset, cov + step.noise)

    def merged(self, twin: "Hypotheses") -> "Hypotheses":
        """One Gaussian with the weight, mean and covariance of the two together."""
        weight = self.weight + twin.weight
        share = twin.weight / weight
        apart = twin.mean - self.mean
        between = np.outer(apart, apart)
        spread = twin.cov - self.cov + between - scaled(between, share)
        return Hypotheses(
            weight, self.mean + scaled(apart, share), self.cov + scaled(spread, share)
        )


class Innovation:
    """An event as each hypothesis sees it: the error e = r − H m, and S = H P Hᵀ + R.

    S⁻¹ is held as adj S / det S, so that the gate needs no division and the update only one.
    """

    def __init__(self, error: Array, cov: Array) -> None:
        self.error = error
        if len(error) == 1:
            self._adjugate, self._determinant = array([[1.0]]), cov[0, 0]
        else:
            self._adjugate = array([[cov[1, 1], -cov[0, 1]], [-cov[0, 1], cov[0, 0]]])
            self._determinant = cov[0, 0] * cov[1, 1] - cov[0, 1] * cov[0, 1]
        self._scaled_pull = self._adjugate @ error
        self._scaled_distance: Lanes = (error * self._scaled_pull).sum()
        self._inverse_determinant: Lanes = 1 / self._determinant

    @classmethod
    def of(cls, prior: Hypotheses, position: Array, spot: Array) -> "Innovation":
        dims = len(position)
        return cls(position - prior.mean[:dims], prior.cov[:dims, :dims] + spot)

    def within(self, squared_distance: Lanes) -> Any:
        return self._scaled_distance < squared_distance * self._determinant

    def squared_distance(self) -> Lanes:
        """eᵀ S⁻¹ e."""
        return self._scaled_distance * self._inverse_determinant

    def density(self, times: Any) -> Lanes:
        """times · N(e; 0, S)."""
        # √det / det, so that the root need not wait for the division.
        peak = times * (2 * math.pi) ** (-len(self.error) / 2) * self._inverse_determinant
        peak = peak * self._determinant.sqrt()
        return gaussian_falloff(self._scaled_distance, self._inverse_determinant, peak)

    def slopes(self) -> tuple[Array, Array]:
        """The density's gradient and Hessian in the mean, over the density."""
        pull = scaled(self._scaled_pull, self._inverse_determinant)
        return pull, np.outer(pull, pull) - scaled(self._adjugate, self._inverse_determinant)

    def kalman_update(self, prior: Hypotheses, weight: Any) -> Hypotheses:
        """m + K e and P − K H P with K = P Hᵀ S⁻¹, dividing last so that the rest need not wait."""
        cross = prior.cov[:, : len(self.error)]
        move = scaled(cross @ self._scaled_pull, self._inverse_determinant)
        shrinkage = scaled(cross @ self._adjugate @ cross.T, self._inverse_determinant)
        return Hypotheses(weight, prior.mean + move, prior.cov - shrinkage)


class Table:
    """Hypotheses in memory, read and written a vector at a time."""

    def __init__(self, design: Design, memory: Memory, count: int) -> None:
        self._design, self._memory, self._count = design, memory, count

    @classmethod
    def children(cls, design: Design, memory: Memory) -> "Table":
        if design.is_merged:
            return cls.survivors(design, memory)
        return cls(design, memory, 2 * design.half)

    @classmethod
    def survivors(cls, design: Design, memory: Memory) -> "Table":
        return cls(design, memory.shifted(design.survivors_at), design.half)

    def vectors(self) -> Iterator[Any]:
        return self._memory.repeat(self._count // self._design.lanes)

    def from_vector(self, vector: Any, times: int = 1) -> "Table":
        """The same table, seen from vector number `vector` × `times` on."""
        place = self._memory.shifted(vector, times * self._design.lanes)
        return Table(self._design, place, self._count)

    def load(self, vector: Any) -> Hypotheses:
        design, place = self._design, self.from_vector(vector)._memory
        rows = [place.load(row * self._count, design.lanes) for row in range(design.rows)]
        return Hypotheses.from_rows(rows, design.states)

    def first(self) -> Hypotheses:
        """That one alone."""
        rows = [self._memory[row * self._count] for row in range(self._design.rows)]
        return Hypotheses.from_rows(rows, self._design.states)

    def store(self, vector: Any, rows: Sequence[Any]) -> None:
        place = self.from_vector(vector)._memory
        for row, value in enumerate(rows):
            place.store(row * self._count, value, self._design.lanes)


def store_everywhere(design: Design, memory: Memory, hypothesis: Hypotheses) -> None:
    """Identical halves prune to themselves, so the bank needs no special case while it fills."""
    rows = hypothesis._replace(weight=1 / design.half).rows()
    for table in (Table.survivors(design, memory), Table.children(design, memory)):
        for vector in table.vectors():
            table.store(vector, rows)


def spot_of(design: Design, model: Fields) -> Array:
    xx, xy, yy = (model.spot[index] for index in range(3))
    return array([[xx, xy], [xy, yy]])[: design.dims, : design.dims]
