"""Stock and demand as a cost takes them: CVXPY expressions for a loss, or numbers for realised costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from dro import inputs, matching
from dro._typing import Array
from dro.errors import InputError
from dro.modeling.random_variable import RandomVariable


@dataclass(frozen=True, eq=False)
class Operands:
    """Stock and demand in one order, with the locations on their last axis.

    ``order[j]`` is the model's location for entry j, and ``rows`` labels a table of realised costs.
    """

    stock: Any
    demand: Any
    order: Array
    rows: pd.Index | None

    @property
    def symbolic(self) -> bool:
        return isinstance(self.stock, cp.Expression) or isinstance(self.demand, cp.Expression)

    def hinges(self, directions: Array, weights: Array) -> Any:
        """``weights @ pos(directions @ (demand - stock))``, for directions (K, n) in the model's order."""
        directions, weights = directions[np.ix_(weights > 0, self.order)].astype(float), weights[weights > 0]
        if not self.symbolic:
            return np.maximum((self.demand - self.stock) @ directions.T, 0) @ weights
        return weights @ cp.pos(directions @ (self.demand - self.stock)) if len(weights) else 0.0

    def largest(self, slopes: Array) -> Any:
        """``max(slopes @ (demand - stock))``, for slopes (K, n) in the model's order."""
        excess, slopes = self.demand - self.stock, slopes[:, self.order]
        return cp.max(slopes @ excess) if self.symbolic else np.max(excess @ slopes.T, axis=-1)

    def cost(self, on_stock: Array, on_demand: Array, rest: Any) -> Any:
        """``on_stock @ stock + on_demand @ demand + rest``, in the form that the inputs had."""
        total = self.stock @ on_stock[self.order] + self.demand @ on_demand[self.order] + rest
        if self.symbolic:
            return total
        if np.ndim(total) == 0:
            return float(total)
        return total if self.rows is None else pd.Series(total, index=self.rows, name="cost")


def read_operands(stock: Any, demand: Any, size: int, names: pd.Index | None = None) -> Operands:
    """Check stock and demand, and put them in one order of locations.

    One without labels follows the other's order. If neither has any, both follow ``names``.
    """
    has_labels = isinstance(demand, dict) or _labels(demand, "demand") is not None
    (demand, stock), labels, rows = aligned({"demand": demand, "stock": stock}, size)
    if not has_labels:
        _require_order(demand, names if labels is None else labels)
    order = np.arange(size)
    if labels is not None and names is not None:
        order = np.argsort(matching.alignment(labels, names, "demand" if has_labels else "stock"))
    return Operands(stock, demand, order, rows)


def aligned(given: Mapping[str, Any], size: int) -> tuple[list[Any], pd.Index | None, pd.Index | None]:
    """The named arguments in the order of the first that has labels; those labels; and the labels of their days."""
    given = {name: inputs.with_labels(value) for name, value in given.items()}
    given = {name: pd.Series(value) if isinstance(value, dict) else value for name, value in given.items()}
    own = {name: index for name, value in given.items() if (index := _labels(value, name)) is not None}
    labels = next(iter(own.values()), None)
    symbolic = any(isinstance(value, cp.Expression) for value in given.values())
    operands = [_operand(value, name, size, labels, symbolic) for name, value in given.items()]
    for name, index in own.items():
        if isinstance(given[name], cp.Expression) and not matching.same_labels(
            index, next(iter(own.values()))
        ):
            raise InputError(
                f"{name} lists the locations in another order than the others. Reorder them to match it."
            )
    days = [
        value.index for value in given.values() if isinstance(value, pd.DataFrame) and value.shape[1] == size
    ]
    counts = {name: len(value) for name, value in zip(given, operands, strict=True) if value.ndim == 2}
    if len(set(counts.values())) > 1 or any(not matching.same_labels(index, days[0]) for index in days):
        sizes = " and ".join(f"{name} has {count} rows" for name, count in counts.items())
        raise InputError(
            f"{sizes}, and they are not the same days. Give tables with the same rows, or one entry per location."
        )
    return operands, labels, days[0] if days else None


def count_locations(value: Any, name: str) -> int:
    """The length of an argument's last axis."""
    if isinstance(value, cp.Expression):
        return int(value.size)
    return len(value) if isinstance(value, dict) else np.atleast_1d(inputs.array(value, name)).shape[-1]


def _labels(value: Any, name: str) -> pd.Index | None:
    if isinstance(value, RandomVariable):
        return value.ambiguity.labels if value.shape else None
    value = inputs.with_labels(value)
    return matching.labels_of(value.axes[-1], name) if isinstance(value, pd.Series | pd.DataFrame) else None


def _operand(value: Any, name: str, size: int, labels: pd.Index | None, symbolic: bool) -> Any:
    if isinstance(value, list | tuple) and any(isinstance(entry, cp.Expression) for entry in value):
        raise InputError(f"{name} is a list of CVXPY expressions. Join them with cp.hstack.")
    if isinstance(value, cp.Expression):
        if value.size != size or value.ndim > 1:
            raise InputError(f"{name} must have shape ({size},), but has shape {value.shape}.")
        return value if value.ndim else cp.reshape(value, (1,), order="C")
    values = inputs.array(value, name)
    if not values.ndim and size > 1 and name == "demand":
        raise InputError(f"demand must have an entry for each of {size} locations, but is one number.")
    if values.ndim < 2 or (symbolic and values.shape == (size, 1) and not isinstance(value, pd.DataFrame)):
        return inputs.vector_like(value, name, (size,), labels)[0]
    if symbolic:
        raise InputError(
            f"Beside a CVXPY expression, {name} must be a vector of {size} entries, but has shape "
            f"{values.shape}. For a table of demand, build a set from it, such as MeanCovariance.from_samples."
        )
    return inputs.columns_like(value, name, size, labels)[0]


def _require_order(demand: Any, labels: pd.Index | None) -> None:
    """Refuse an expression whose random variable lists the same locations in another order."""
    if labels is None or not isinstance(demand, cp.Expression):
        return
    for leaf in demand.parameters():
        own = _labels(leaf, "demand")
        if own is not None and set(own) == set(labels) and not own.equals(labels):
            raise InputError(
                "demand is an expression of a random variable whose locations are in another order, and an "
                f"expression carries no labels. Build the set in this order: {list(labels)!r:.200}."
            )
