"""Plans compared on days that they have not seen."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dro import inputs
from dro.inventory._baselines import sample_average_stock, scarf_stock
from dro.inventory.network import NestedFulfillment
from dro.inventory.plans import Plan, plan_stock, read_demand


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """How the plans ``robust pooled``, ``Scarf per location`` and ``sample average`` did on held-out days.

    Attributes
    ----------
    plan : Plan
        The robust pooled plan, with its guarantee.
    stock : DataFrame
        A row per location and a column per plan.
    costs : DataFrame
        A row per held-out day and a column per plan.
    summary : DataFrame
        A row per plan: its total ``stock``, its ``fitted cost`` (the mean on the days that it was made from),
        and on the held-out days its ``mean cost``, the mean of the ``worst 5%`` of days (at least one), and
        its ``fill rate``, the share of demand that was met.

    Examples
    --------
    >>> sales = dro.datasets.load_bakery().loc["2018", ["store_2", "store_3"]]
    >>> network = dro.NestedFulfillment.flat(sales.columns, transfer_cost=1)
    >>> report = dro.inventory.backtest(sales.iloc[:300], sales.iloc[300:], network, holding=1, penalty=4)
    >>> report.costs.shape, list(report.summary.columns)
    ((65, 3), ['stock', 'fitted cost', 'mean cost', 'worst 5%', 'fill rate'])
    """

    plan: Plan
    stock: pd.DataFrame
    costs: pd.DataFrame
    summary: pd.DataFrame

    def _headline(self) -> str:
        return f"Backtest on {len(self.costs)} held-out day{'s' * (len(self.costs) > 1)}"

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.summary.to_string(formatters=_FORMATS)}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._headline())}</p>{self.summary.to_html(formatters=_FORMATS, border=0)}"


_FORMATS: Any = [*["{:.5g}".format] * 4, "{:.1%}".format]


def backtest(
    train: Any,
    test: Any,
    network: NestedFulfillment,
    holding: float,
    penalty: float,
    *,
    nonnegative: bool = False,
    **options: Any,
) -> Backtest:
    """Make three plans from one table of demand, and charge each its realised cost on another.

    ``robust pooled`` is `plan_stock`. ``Scarf per location`` is each location's own robust order, chosen as if
    none could cover for another. ``sample average`` has the least mean cost on ``train``. All three are then
    run on the same network, transfers included.

    Parameters
    ----------
    train, test : DataFrame or array_like
        A row per day and a column per location.
    network : NestedFulfillment
    holding, penalty : float
        The cost of a unit left over, and of a unit of demand that is not met.
    nonnegative : bool
        Whether the two robust plans rule out negative demand.
    **options
        As for `Problem.solve`. They apply to the robust pooled plan.

    Returns
    -------
    Backtest
        Each plan's stock, and its costs on ``test``.

    Examples
    --------
    >>> sales = dro.datasets.load_bakery().loc["2018", ["store_2", "store_3"]]
    >>> network = dro.NestedFulfillment.flat(sales.columns, transfer_cost=1)
    >>> report = dro.inventory.backtest(sales.iloc[:300], sales.iloc[300:], network, holding=1, penalty=4)
    >>> report.summary["fill rate"].round(2).to_dict()
    {'robust pooled': 0.9, 'Scarf per location': 0.91, 'sample average': 0.84}
    """
    train = read_demand(train, "train", network)
    test = read_demand(test, "test", network, train.columns)
    plan = plan_stock(train, network, holding, penalty, nonnegative=nonnegative, **options)
    holding, penalty = inputs.number(holding, "holding"), inputs.number(penalty, "penalty")
    ordered = train if network.names is None else train.reindex(columns=network.names)
    arguments = ordered.to_numpy(), network._tree, holding, penalty
    baselines = {
        "Scarf per location": scarf_stock(*arguments, nonnegative),
        "sample average": sample_average_stock(*arguments),
    }
    stock = pd.DataFrame(baselines, ordered.columns).reindex(train.columns)
    stock.insert(0, "robust pooled", plan.stock)
    fitted, costs = (
        pd.DataFrame({name: network.cost(stock[name], days, holding, penalty) for name in stock})
        for days in (train, test)
    )
    totals = test.to_numpy().sum(axis=1)
    met = np.minimum(totals[:, None], stock.sum().to_numpy()).sum(axis=0)
    summary = {
        "stock": stock.sum(),
        "fitted cost": fitted.mean(),
        "mean cost": costs.mean(),
        "worst 5%": np.sort(costs, axis=0)[-max(len(costs) // 20, 1) :].mean(axis=0),
        "fill rate": met / totals.sum() if totals.any() else 1.0,
    }
    return Backtest(plan, stock, costs, pd.DataFrame(summary))
