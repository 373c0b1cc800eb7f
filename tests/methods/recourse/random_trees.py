"""Random models on a scenario tree, in any units, with their optima from the extensive form in plain CVXPY.

``python -m tests.methods.recourse.random_trees 0 500 2`` grades those seeds, with units that span 2 orders either way.
"""

import sys
from collections import defaultdict
from itertools import product

import cvxpy as cp
import numpy as np

import dro

KINDS = ("support", "known", "variation", "entropy")
# The cost of producing q, and a limit on it.
CURVES = {
    "linear": lambda q, z: (0, []),
    "square": lambda q, z: (0.2 * cp.sum_squares(q), []),
    "tracking": lambda q, z: (0.3 * cp.square(q[0] - z), []),
    "norm": lambda q, z: (0, [cp.norm(q) <= 3]),
    "gain": lambda q, z: (-0.5 * z * cp.log(1 + q[0]), []),
}


class Tree:
    """A stock is bought ahead. In each stage two plants produce once its demand is seen, and the rest is rushed in."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.kind, self.curve = KINDS[seed % len(KINDS)], rng.choice(["linear", "linear", *CURVES])
        self.stages = rng.integers(1, 4)
        self.paths = np.array(list(product(*rng.uniform(1, 6, (self.stages, 5 - self.stages)).round(2))))
        self.shares, self.radius = rng.dirichlet(np.full(len(self.paths), 4)), rng.uniform(0.05, 0.4)
        self.prices, self.capacity = rng.uniform(0.5, 3, (self.stages, 2)), rng.uniform(1, 3, 2)
        self.tail = rng.choice([1, 0.4, 0.4])
        self.mix = rng.choice([0, 0.5]) if self.tail < 1 else 1  # the weight of the mean beside a CVaR
        self.integer = self.curve == "linear" and rng.random() < 0.4

    def model(self, stock, made, rushed, z):
        """The later cost along one path, and its constraints. ``made`` and ``rushed`` have an item for each stage."""
        cost, limits, level = 0, [], stock
        for t, (q, r) in enumerate(zip(made, rushed, strict=True)):
            curved, own = CURVES[self.curve](q, z[t])
            level = level + cp.sum(q) + r - z[t]
            cost = cost + self.prices[t] @ q + 6 * r + curved + 0.2 * cp.pos(level - 1)
            limits += [q <= self.capacity, level >= 0, *own]
        return cost, limits

    def worst_mean(self, costs):
        """An expression whose least value is the worst expectation of the paths' costs."""
        if self.kind in ("support", "known"):
            return cp.max(costs) if self.kind == "support" else self.shares @ costs
        level = cp.Variable()
        if self.kind == "variation":  # the cheapest outcomes give their mass to the dearest
            return (
                self.radius * cp.max(costs) + (1 - self.radius) * level + self.shares @ cp.pos(costs - level)
            )
        rate, heights, bounds = cp.Variable(nonneg=True), *cp.Variable((2, len(self.paths)))
        self.cones += [bounds >= costs, cp.ExpCone(bounds - level, cp.promote(rate, bounds.shape), heights)]
        return level + rate * (self.radius - 1) + self.shares @ heights

    def risk(self, costs):
        self.cones, level = [], cp.Variable()
        parts = [(self.mix, costs), (1 - self.mix, level + cp.pos(costs - level) / self.tail)]
        return sum(weight * self.worst_mean(own) for weight, own in parts if weight), self.cones

    def optimum(self):
        """The least guarantee, the least nominal cost of a policy that has it, and the nominal probabilities."""
        stock, costs, limits = cp.Variable(nonneg=True), [], []
        made = defaultdict(lambda: cp.Variable(2, nonneg=True, integer=bool(self.integer)))
        rushed = defaultdict(lambda: cp.Variable(nonneg=True))
        for path in self.paths:
            seen = [tuple(path[: t + 1]) for t in range(self.stages)]
            cost, own = self.model(stock, [made[h] for h in seen], [rushed[h] for h in seen], path)
            costs, limits = [*costs, cost], limits + own
        risk, cones = self.risk(costs := cp.hstack(costs))
        is_linear = self.curve == "linear" and not cones
        options = {"solver": cp.HIGHS, "mip_rel_gap": 0} if is_linear else {"solver": cp.CLARABEL}
        best = cp.Problem(cp.Minimize(stock + risk), limits + cones).solve(**options)
        shares = self.shares if self.kind != "support" else np.full(len(self.paths), 1 / len(self.paths))
        if self.stages == 1:
            return best, np.inf, shares
        nominal = stock + shares @ costs
        if is_linear:
            cp.Problem(cp.Minimize(nominal), [*limits, stock + risk <= best + 1e-9]).solve(**options)
            return best, nominal.value, shares
        cp.Problem(cp.Minimize(stock + risk + 1e-4 * nominal), limits + cones).solve(**options)
        return best, (1 + 1e-3) * nominal.value + 1e-3, shares

    def solve(self, orders=0):
        """The result, its unit, the stock, and the policy's cost on each path; NaN if it breaks a constraint."""
        money, scale, *units = 10 ** self.rng.uniform(-orders, orders, 5)
        paths = scale * self.paths
        ambiguity = {
            "support": lambda: dro.FiniteSupport(paths),
            "known": lambda: dro.Distribution(paths, self.shares),
            "variation": lambda: dro.TotalVariation(paths, self.radius, weights=self.shares),
            "entropy": lambda: dro.KullbackLeibler(paths, self.radius, weights=self.shares),
        }[self.kind]()
        z, stock, unit = (
            dro.RandomVariable(ambiguity),
            cp.Variable(nonneg=True),
            1 if self.integer else units[0],
        )
        seen = [z[: t + 1] for t in range(self.stages)]
        made = [dro.Adaptive(2, on=each, nonneg=True, integer=self.integer) for each in seen]
        rushed = [dro.Adaptive(on=each, nonneg=True) for each in seen]
        cost, limits = self.model(
            stock / units[1], [q / unit for q in made], [r / units[2] for r in rushed], z / scale
        )
        terms = [
            (self.mix, dro.sup_expectation(money * cost)),
            (1 - self.mix, dro.sup_cvar(money * cost, self.tail)),
        ]
        risk = sum(weight * term for weight, term in terms if weight)
        problem = dro.Problem(cp.Minimize(money * stock / units[1] + risk), limits)
        problem.solve()
        costs = []
        for row, path in zip(paths, self.paths, strict=True):
            taken = [
                [cp.Constant(each.decide(row) / u) for each in own]
                for own, u in ((made, unit), (rushed, units[2]))
            ]
            cost, limits = self.model(stock.value / units[1], *taken, path)
            costs.append(cost.value if max(np.max(row.violation()) for row in limits) < 1e-5 else np.nan)
        return problem.result, money, stock.value / units[1], np.array(costs)


def grade(seed, orders=0):
    """``optimal``, ``conservative``, or what is wrong."""
    model = Tree(seed)
    model.integer &= model.kind != "entropy"  # the reference has no solver for that
    (truth, nominal, shares), (result, unit, stock, costs) = model.optimum(), model.solve(orders)
    lower, upper, slack = result.lower / unit, result.upper / unit, 3e-6 * max(abs(truth), 1)
    if np.isnan(costs).any():
        return "wrong: the policy breaks a constraint"
    risk, cones = model.risk(cp.Constant(costs))
    reached = stock + cp.Problem(cp.Minimize(risk), cones).solve(cp.CLARABEL)
    if not (lower <= truth + slack and truth - slack <= reached <= upper + slack):
        return f"wrong: the policy costs {reached}, with the bounds {lower, upper} and the optimum {truth}"
    if stock + shares @ costs > nominal + 10 * slack:
        return f"wasteful: the nominal cost is {stock + shares @ costs}, and could be {nominal}"
    return "wasteful" if "cheaper policy" in result.message else result.status


if __name__ == "__main__":
    for each in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            print(each, grade(each, *map(float, sys.argv[3:])))
        except dro.DROError as error:
            print(each, repr(error))
