"""Stores that serve walk-in customers first, and online orders from what is left."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from dro import inputs
from dro.errors import InputError
from dro.inventory._operands import aligned, count_locations
from dro.tolerances import INPUT_ROUNDING


def omnichannel_cost(
    stock: Any,
    store_demand: Any,
    online_demand: Any,
    holding: float,
    store_penalty: float,
    online_penalty: float,
    local_cost: float,
    cross_cost: float,
) -> Any:
    """The least cost of meeting store and online demand from the stock of n stores.

    Store demand b is met from its own store alone. Online demand o is met from its own store at ``local_cost``
    (s0), or from any other at ``cross_cost`` (s). With y the stock, h the holding cost, and pb and po the
    penalties, the cost for demand that is not negative is

        h sum(y - b - o) + s0 sum(o) + (s - s0) sum (b + o - y)+ + (pb + s0 - po) sum (b - y)+
            + (h + po - s) max(sum (b - y)+, sum(b + o - y)).

    This is the model of Govindarajan, Sinha and Uichanco, "Distribution-Free Inventory Risk Pooling in a
    Multilocation Newsvendor", rearranged so that it is convex term by term.

    Parameters
    ----------
    stock, store_demand, online_demand : CVXPY expression, array_like, Series or DataFrame
        An entry per store each, or for numbers, a table with a row per day. Labelled inputs are aligned.
    holding : float
        The cost of a unit left over.
    store_penalty, online_penalty : float
        The cost of a unit of demand that is not met. A store sale must be worth at least a local online one:
        ``store_penalty + local_cost >= online_penalty``.
    local_cost, cross_cost : float
        The cost of shipping an online order, with ``local_cost <= cross_cost <= online_penalty + holding``.

    Returns
    -------
    CVXPY expression, float, ndarray or Series
        A convex loss if any of the first three arguments is an expression; otherwise the cost of each row.

    Examples
    --------
    >>> costs = dict(holding=1, store_penalty=9, online_penalty=6, local_cost=1, cross_cost=3)
    >>> dro.inventory.omnichannel_cost([10, 2], [4, 3], [1, 2], **costs)
    19.0
    """
    holding = inputs.number(holding, "holding", at_least=0)
    store_penalty = inputs.number(store_penalty, "store_penalty", at_least=0)
    online_penalty = inputs.number(online_penalty, "online_penalty", at_least=0)
    local_cost = inputs.number(local_cost, "local_cost", at_least=0)
    cross_cost = inputs.number(cross_cost, "cross_cost", at_least=0)
    transfer = _margin(
        cross_cost,
        local_cost,
        "cross_cost is {:g}, below local_cost, {:g}. Give the whole cost of shipping from another store.",
    )
    pooled = _margin(
        online_penalty + holding,
        cross_cost,
        "online_penalty + holding is {:g}, below cross_cost, {:g}. For shipping between stores that is never "
        "worth it, give a cross_cost equal to that sum.",
    )
    priority = _margin(
        store_penalty + local_cost,
        online_penalty,
        "store_penalty + local_cost is {:g}, below online_penalty, {:g}. This model serves store demand first, "
        "which is then not the cheapest order.",
    )
    given = {"store_demand": store_demand, "online_demand": online_demand, "stock": stock}
    sized = next((value for value in given.values() if isinstance(value, cp.Expression)), store_demand)
    (store, online, stock), _, rows = aligned(given, count_locations(sized, "store_demand"))
    short, total = store - stock, store + online - stock
    if isinstance(total, cp.Expression):
        lost, added = cp.sum(cp.pos(short)), cp.sum(total)
        hinges = [(transfer, cp.sum(cp.pos(total))), (priority, lost), (pooled, cp.maximum(lost, added))]
        return sum(
            (weight * hinge for weight, hinge in hinges if weight),
            local_cost * cp.sum(online) - holding * added,
        )
    lost, added = np.maximum(short, 0).sum(axis=-1), total.sum(axis=-1)
    cost = local_cost * online.sum(axis=-1) - holding * added + transfer * np.maximum(total, 0).sum(axis=-1)
    cost = cost + priority * lost + pooled * np.maximum(lost, added)
    if np.ndim(cost) == 0:
        return float(cost)
    return cost if rows is None else pd.Series(cost, index=rows, name="cost")


def _margin(larger: float, smaller: float, complaint: str) -> float:
    if larger < smaller * (1 - INPUT_ROUNDING):
        raise InputError(complaint.format(larger, smaller))
    return max(larger - smaller, 0.0)
