"""Models in stages, and the same models without `Adaptive`: by a dual's vertices, or outcome by outcome."""

from dataclasses import dataclass
from itertools import combinations, product

import cvxpy as cp
import numpy as np

import dro


def vertices(matrix, limits):
    """Those of ``{p : matrix @ p <= limits}``, by trying every basis."""
    found = []
    for rows in map(list, combinations(range(len(matrix)), matrix.shape[1])):
        if abs(np.linalg.det(matrix[rows])) > 1e-9:
            point = np.linalg.solve(matrix[rows], limits[rows])
            found += [point] * bool((matrix @ point <= limits + 1e-9).all())
    return np.unique(np.round(found, 10) + 0.0, axis=0)


def corners(lower, upper):
    return np.array(list(product(*zip(lower, upper, strict=True))))


def solved(objective, constraints=(), **options):
    problem = dro.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(**options)
    return problem.result


class Network:
    """Stores that move stock, or rush it in, once the demand is known."""

    def __init__(self, stores, seed=0):
        rng = np.random.default_rng(seed)
        self.stores, self.price, self.rush = stores, rng.uniform(4, 6, stores), rng.uniform(12, 20, stores)
        self.freight = rng.uniform(1, 4, (stores, stores)) * (1 - np.eye(stores))

    def waiting(self, demand, stock, rule="any"):
        """The later cost, and the constraint on it."""
        self.moved = dro.Adaptive((self.stores, self.stores), on=demand, rule=rule, nonneg=True)
        self.rushed = dro.Adaptive(self.stores, on=demand, rule=rule, nonneg=True)
        return self.later(self.moved, self.rushed, demand - stock)

    def later(self, moved, rushed, short):
        met = rushed + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) >= short
        return cp.sum(cp.multiply(self.freight, moved)) + self.rush @ rushed, [met]

    def prices(self):
        """The later cost is the largest of these rows times the shortfall."""
        eye = np.eye(self.stores)
        origins, ends = np.nonzero(1 - eye)
        matrix = np.vstack([eye, -eye, eye[ends] - eye[origins]])
        return vertices(matrix, np.concatenate([self.rush, 0 * self.rush, self.freight[origins, ends]]))

    def solve(self, ambiguity, rule="any", measure=dro.sup_expectation, integer=False, **options):
        """With ``rule=None``, the later cost is written as a maximum."""
        demand = self.demand = dro.RandomVariable(ambiguity)
        self.stock = cp.Variable(self.stores, integer=integer)
        if rule is None:
            self.cost, limits = cp.max(self.prices() @ cp.vec(demand - self.stock, order="C")), []
        else:
            self.cost, limits = self.waiting(demand, self.stock, rule)
        return solved(self.price @ self.stock + measure(self.cost), [*limits, self.stock >= 0], **options)


@dataclass
class Periods:
    """Each period's order is placed before its demand is seen, and what is left or owed is charged after."""

    count: int = 3
    capacity: float = 11.0

    def __post_init__(self):
        self.price, self.backlog = np.linspace(1, 1.3, self.count), np.linspace(2, 5, self.count)

    def period(self, t, level):
        return cp.maximum(0.3 * level, -self.backlog[t] * level)

    def solve(self, ambiguity, rule="any", **options):
        demand = self.demand = dro.RandomVariable(ambiguity)
        self.orders = [dro.Adaptive(on=demand[:t], rule=rule, nonneg=True) for t in range(self.count)]
        charges = [dro.Adaptive(on=demand[: t + 1], rule=rule) for t in range(self.count)]
        order = cp.hstack(self.orders)
        level = cp.cumsum(order - demand)
        self.cost = self.price @ order + sum(charges)
        limits = [charge >= self.period(t, level[t]) for t, charge in enumerate(charges)]
        return solved(dro.sup_expectation(self.cost), [*limits, order <= self.capacity], **options)

    def on_tree(self, paths, risk):
        """The least ``risk`` of the paths' costs, with one order for each history, in plain CVXPY."""
        orders, costs = {}, []
        for path in paths:
            own = [orders.setdefault(tuple(path[:t]), cp.Variable(nonneg=True)) for t in range(self.count)]
            level = cp.cumsum(cp.hstack(own) - path)
            costs.append(sum(self.price[t] * own[t] + self.period(t, level[t]) for t in range(self.count)))
        limits = [cp.hstack(list(orders.values())) <= self.capacity]
        return cp.Problem(cp.Minimize(risk(cp.hstack(costs))), limits).solve(cp.HIGHS)
