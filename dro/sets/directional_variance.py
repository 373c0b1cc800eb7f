"""A known mean, with the variance bounded in a few directions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from dro import inputs, observations
from dro._typing import Array
from dro.facts.base import Fact
from dro.facts.expectations.moments import MeanIs
from dro.facts.expectations.ridges import SQUARE, Ridges
from dro.facts.supports.regions import Linear
from dro.sets.base import AmbiguitySet
from dro.tolerances import NO_VARIANCE


class DirectionalVariance(AmbiguitySet):
    """Every distribution with this mean whose variance is at most ``q' cov q`` for each given direction q.

    Piecewise-affine losses are exact, by a second-order cone program (Chen, Sim and Xu,
    "Distributionally Robust Optimization with Infinitely Constrained Ambiguity Sets", Proposition 4).

    Parameters
    ----------
    mean : scalar or vector
    cov : positive semidefinite matrix
    directions : matrix, optional
        A row per direction. The default is the coordinates, which bounds the marginal variances.

    Examples
    --------
    With only the marginal variances bounded, the two demands may move together.

    >>> demand = dro.RandomVariable(dro.DirectionalVariance([10, 20], [[9, 0], [0, 16]]))
    >>> round(dro.evaluate(dro.sup_cvar(cp.sum(demand), tail=0.2)).value, 2)
    44.0
    """

    mean: Array
    cov: Array
    directions: Array
    _axes = {"mean": (0,), "cov": (0, 1), "directions": (1,)}

    def __init__(self, mean: Any, cov: Any, directions: Any = None) -> None:
        values, labels = inputs.vector(mean, "mean")
        matrix, labels = inputs.covariance(cov, "cov", values.size, labels)
        directions = np.eye(values.size) if directions is None else directions
        rows, labels = inputs.columns_like(directions, "directions", values.size, labels)
        self._store(mean=values, cov=matrix, directions=rows, shape=values.shape, labels=labels)

    @classmethod
    def from_samples(cls, data: Any, directions: Any = None, *, weights: Any = None) -> Self:
        """The set with the mean and covariance (divided by n) of the rows of ``data``.

        Parameters
        ----------
        data : table
            A row per observation; a vector for a scalar. A DataFrame's columns name the coordinates.
        directions : matrix, optional
            A row per direction. The default is the coordinates.
        weights : vector, optional
            The rows' relative weights, equal by default. A Series is matched by the rows' labels.

        Returns
        -------
        DirectionalVariance
        """
        table, shares, shape, labels = observations.weighted_samples(data, weights)
        mean, cov = observations.moments(table, shares)
        return cls(inputs.labelled(mean, shape, labels), cov, directions)._seen(table, shares)

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        mean, rows = self.mean.ravel(), self.directions
        if (np.count_nonzero(rows, axis=1) <= 1).all():  # along the axes, only the diagonal matters
            variances = rows**2 @ np.diag(self.cov)
        else:
            variances = np.sum(rows @ self.cov * rows, axis=1)
        live = variances > NO_VARIANCE * (np.abs(rows) @ np.sqrt(np.abs(np.diag(self.cov)))) ** 2
        yield MeanIs(mean)
        if live.any():
            yield Ridges(SQUARE, rows[live] / np.sqrt(variances[live, None]), mean)
        if not live.all():
            yield Linear(rows[~live], np.zeros(np.count_nonzero(~live)), mean, equal=True)
