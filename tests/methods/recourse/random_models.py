"""Random models in two stages, in any units, with their optima from the extensive form on a grid.

A convex cost is worst on the corners of a box, and in a ball of the 1-norm on the points that take each entry from a
corner or from a sample. ``python -m tests.methods.recourse.random_models 0 500 4 6`` grades those seeds, with units
that span 4 orders either way and a stress of 6. One of the `VARIANTS` may follow.
"""

import sys
from itertools import product

import cvxpy as cp
import numpy as np

import dro
from tests.methods.recourse.models import corners

KINDS = ("box", "mean", "ball", "points")
# The mean and the CVaR of one cost; its CVaR in a constraint; the CVaR of another cost; a random recourse matrix.
VARIANTS = ("mixed", "limited", "two costs", "multiplied")


def least(cost, constraints=()):
    options = {"method": "highs", "mip_rel_gap": 0}
    return cp.Problem(cp.Minimize(cost), constraints).solve(
        cp.SCIPY, scipy_options=options, canon_backend="SCIPY"
    )


class TwoStage:
    """``later @ y + first @ x + (z @ moving) @ x >= need @ z + base``, with y >= 0, and one row perhaps an equation."""

    def __init__(self, seed, stress=0, variant=None):
        """With ``stress``, some parts are up to that many orders from the rest, which no choice of units undoes."""
        rng = self.rng = np.random.default_rng(seed)
        size, rows, width = rng.integers(1, 4), rng.integers(2, 6), rng.integers(2, 6)

        def sparse(*shape):
            return rng.normal(0.4, 1, shape).round(2) * (rng.random(shape) < 0.7)

        self.kind, self.tail = KINDS[seed % len(KINDS)], rng.choice([1, 1, 0.3])
        self.lower, self.upper = rng.uniform(0, 1, size), rng.uniform(2, 4, size)
        self.samples, self.radius = rng.uniform(self.lower, self.upper, (3, size)), rng.uniform(0.1, 1)
        self.later, self.first, self.need = sparse(rows, width), sparse(rows, 2), sparse(rows, size)
        self.moving, self.base = 0.2 * sparse(size, rows, 2) * (rng.random() < 0.3), sparse(rows)
        self.cost, self.price = rng.uniform(0.5, 3, width), rng.uniform(0.2, 1.5, 2)
        if rng.random() < 0.6:  # complete recourse
            self.later = np.hstack([self.later, np.eye(rows), -np.eye(rows)[:, :1]])
            self.cost = np.append(self.cost, rng.uniform(4, 9, rows + 1))
        self.equal = np.arange(rows) < (rng.random() < 0.4)
        self.integer, self.most = rng.random() < 0.2, rng.choice([6, 6, 1e7])
        self.cap, factor = None, 10 ** rng.uniform(stress / 2, stress)
        match stress and rng.integers(6):
            case 1:  # a penalty
                self.cost[width if len(self.cost) > width else -1 :] *= factor
            case 2:  # a cost that hardly counts
                self.cost[rng.integers(width)] /= factor
            case 3:  # a need that is nearly certain
                self.base, self.most = factor * np.abs(self.base), 1e3 * factor
            case 4:  # a limit that is never reached
                self.cap = 100 * factor
            case 5:  # a row that hardly depends on the outcome
                self.need[rng.integers(rows)] /= factor
            case 0 if stress:  # a first stage that is nearly free, but not to the reference's solver
                self.price = self.price / min(factor, 1e6)
        self.variant, self.other, self.limit = variant, self.cost, np.inf
        self.turning = np.zeros((size, *self.later.shape))
        if variant == "two costs":
            self.other = rng.permutation(self.cost)
        if variant == "multiplied":
            self.turning[:, :, :width] = 0.1 * sparse(size, rows, width)
        if variant == "limited" and self.optimum() < np.inf:  # below the CVaR of a plan with no limit
            self.limit = 0.01 + 0.97 * least(self.worst(cp.Constant(self.taken.value @ self.cost), 0.3))

    def risk(self, measure, y):
        """The later cost, and the constraints on it. ``measure`` takes a cost and a tail."""
        if self.variant in ("mixed", "two costs"):
            return 0.5 * measure(y @ self.cost, 1) + 0.5 * measure(y @ self.other, 0.3), []
        if self.variant == "limited":
            return measure(y @ self.cost, 1), [measure(y @ self.cost, 0.3) <= min(self.limit, 1e3)]
        return measure(y @ self.cost, self.tail), []

    def surplus(self, x, y, z):
        moving = sum(z[j] * (own @ x) for j, own in enumerate(self.moving) if own.any())
        moving += sum(z[j] * (own @ y) for j, own in enumerate(self.turning) if own.any())
        return self.later @ y + self.first @ x + moving - self.need @ z - self.base

    def limits(self, surplus):
        return [surplus[~self.equal] >= 0, *[surplus[0] == 0] * int(self.equal[0])]

    def grid(self):
        if self.kind != "ball":
            return self.samples if self.kind == "points" else corners(self.lower, self.upper)
        return np.vstack([list(product(*zip(self.lower, s, self.upper, strict=True))) for s in self.samples])

    def worst(self, costs, tail):
        """The worst case of costs on the grid, as the least value of an expression under some constraints."""
        grid, level = self.grid(), cp.Variable()
        costs = costs if tail == 1 else level + cp.pos(costs - level) / tail
        if self.kind == "box":
            return cp.max(costs)
        if self.kind != "ball":
            return cp.max(costs - (grid - self.samples.mean(axis=0)) @ cp.Variable(grid.shape[1]))
        rate = cp.Variable(nonneg=True)
        gains = [cp.max(costs - rate * np.abs(grid - sample).sum(axis=1)) for sample in self.samples]
        return rate * self.radius + sum(gains) / len(gains)

    def optimum(self):
        grid, x = self.grid(), cp.Variable(2, integer=self.integer)
        y = self.taken = cp.Variable((len(grid), len(self.cost)), nonneg=True)
        rows = y @ self.later.T + (self.first @ x - self.base)[None] - grid @ self.need.T
        rows += grid @ cp.vstack([own @ x for own in self.moving])
        rows += sum(cp.multiply(grid[:, [j]], y @ own.T) for j, own in enumerate(self.turning))
        risk, limits = self.risk(self.worst, y)
        limits += [rows >= 0, rows[:, 0] * self.equal[0] <= 0, x >= 0, x <= self.most]
        return least(self.price @ x + risk, limits)

    def solve(self, orders=0, rule="any", **options):
        """The result, its unit, and the true worst case of its plan. Every quantity gets a unit of its own."""

        def units(size=None):
            return 10 ** self.rng.uniform(-orders, orders, size)

        size, money, own = len(self.lower), units(), units(len(self.cost))
        scale = units(size) if self.kind != "ball" else np.full(size, units())
        shift = scale * self.rng.choice([0, 10**orders * (orders > 0)])
        box, samples = (
            dro.Box(shift + scale * self.lower, shift + scale * self.upper),
            shift + scale * self.samples,
        )
        ambiguity = {
            "box": lambda: box,
            "mean": lambda: box & dro.Mean.from_samples(samples),
            "ball": lambda: box & dro.Wasserstein(samples, scale[0] * self.radius, norm=1),
            "points": lambda: dro.FiniteSupport(samples) & dro.Mean.from_samples(samples),
        }[self.kind]()
        outcome, decision = dro.RandomVariable(ambiguity), cp.Variable(2, integer=self.integer)
        waiting = dro.Adaptive(len(own), on=outcome, rule=rule, nonneg=True)
        x, y = decision / (1 if self.integer else units(2)), waiting / own

        def measure(cost, tail):
            return (
                dro.sup_expectation(money * cost) if tail == 1 else dro.sup_cvar(money * cost, tail)
            ) / money

        risk, limits = self.risk(measure, y)
        limits += self.limits(
            cp.multiply(units(len(self.base)), self.surplus(x, y, (outcome - shift) / scale))
        )
        limits += [y <= self.cap] if self.cap else []
        problem = dro.Problem(
            cp.Minimize(money * self.price @ x + money * risk), [*limits, x >= 0, x <= self.most]
        )
        if problem.solve(**options) == np.inf:
            return problem.result, money, np.inf
        taken = waiting.decide(shift + scale * self.grid()) / own
        surplus = np.array([self.surplus(x.value, *pair) for pair in zip(taken, self.grid(), strict=True)])
        fault = max(-surplus.min(), -taken.min(), np.abs(surplus[:, self.equal]).max(initial=0))
        risk, limits = self.risk(self.worst, cp.Constant(taken))
        worst = least(risk, [row.expr <= 1e-5 for row in limits])
        is_feasible = fault < 1e-5 * max(1, np.abs(taken).max())
        return problem.result, money, self.price @ x.value + worst if is_feasible else np.nan


