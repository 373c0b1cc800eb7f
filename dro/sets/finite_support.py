"""A support of finitely many points."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from dro import inputs, observations, tables
from dro._typing import Array
from dro.errors import InputError
from dro.facts.base import Fact
from dro.facts.cells.points import OnPoints
from dro.sets.around_samples import MAX_SAMPLES
from dro.sets.base import AmbiguitySet


class FiniteSupport(AmbiguitySet):
    """Every distribution that stays on the given points.

    It takes any loss that is convex in the decisions at each point, and joins with supports, moments and the
    sets around samples. A constraint that holds the random variable must hold at every point, and may be any
    convex constraint: an equality, a cone or a matrix inequality too.

    Parameters
    ----------
    points : table
        A row per point; a vector for a scalar, and three axes for a matrix. A row that is repeated counts once.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.FiniteSupport([0, 1, 2, 5]) & dro.Mean(2))
    >>> round(dro.evaluate(dro.sup_expectation(cp.pos(demand - 2))).value, 3)
    1.2
    """

    points: Array
    _axes = {"points": (1,)}

    def __init__(self, points: Any) -> None:
        table, shape, labels = observations.samples(points, "points", matrices=True)
        table = table[np.sort(np.unique(table + 0.0, axis=0, return_index=True)[1])]
        if len(table) > MAX_SAMPLES:
            raise InputError(f"points has {len(table):,} rows, and the limit is {MAX_SAMPLES:,}. Thin them.")
        self._store(points=inputs.read_only(table), shape=shape, labels=labels)

    @classmethod
    def from_samples(cls, data: Any, *, weights: Any = None) -> Self:
        """The rows that occur in the data, with a weight above 0.

        Parameters
        ----------
        data : table
            A row per observation; a vector for a scalar. A DataFrame's columns name the coordinates.
        weights : vector, optional
            The rows' relative weights, equal by default. A Series is matched by the rows' labels.

        Returns
        -------
        FiniteSupport
        """
        table, _, shape, labels = observations.weighted_samples(data, weights, matrices=True)
        with tables.trusted():
            fitted = cls(table.reshape(len(table), *shape))
        fitted._store(labels=labels)
        return fitted

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        yield OnPoints(self.points)
