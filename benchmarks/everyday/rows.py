"""Linear models whose constraints have uncertain coefficients."""

from __future__ import annotations

from abc import abstractmethod

import cvxpy as cp
import numpy as np

import dro
from benchmarks.everyday.base import TAIL, Everyday, cantelli

# Each product's use of every resource is off by this share, times the product's own shock.
ERROR, CAPACITY = 0.1, 100


class Production(Everyday):
    """The most profit from products that share ``size`` resources."""

    products: int | None = None

    def draw(self) -> None:
        self.count = self.products or self.size
        self.usage, self.profit = (
            self.rng.uniform(1, 2, (self.size, self.count)),
            self.rng.uniform(1, 2, self.count),
        )
        self.output = cp.Variable(self.count, nonneg=True)


class ChanceRows(Production):
    full, quick, products = 100, 5, 30

    def modelled(self) -> dro.Problem:
        shock = dro.RandomVariable(dro.MeanCovariance(np.zeros(self.count), ERROR**2 * np.eye(self.count)))
        loads = (row @ self.output + row @ cp.multiply(shock, self.output) for row in self.usage)
        rows = [dro.chance_constraint(load <= CAPACITY, TAIL) for load in loads]
        return dro.Problem(cp.Maximize(self.profit @ self.output), rows)

    def by_hand(self) -> cp.Problem:
        margin = ERROR * cantelli(TAIL)
        rows = [
            row @ self.output + margin * cp.norm2(cp.multiply(row, self.output)) <= CAPACITY
            for row in self.usage
        ]
        return cp.Problem(cp.Maximize(self.profit @ self.output), rows)


class RobustRows(Production):
    @abstractmethod
    def support(self) -> dro.AmbiguitySet: ...

    @abstractmethod
    def reserve(self, exposures: cp.Expression) -> cp.Expression:
        """The support function at each row of ``exposures``."""

    def modelled(self) -> dro.Problem:
        shocked = self.output + ERROR * cp.multiply(dro.RandomVariable(self.support()), self.output)
        return dro.Problem(cp.Maximize(self.profit @ self.output), [self.usage @ shocked <= CAPACITY])

    def by_hand(self) -> cp.Problem:
        exposures = cp.multiply(ERROR * self.usage, self.output[None, :])
        fits = self.usage @ self.output + self.reserve(exposures) <= CAPACITY
        return cp.Problem(cp.Maximize(self.profit @ self.output), [fits])


class EllipsoidRows(RobustRows):
    full, quick = 200, 6

    def support(self) -> dro.AmbiguitySet:
        return dro.Ellipsoid(np.zeros(self.count), np.eye(self.count))

    def reserve(self, exposures: cp.Expression) -> cp.Expression:
        return cp.norm(exposures, axis=1)


class BudgetRows(RobustRows):
    full, quick, products, budget = 100, 6, 100, 5

    def support(self) -> dro.AmbiguitySet:
        return dro.Support(
            lambda shock: [cp.norm1(shock) <= self.budget, cp.abs(shock) <= 1], shape=self.count
        )

    def reserve(self, exposures: cp.Expression) -> cp.Expression:
        price = cp.Variable(self.size, nonneg=True)
        return self.budget * price + cp.sum(cp.pos(exposures - price[:, None]), axis=1)


class IntervalMatrix(Everyday):
    """A square linear program with an interval for each entry of its matrix, and decisions of either sign."""

    full, quick = 200, 17

    def draw(self) -> None:
        shape = self.size, self.size
        self.middle, self.error = self.rng.standard_normal(shape), self.rng.uniform(0.05, 0.5, shape)
        self.limit, self.gain = self.rng.uniform(1, 3, self.size), self.rng.standard_normal(self.size)
        self.position = cp.Variable(self.size)

    def problem(self, load: cp.Expression) -> tuple[cp.Maximize, list[cp.Constraint]]:
        return cp.Maximize(self.gain @ self.position), [load <= self.limit, cp.abs(self.position) <= 5]

    def modelled(self) -> dro.Problem:
        matrix = dro.RandomVariable(dro.Box(self.middle - self.error, self.middle + self.error))
        return dro.Problem(*self.problem(matrix @ self.position))

    def by_hand(self) -> cp.Problem:
        return cp.Problem(*self.problem(self.middle @ self.position + self.error @ cp.abs(self.position)))


class ChanceKnapsack(Everyday):
    full, quick, solver = 50, 8, "SCIP"

    def draw(self) -> None:
        self.value, self.mean = self.rng.integers(10, 20, self.size), self.rng.integers(20, 80, self.size)
        self.std, self.room, self.packed = (
            0.12 * self.mean,
            40 * self.size,
            cp.Variable(self.size, boolean=True),
        )

    def modelled(self) -> dro.Problem:
        weights = dro.RandomVariable(dro.MeanCovariance(self.mean, np.diag(self.std**2)))
        fits = dro.chance_constraint(weights @ self.packed <= self.room, TAIL)
        return dro.Problem(cp.Maximize(self.value @ self.packed), [fits])

    def by_hand(self) -> cp.Problem:
        reserve = cantelli(TAIL) * cp.norm2(cp.multiply(self.std, self.packed))
        return cp.Problem(
            cp.Maximize(self.value @ self.packed), [self.mean @ self.packed + reserve <= self.room]
        )


class AffineOrders(Everyday):
    """Orders over ``size`` periods that respond linearly to past demand, which is within 20% of its forecast."""

    full, quick, solver = 24, 4, "HIGHS"
    opening, most_ordered, most_held = 500, 1500, 2000

    def draw(self) -> None:
        self.forecast, self.price = self.rng.uniform(800, 1200, self.size), self.rng.uniform(1, 2, self.size)
        self.fixed, self.so_far = cp.Variable(self.size), np.tri(self.size)
        self.response = cp.multiply(self.so_far - np.eye(self.size), cp.Variable((self.size, self.size)))

    def modelled(self) -> dro.Problem:
        demand = dro.RandomVariable(dro.Box(0.8 * self.forecast, 1.2 * self.forecast))
        ordered = self.fixed + self.response @ demand
        held = self.opening + self.so_far @ (ordered - demand)
        rows = [ordered >= 0, held >= 0, ordered <= self.most_ordered, held <= self.most_held]
        return dro.Problem(cp.Minimize(dro.sup_expectation(self.price @ ordered)), rows)

    def _range(self, fixed: cp.Expression, response: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
        middle, swing = fixed + response @ self.forecast, cp.abs(response) @ (0.2 * self.forecast)
        return middle - swing, middle + swing

    def by_hand(self) -> cp.Problem:
        ordered = self._range(self.fixed, self.response)
        held = self._range(self.opening + self.so_far @ self.fixed, self.so_far @ self.response - self.so_far)
        rows = [ordered[0] >= 0, held[0] >= 0, ordered[1] <= self.most_ordered, held[1] <= self.most_held]
        return cp.Problem(
            cp.Minimize(self._range(self.price @ self.fixed, self.price @ self.response)[1]), rows
        )