@np.errstate(invalid="ignore")  # CVXPY multiplies infinite bounds by 0
def grade(seed, orders, stress=0, rule="any", variant=None, **options):
    """``optimal``, ``infeasible``, ``conservative``, or what is wrong."""
    model = TwoStage(seed, stress, variant)
    truth, (result, unit, reached) = model.optimum(), model.solve(orders, rule, **options)
    lower, upper, slack = result.lower / unit, result.upper / unit, 3e-6 * max(abs(truth), 0.1)
    if truth == np.inf:
        return result.status if upper == np.inf else f"wrong: {upper} for a model that is infeasible"
    # Otherwise the grid only relaxes the model, or a rule restricts it.
    is_exact = rule == "any" and (model.kind == "points" or variant not in ("multiplied", "two costs"))
    if upper == np.inf and not is_exact:
        return result.status
    if is_exact and lower > truth + slack:
        return f"wrong: the lower bound {lower} is above {truth}"
    if not truth - slack <= reached <= upper + max(slack, 3e-6 * upper):
        return f"wrong: the plan costs {reached}, with the guarantee {upper} and the optimum {truth}"
    if is_exact and result.status == "optimal" and upper > truth + slack:
        return f"wrong: {upper} is called optimal, and is above {truth}"
    return result.status


if __name__ == "__main__":
    for each in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            print(each, grade(each, *map(float, sys.argv[3:5]), variant=" ".join(sys.argv[5:]) or None))
        except dro.DROError as error:
            print(each, repr(error))
