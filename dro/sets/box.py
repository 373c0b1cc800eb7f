"""Bounds on each coordinate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from dro import inputs, observations
from dro._typing import Array
from dro.errors import EmptySetError
from dro.facts.base import Fact
from dro.facts.supports.regions import box_facts
from dro.sets._arguments import per_coordinate
from dro.sets.base import AmbiguitySet


class Box(AmbiguitySet):
    """Every distribution with ``lower <= z <= upper``.

    Convex piecewise-affine losses are exact. Alone it is classical robust optimization: the worst case is one point.

    Parameters
    ----------
    lower, upper : scalar, vector, matrix or None
        Scalars apply to every coordinate. None, or an infinite entry, is no bound.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.Box(80, 120))
    >>> round(dro.evaluate(dro.sup_expectation(cp.pos(demand - 100))).value, 2)
    20.0
    """

    lower: Array
    upper: Array
    _axes = {"lower": (0,), "upper": (0,)}

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        (low, high), labels = per_coordinate(
            {"lower": lower, "upper": upper}, infinite=True, limit=inputs.MAX_SUPPORT_DIMENSION
        )
        if (bad := (low > high) | (low == np.inf) | (high == -np.inf)).any():
            index = np.argmax(bad)
            where = f" at {inputs.coordinate(labels, index, low.shape)}" if low.shape else ""
            raise EmptySetError(
                f"Box is empty{where}: lower is {low.flat[index]:g} and upper is {high.flat[index]:g}."
            )
        self._store(lower=low, upper=high, shape=low.shape or None, labels=labels)

    @classmethod
    def from_samples(cls, data: Any, *, weights: Any = None) -> Self:
        """The smallest box that holds every row of ``data``.

        Parameters
        ----------
        data : table
            A row per observation; a vector for a scalar, and three axes for a matrix. A DataFrame's columns name
            the coordinates.
        weights : vector, optional
            The rows' relative weights, equal by default. A Series is matched by the rows' labels.

        Returns
        -------
        Box
        """
        table, _, shape, labels = observations.weighted_samples(
            data, weights, matrices=True, limit=inputs.MAX_SUPPORT_DIMENSION
        )
        return cls(*(inputs.labelled(end, shape, labels) for end in (table.min(axis=0), table.max(axis=0))))

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        yield from box_facts(
            *(np.broadcast_to(end.ravel(), math.prod(shape)) for end in (self.lower, self.upper))
        )
