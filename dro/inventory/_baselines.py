"""The plans that a robust one is compared with. Demand has a row per day, in the tree's order."""

from __future__ import annotations

import numpy as np

from dro import inputs
from dro._typing import Array
from dro.closed_forms import ScarfBound
from dro.errors import SolverError
from dro.inventory._tree import Tree
from dro.solving.cones import NONNEG, ZERO
from dro.solving.program import Program
from dro.solving.solve import Settings, solve


def scarf_stock(demand: Array, tree: Tree, holding: float, penalty: float, nonnegative: bool) -> Array:
    """Each location's own robust order, as if no other could cover for it."""
    mean, cov = inputs.moments(demand)
    underage = np.maximum(penalty - tree.costs[: tree.size], 0)
    bound = ScarfBound(mean, np.sqrt(np.diag(cov)), nonnegative=nonnegative)
    return np.where(underage > 0, np.maximum(bound.order(underage / (underage + holding)).quantity, 0), 0)


def sample_average_stock(demand: Array, tree: Tree, holding: float, penalty: float) -> Array:
    """The stock y >= 0 with the least mean cost over the days given.

    A group's mean shortfall depends on its total stock Y alone. With its T daily totals in falling order
    it is the largest of 0 and (sum of the first k - k Y) / T. So the linear program needs two columns per
    group, where the textbook's has one per group and day, and a row only for each distinct total.
    """
    days, mean = len(demand), demand.mean(axis=0)
    scale = demand.std(axis=0).mean() or 1.0
    members = tree.members.astype(float)
    totals = -np.sort(members @ (mean - demand).T / scale)
    group, last = np.nonzero(np.diff(totals, append=-np.inf) < 0)
    program = Program()
    held, shortfall = program.variable(len(members)), program.variable(len(members))
    stock = held[: tree.size]  # less the mean, in units of ``scale``
    program.constrain(ZERO, (held - stock.mapped(members))[tree.size :])
    program.constrain(NONNEG, stock + mean / scale)
    program.constrain(NONNEG, shortfall)
    sums = np.cumsum(totals, axis=1)[group, last]
    program.constrain(NONNEG, shortfall[group] + held[group] * ((last + 1) / days) - sums / days)
    lost_sale = holding + penalty
    program.objective = (stock.sum() * holding + shortfall.mapped(tree.steps(lost_sale))) * (1 / lost_sale)
    solution = solve(program, Settings())
    if solution.status != "solved":
        raise SolverError(f"{solution.solver} reports that the sample-average program is {solution.status}.")
    return np.maximum(mean + scale * solution.value(stock), 0)
