"""Random models over a few stages, each solved under `Stagewise` and as its full tree in plain CVXPY.

python -m tests.methods.sddp.trees 200        compares the first 200 seeds
python -m tests.methods.sddp.trees 200 6      the same, with each price and limit spread over six orders
"""

import sys
from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np
from pytest import approx

import dro

RISKS = "mean", "cvar", "tv", "chi2", "kl", "wasserstein"


class Stage:
    """Weighted points, with a set around them and the textbook dual of its worst mean."""

    def __init__(self, rng, points):
        self.points, self.risk = points, rng.choice(RISKS, p=[0.3, 0.15, 0.2, 0.1, 0.05, 0.2])
        self.weights, self.level = rng.dirichlet(np.full(len(points), 5)), rng.uniform(0.05, 0.6)
        self.distances = np.abs(points[:, None] - points).sum(axis=2)

    def ambiguity(self):
        points, weights, level = self.points, self.weights, self.level
        if self.risk == "mean":
            return dro.Distribution(points, weights)
        if self.risk == "cvar":
            return dro.Scenarios(
                [dro.FiniteSupport([row]) for row in points], lambda p: [p <= weights / level]
            )
        if self.risk == "wasserstein":
            radius = level * self.distances.mean()
            return dro.Wasserstein(points, radius, weights=weights, norm=1) & dro.FiniteSupport(points)
        ball = {"tv": dro.TotalVariation, "chi2": dro.ChiSquare, "kl": dro.KullbackLeibler}[self.risk]
        return ball(points, level, weights)

    def worst(self, costs, rows):
        weights, level, shift, scale = self.weights, self.level, cp.Variable(), cp.Variable(nonneg=True)
        if self.risk == "mean":
            return weights @ costs
        if self.risk == "cvar":
            return shift + weights @ cp.pos(costs - shift) / level
        if self.risk == "tv":
            return weights @ cp.maximum(costs, shift) + level * (cp.max(costs) - shift)
        if self.risk == "wasserstein":
            moves = self.distances / self.distances.mean()
            return level * scale + sum(
                w * cp.max(costs - scale * d) for w, d in zip(weights, moves, strict=True)
            )
        above, tilts = cp.Variable(len(weights)), cp.Variable(len(weights))
        rows.append(above >= costs)
        if self.risk == "chi2":
            return weights @ above + np.sqrt(level) * cp.norm(cp.multiply(np.sqrt(weights), above - shift))
        rows += [cp.ExpCone(above - shift, scale * np.ones(len(weights)), tilts), weights @ tilts <= scale]
        return shift + level * scale


def stock(z, later, first, price):
    """Orders before the demand is seen, with a lead time, a discount, and a capacity that is bought first."""
    count, lead = z.shape[0], int(price[9] > price[8])
    orders = cp.vstack([later(z.shape[1], t) for t in range(count)])
    arrivals = cp.vstack([np.zeros((1, z.shape[1])), orders[:-1]]) if lead else orders
    level = 5 + cp.cumsum(arrivals - z, axis=0)
    held = cp.sum(cp.maximum(0.2 * price[0] * level, -4 * price[1] * level), axis=1)
    cost = price[2] * cp.sum(orders) + 0.9 ** np.arange(count) @ held
    return price[3] * first, cost, [cp.sum(orders, axis=1) <= 3 * first]


def no_backlog(z, later, first, price):
    """Demand must be met from a limited production, so stock is built ahead. There may be no way to."""
    made, level, cost, rows = [later(z.shape[1], t + 1) for t in range(z.shape[0])], 0, 0, []
    for t, own in enumerate(made):
        level = 0.95 * level + own - z[t]
        cost += price[t % 4] * cp.sum(own) + 0.3 * price[4] * cp.sum(level)
        rows += [
            level >= 0,
            cp.sum(level) <= 15 * price[5],
            cp.sum(own) <= (1.6 - 0.25 * t) * z.shape[1] * (6 + first),
        ]
    return 4 * price[6] * first + 0.1 * cp.square(first), cost, [*rows, first <= 7]


def cascade(z, later, first, price):
    """Water that is used above flows into the next reservoir."""
    count, size = z.shape
    used, spilt = (cp.vstack([later(size, t + 1) for t in range(count)]) for _ in range(2))
    water = 10 + cp.cumsum(z - spilt - used @ (np.eye(size) - np.eye(size, k=1)), axis=0)
    short = 16 * size - cp.sum(used, axis=1)
    cost = cp.sum(price[0] * cp.pos(short) + 5 * price[1] * cp.pos(short - 4 * price[2]))
    return price[3] * first, cost, [water >= 0, water <= 15 + first, used <= 18 * price[4]]


