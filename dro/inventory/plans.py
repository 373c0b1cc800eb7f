"""From a table of demand to a stock plan with a guarantee."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from dro import inputs, tables
from dro.errors import InputError, SolverError
from dro.inventory.network import NestedFulfillment
from dro.methods.keywords import require_known
from dro.modeling.problem import Problem
from dro.modeling.random_variable import RandomVariable
from dro.modeling.terms import sup_expectation
from dro.result import Result
from dro.sets.box import Box
from dro.sets.covariance import MeanCovariance

ROWS_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """How much to stock at each location, and what that is guaranteed to cost.

    Attributes
    ----------
    stock : Series
        By location name.
    result : Result
        The solve behind it, with its status, method and the worst distribution found.

    Examples
    --------
    >>> network = dro.NestedFulfillment.flat(["north", "south"], transfer_cost=1)
    >>> plan = dro.inventory.plan_stock([[8, 20], [12, 14], [10, 26]], network, holding=1, penalty=4)
    >>> round(plan.lower, 2), round(plan.guarantee, 2)
    (9.44, 9.44)
    """

    stock: pd.Series
    result: Result

    @property
    def guarantee(self) -> float:
        """The most that this stock costs a day on average, under any demand with the data's mean and covariance."""
        return self.result.value

    @property
    def lower(self) -> float:
        """No plan can guarantee less than this."""
        return self.result.lower

    @property
    def gap(self) -> float:
        """The share of the guarantee that a better plan or a tighter bound could at most take off."""
        return self.result.gap

    def _headlines(self) -> list[str]:
        return [
            f"Plan: {self.stock.sum():.6g} units at {len(self.stock)} location{'s' * (len(self.stock) > 1)}",
            f"guarantee {self.guarantee:.6g} a day ({self.result.status}); "
            f"bounds [{self.lower:.6g}, {self.guarantee:.6g}], gap {self.gap:.2%}",
        ]

    def _shown(self) -> pd.Series:
        """The stock, rounded to five digits of its largest entry so that a solver's 1e-9 shows as 0."""
        return self.stock.round(4 - int(np.floor(np.log10(self.stock.max() or 1))))

    def __repr__(self) -> str:
        return "\n".join([*self._headlines(), self._shown().rename_axis(None).to_string(max_rows=ROWS_SHOWN)])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self._headlines()))
        return f"<p>{heading}</p>{self._shown().to_frame().to_html(max_rows=ROWS_SHOWN, border=0)}"


def plan_stock(
    demand: Any,
    network: NestedFulfillment,
    holding: float,
    penalty: float,
    *,
    nonnegative: bool = False,
    **options: Any,
) -> Plan:
    """The stock with the least expected cost against every distribution with the data's mean and covariance.

    Parameters
    ----------
    demand : DataFrame or array_like
        A row per day and a column per location, matched to the network's names if both have labels.
    network : NestedFulfillment
    holding : float
        The cost of a unit left over. It must be positive.
    penalty : float
        The cost of a unit of demand that is not met.
    nonnegative : bool
        Whether to rule out distributions with negative demand. The guarantee is safe either way. Ruling them
        out lowers it where a standard deviation is near its mean or above, but takes longer and leaves a wider gap.
    **options
        As for `Problem.solve`, such as ``time_limit`` or ``tol``.

    Returns
    -------
    Plan
        The stock, with its guarantee and a lower bound on any plan's.

    Examples
    --------
    >>> demand = pd.DataFrame({"north": [8, 12, 10], "south": [20, 14, 26]})
    >>> network = dro.NestedFulfillment.flat(demand.columns, transfer_cost=1)
    >>> dro.inventory.plan_stock(demand, network, holding=1, penalty=4).stock.round(1).to_dict()
    {'north': 11.2, 'south': 22.3}
    """
    require_known(options, plan_stock)
    table = read_demand(demand, "demand", network)
    with tables.trusted():
        moments = MeanCovariance.from_samples(table)
    uncertain = RandomVariable(moments & Box(lower=0) if nonnegative else moments, name="demand")
    stock = cp.Variable(network.size, nonneg=True, name="stock")
    cost = network.cost(stock, uncertain, inputs.number(holding, "holding", above=0), penalty)
    problem = Problem(cp.Minimize(sup_expectation(cost)))
    problem.solve(**options)
    if problem.result is None or stock.value is None:
        raise SolverError(f"No plan was found: the solver reports that the problem is {problem.status}.")
    return Plan(pd.Series(stock.value, index=table.columns, name="stock"), problem.result)


def read_demand(
    demand: Any, name: str, network: NestedFulfillment, labels: pd.Index | None = None
) -> pd.DataFrame:
    """A checked table with a labelled column per location: in the order of ``labels``, or else its own."""
    if not isinstance(network, NestedFulfillment):
        raise InputError(
            f"network must be a NestedFulfillment, not a {type(network).__name__}. "
            "For one transfer cost, use NestedFulfillment.flat(demand.columns, transfer_cost)."
        )
    values, _, own = inputs.samples(demand, name)
    expected = network.names if labels is None else labels
    if own is not None and expected is not None:
        inputs.alignment(own, expected, name)
    if values.shape[1] != network.size:
        raise InputError(
            f"{name} must have a column for each of the network's {network.size} locations, "
            f"but has shape {values.shape}."
        )
    days = demand.index if isinstance(demand, pd.DataFrame | pd.Series) else None
    table = pd.DataFrame(values, days, expected if own is None else own)
    if values.min() < 0:
        row, column = np.argwhere(values < 0)[0]
        raise InputError(
            f"{name} must not be negative, but is {values[row, column]:g} in row {table.index[row]}, "
            f"column {table.columns[column]}. If that stands for returns, clip it at zero."
        )
    return table if labels is None else table.reindex(columns=labels)
