"""Two locations with unequal costs, and one location over two periods."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro import inputs
from dro._typing import Array
from dro.errors import InputError
from dro.inventory._clustering import read_square
from dro.inventory._operands import read_operands
from dro.tolerances import INPUT_ROUNDING


def two_location_cost(stock: Any, demand: Any, costs: Any, holding: float, penalty: float) -> Any:
    """The least cost of meeting demand at two locations, when shipping costs depend on the direction.

    With y the stock, D the demand, h the holding cost, p the penalty, s the costs and w = p + h - s what a
    shipment saves, it is ``h sum(y - D) + diag(s) @ D + max_a a @ (D - y)`` over the six slopes

        (w00, w11), (w01, w11), (0, w11 - w01), (w00, w10), (w00 - w10, 0), (0, 0).

    Parameters
    ----------
    stock, demand : CVXPY expression, array_like, Series or DataFrame
        Two entries each, as for `NestedFulfillment.cost`.
    costs : array_like or DataFrame, shape (2, 2)
        ``costs[i][j]`` is the cost of meeting a unit of j's demand from i's stock. Neither local cost may
        exceed either transfer cost, and no cost may exceed ``penalty + holding``.
    holding, penalty : float
        The cost of a unit left over, and of a unit of demand that is not met.

    Returns
    -------
    CVXPY expression, float, ndarray or Series
        A convex loss if either argument is an expression; otherwise the realised cost of each row.

    Examples
    --------
    >>> dro.inventory.two_location_cost([10, 0], [4, 8], [[1, 3], [6, 2]], holding=1, penalty=9)
    40.0
    """
    costs, names = read_square(costs, "costs", None)
    if costs.shape != (2, 2):
        raise InputError(f"costs must have shape (2, 2), but has shape {costs.shape}. See NestedFulfillment.")
    if costs.min() < 0:
        raise InputError(f"costs must not be negative, but has {costs.min():g}.")
    holding = inputs.number(holding, "holding", at_least=0)
    lost_sale = holding + inputs.number(penalty, "penalty", at_least=0)
    local, transfer = np.diag(costs), costs[[0, 1], [1, 0]]
    if local.max() > transfer.min():
        raise InputError(
            f"costs has a local cost of {local.max():g} above a transfer cost of {transfer.min():g}, so the cost "
            "of serving local demand first is not convex. A transfer's cost includes the handling at its end."
        )
    if transfer.max() > lost_sale * (1 + INPUT_ROUNDING):
        raise InputError(
            f"costs has a transfer cost of {transfer.max():g} above penalty + holding, {lost_sale:g}, so the cost "
            f"is not convex. For a transfer that is never worth making, give {lost_sale:g}."
        )
    operands = read_operands(stock, demand, 2, names)
    return operands.cost(np.full(2, holding), local - holding, operands.largest(_slopes(lost_sale - costs)))


def two_period_cost(
    stock: Any, demand: Any, fulfillment: float, carrying: float, holding: float, penalty: float
) -> Any:
    """The cost of one location over two periods, with both deliveries fixed in advance and unmet demand lost.

    It is ``carrying * stock[0]`` plus `two_location_cost` with the periods as locations and the costs

        [[fulfillment - carrying, fulfillment], [holding + penalty, fulfillment]]:

    the first delivery pays for carrying unless it is sold at once, and shipping back in time saves nothing.

    Parameters
    ----------
    stock, demand : CVXPY expression, array_like, Series or DataFrame
        The delivery and the demand of the first period and of the second, as for `NestedFulfillment.cost`.
    fulfillment : float
        The cost of a unit sold. At most ``penalty + holding``.
    carrying : float
        The cost of a unit kept from the first period to the second.
    holding, penalty : float
        The cost of a unit left over at the end, and of a unit of demand that is not met.

    Returns
    -------
    CVXPY expression, float, ndarray or Series
        A convex loss if either argument is an expression; otherwise the realised cost of each row.

    Examples
    --------
    >>> dro.inventory.two_period_cost([10, 0], [4, 8], fulfillment=3, carrying=1, holding=2, penalty=9)
    54.0
    """
    fulfillment = inputs.number(fulfillment, "fulfillment", at_least=0)
    carrying = inputs.number(carrying, "carrying", at_least=0)
    holding = inputs.number(holding, "holding", at_least=0)
    lost_sale = holding + inputs.number(penalty, "penalty", at_least=0)
    if fulfillment > lost_sale * (1 + INPUT_ROUNDING):
        raise InputError(
            f"fulfillment is {fulfillment:g}, above penalty + holding, {lost_sale:g}: a sale costs more than "
            "losing it, and the cost is not convex. The penalty should include the price of the lost sale."
        )
    costs = np.array([[fulfillment - carrying, fulfillment], [lost_sale, fulfillment]])
    operands = read_operands(stock, demand, 2)
    on_stock = np.array([holding + carrying, holding])
    return operands.cost(on_stock, np.diag(costs) - holding, operands.largest(_slopes(lost_sale - costs)))


def _slopes(savings: Array) -> Array:
    (w00, w01), (w10, w11) = savings
    return np.unique([[w00, w11], [w01, w11], [0, w11 - w01], [w00, w10], [w00 - w10, 0], [0, 0]], axis=0)