def savings(z, later, first, price):
    """Returns multiply the holdings of the stage before."""
    count, wealth, rows = z.shape[0], 50, []
    for t in range(count):
        held, cash = later(z.shape[1], t), later((), t)
        rows.append(cp.sum(held) + cash == wealth)
        wealth = (0.7 + z[t] / 25) @ held + 1.02 * cash
    return (
        price[0] * first,
        cp.maximum(price[1] * (60 - wealth), (price[1] + 3 * price[2]) * (60 - wealth)),
        rows,
    )


def trading(z, later, first, price):
    """Prices and losses that multiply the stage's own decisions, with no limit but the store's."""
    bought, sold = ([later((), t + 1) for t in range(z.shape[0])] for _ in range(2))
    level = cp.cumsum(cp.hstack([(1 - z[t, -1] / 100) * bought[t] - sold[t] for t in range(z.shape[0])]))
    cost = z[:, 0] @ (cp.hstack(bought) - 0.95 * cp.hstack(sold))
    return price[0] * first, cost, [level >= 0, level <= 2 * price[1] + first, first <= 9]


def peak(z, later, first, price):
    """A charge on the highest purchase, and a contract for each stage that is fixed first."""
    contract = later(z.shape[0], 0)
    extra = cp.hstack([later((), t + 1) for t in range(z.shape[0])])
    cost = 2 * price[0] * cp.max(extra) + price[1] * cp.sum(extra) + cp.abs(first - 2.5)
    return price[2] * cp.sum(contract), cost, [cp.cumsum(contract + extra - cp.sum(z, axis=1)) >= 0]


MODELS = stock, no_backlog, cascade, savings, trading, peak


class Case:
    def __init__(self, seed, orders=0.6):
        rng, self.write = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
        count, size = rng.integers(2, 5), rng.integers(1, 3)
        tables = [rng.uniform(2, 18, (rng.integers(2, 4 if count < 4 else 3), size)) for _ in range(count)]
        self.stages, self.price = (
            [Stage(rng, table) for table in tables],
            10 ** (orders * rng.uniform(-0.5, 0.5, 10)),
        )
        is_linear = all(stage.risk not in ("chi2", "kl") for stage in self.stages)
        self.is_integer = bool(is_linear and self.write not in (no_backlog, savings) and rng.random() < 0.4)
        self.picks = list(product(*(range(len(table)) for table in tables)))
        self.paths = np.array(
            [[table[k] for table, k in zip(tables, own, strict=True)] for own in self.picks]
        )

    def nested(self, costs, rows):
        for stage in reversed(self.stages):
            size = len(stage.points)
            costs = [stage.worst(cp.hstack(costs[i : i + size]), rows) for i in range(0, len(costs), size)]
        return costs[0]

    def least(self, cost, rows):
        options = {"solver": "HIGHS", "mip_rel_gap": 0} if self.is_integer else {"solver": "CLARABEL"}
        return cp.Problem(cp.Minimize(cost), rows).solve(**options)

    def optimum(self):
        """With a variable for each decision and each history."""
        first, costs, rows = cp.Variable(nonneg=True, integer=self.is_integer), [], []
        node = cache(lambda number, shape, history: cp.Variable(shape, nonneg=True))
        for picks, path in zip(self.picks, self.paths, strict=True):
            numbers = iter(range(100))

            def later(shape, seen, picks=picks, numbers=numbers):
                return node(next(numbers), shape, picks[:seen])

            now, cost, own = self.write(cp.Constant(path), later, first, self.price)
            costs.append(cost)
            rows += own
        return self.least(now + self.nested(costs, rows), rows)

    def check(self):
        """The status. The bounds must hold the optimum, and the policy must keep its promise on every path."""
        z = dro.RandomVariable(dro.Stagewise([stage.ambiguity() for stage in self.stages]))
        first = cp.Variable(nonneg=True, integer=self.is_integer)
        now, cost, rows = self.write(
            z, lambda shape, t: dro.Adaptive(shape, on=z[:t], nonneg=True), first, self.price
        )
        problem = dro.Problem(cp.Minimize(now + dro.sup_expectation(cost)), rows)
        problem.solve()
        result, optimum = problem.result, self.optimum()
        if optimum == np.inf or result.status == "infeasible":
            assert (result.status, optimum) == ("infeasible", np.inf)
            return result.status
        slack = 2e-6 * max(abs(optimum), 0.1)
        assert result.lower - slack <= optimum <= result.upper + slack, (result, optimum)
        excess, costs = cp.hstack([cp.max(row.expr) for row in rows]), []
        for path in self.paths:
            *worst, paid = dro.Distribution([path], [1], z).expectation(cp.hstack([excess, now + cost]))
            assert max(worst) <= 1e-6
            costs.append(paid)
        assert self.least(self.nested(costs, duals := []), duals) <= result.upper + slack
        if result.status == "optimal":
            assert result.worst_case.expectation(now + cost) == approx(optimum, abs=50 * slack)
        return result.status


if __name__ == "__main__":
    for seed in range(int(sys.argv[1])):
        print(seed, Case(seed, *map(float, sys.argv[2:])).check(), flush=True)
