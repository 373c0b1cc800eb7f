"""Models in stages, each with its data, and written both for dro and for RSOME."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import dro


def _distances(rng: np.random.RandomState, count: int) -> np.ndarray:
    places = rng.uniform(0, 10, (count, 2))
    return cdist(places, places)


def _rsome_ball(model: Any, samples: np.ndarray, radius: float, upper: Any) -> tuple[Any, Any, Any]:
    """A Wasserstein ball in a box, as a scenario for each sample. Returns it, the demand and the distance."""
    import rsome

    demand, distance, ball = model.rvar(samples.shape[1]), model.rvar(), model.ambiguity()
    for index, sample in enumerate(samples):
        ball[index].suppset(demand >= 0, demand <= upper, rsome.norm(demand - sample) <= distance)
    ball.exptset(rsome.E(distance) <= radius)
    ball.probset(model.p == 1 / len(samples))
    return ball, demand, distance


def _rsome_lifted(model: Any, shape: Any, count: int, *seen: Any) -> Any:
    decision = model.dvar(shape)
    for each in (*seen, *range(count)):
        decision.adapt(each)
    return decision


class Production:
    """Three factories fill one warehouse, and see the demand up to the last period.

    The data is from Ben-Tal, Goryashko, Guslitzer and Nemirovski, "Adjustable Robust Solutions of Uncertain Linear
    Programs".
    """

    is_linear = True

    def __init__(self, periods: int) -> None:
        season = 1 + 0.5 * np.sin(np.arange(periods) * np.pi / 12)
        self.periods, self.costs = periods, season[:, None] * [1, 1.5, 2]
        self.lower, self.upper, self.total = 800 * season, 1200 * season, 13600 * periods / 24

    def problem(self, rule: str) -> dro.Problem:
        demand = dro.RandomVariable(dro.Box(self.lower, self.upper))
        made = cp.vstack([dro.Adaptive(3, on=demand[:t], rule=rule) for t in range(self.periods)])
        stock = 500 + cp.cumsum(cp.sum(made, axis=1) - demand)
        limits = [made >= 0, made <= 567, cp.sum(made, axis=0) <= self.total, stock >= 500, stock <= 2000]
        return dro.Problem(cp.Minimize(dro.sup_expectation(cp.sum(cp.multiply(self.costs, made)))), limits)

    def in_rsome(self) -> Any:
        from rsome import ro

        model = ro.Model()
        demand, made = model.rvar(self.periods), model.ldr((self.periods, 3))
        for t in range(1, self.periods):
            made[t].adapt(demand[:t])
        model.minmax((self.costs * made).sum(), demand >= self.lower, demand <= self.upper)
        stock = 500 + np.tri(self.periods) @ (made.sum(axis=1) - demand)
        model.st(made >= 0, made <= 567, made.sum(axis=0) <= self.total, stock >= 500, stock <= 2000)
        return model


class LotSizing:
    """Stores share their stock, to meet any demand within a budget of deviations."""

    is_linear = True

    def __init__(self, stores: int, budget: float) -> None:
        rng, self.stores, self.budget = np.random.RandomState(0), stores, budget
        self.centre = rng.uniform(8, 12, stores)
        self.deviation = self.centre * rng.uniform(0.5, 1, stores)
        self.prices, self.freight = rng.uniform(8, 12, stores), _distances(rng, stores)

    def problem(self, rule: str) -> dro.Problem:
        demand = dro.RandomVariable(dro.Budget(self.centre, self.deviation, self.budget))
        stock = cp.Variable(self.stores, bounds=[0, 20])
        sent = dro.Adaptive(self.freight.shape, on=demand, rule=rule, nonneg=True)
        later = dro.sup_expectation(cp.sum(cp.multiply(self.freight, sent)))
        served = demand + cp.sum(sent, axis=1) <= stock + cp.sum(sent, axis=0)
        return dro.Problem(cp.Minimize(self.prices @ stock + later), [served])

    def in_rsome(self) -> Any:
        import rsome
        from rsome import ro

        model = ro.Model()
        shock, stock, sent = model.rvar(self.stores), model.dvar(self.stores), model.ldr(self.freight.shape)
        sent.adapt(shock)
        budget = rsome.norm(shock, np.inf) <= 1, rsome.norm(shock, 1) <= self.budget
        model.minmax(self.prices @ stock + (self.freight * sent).sum(), budget)
        model.st(self.centre + self.deviation * shock + sent.sum(axis=1) <= stock + sent.sum(axis=0))
        model.st(sent >= 0, stock >= 0, stock <= 20)
        return model


class Transshipment:
    """Stores share their stock or pay for rush orders, in a Wasserstein ball of radius 2."""

    is_linear = False

    def __init__(self, stores: int, samples: int) -> None:
        rng, self.stores = np.random.RandomState(0), stores
        self.prices, self.rush = rng.uniform(4, 6, stores), rng.uniform(12, 20, stores)
        self.freight, self.samples = _distances(rng, stores) / 2, rng.uniform(2, 16, (samples, stores))

    def problem(self, rule: str) -> dro.Problem:
        demand = dro.RandomVariable(dro.Wasserstein(self.samples, 2) & dro.Box(0, 20))
        stock = cp.Variable(self.stores, nonneg=True)
        sent = dro.Adaptive(self.freight.shape, on=demand, rule=rule, nonneg=True)
        rushed = dro.Adaptive(self.stores, on=demand, rule=rule, nonneg=True)
        later = dro.sup_expectation(cp.sum(cp.multiply(self.freight, sent)) + self.rush @ rushed)
        served = demand + cp.sum(sent, axis=1) <= stock + rushed + cp.sum(sent, axis=0)
        return dro.Problem(cp.Minimize(self.prices @ stock + later), [served])

    def in_rsome(self) -> Any:
        import rsome.dro

        model = rsome.dro.Model(count := len(self.samples))
        (ball, *seen), stock = _rsome_ball(model, self.samples, 2, 20), model.dvar(self.stores)
        sent, rushed = (_rsome_lifted(model, each.shape, count, *seen) for each in (self.freight, self.rush))
        model.minsup(self.prices @ stock + rsome.E((self.freight * sent).sum() + self.rush @ rushed), ball)
        model.st(seen[0] + sent.sum(axis=1) <= stock + rushed + sent.sum(axis=0))
        model.st(sent >= 0, rushed >= 0, stock >= 0)
        return model


class Newsvendor:
    """Items that cost 1 and share a shelf, in a Wasserstein ball of radius 20."""

    is_linear = False

    def __init__(self, items: int, samples: int) -> None:
        rng, self.items = np.random.RandomState(0), items
        self.upper, self.prices = rng.uniform(50, 100, items), rng.uniform(2, 5, items)
        self.samples, self.shelf = self.upper * rng.uniform(size=(samples, items)), self.upper.sum() / 2

    def problem(self, rule: str) -> dro.Problem:
        demand = dro.RandomVariable(dro.Wasserstein(self.samples, 20) & dro.Box(0, self.upper))
        stock = cp.Variable(self.items, nonneg=True)
        left = dro.Adaptive(self.items, on=demand, rule=rule, nonneg=True)
        cost = cp.sum(stock) + dro.sup_expectation(self.prices @ (left - stock))
        return dro.Problem(cp.Minimize(cost), [left + demand >= stock, cp.sum(stock) <= self.shelf])

    def in_rsome(self) -> Any:
        import rsome.dro

        model = rsome.dro.Model(count := len(self.samples))
        (ball, *seen), stock = _rsome_ball(model, self.samples, 20, self.upper), model.dvar(self.items)
        left = _rsome_lifted(model, self.items, count, *seen)
        model.minsup((1 - self.prices) @ stock + rsome.E(self.prices @ left), ball)
        model.st(left + seen[0] >= stock, left >= 0, stock >= 0, stock.sum() <= self.shelf)
        return model
