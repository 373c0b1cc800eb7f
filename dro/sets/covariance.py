"""A known mean, with a known or bounded covariance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Self

from dro import inputs, observations
from dro._typing import Array
from dro.facts.base import Fact
from dro.facts.expectations.moments import MeanIs, SecondMoment
from dro.sets._arguments import centre_and_shape
from dro.sets.base import AmbiguitySet


class _TwoMoments(AmbiguitySet):
    mean: Array
    cov: Array
    _equal: ClassVar[bool]
    _is_gaussian: ClassVar[bool] = False
    _axes = {"mean": (0,), "cov": (0, 1)}

    def __init__(self, mean: Any, cov: Any) -> None:
        values, matrix, labels = centre_and_shape({"mean": mean, "cov": cov})
        self._store(mean=values, cov=matrix, shape=values.shape, labels=labels)

    @classmethod
    def from_samples(cls, data: Any, *, weights: Any = None) -> Self:
        """The set with the mean and covariance (divided by n) of the rows of ``data``.

        Parameters
        ----------
        data : table
            A row per observation; a vector for a scalar, and three axes for a matrix. A DataFrame's columns name
            the coordinates.
        weights : vector, optional
            The rows' relative weights, equal by default. A Series is matched by the rows' labels.

        Returns
        -------
        AmbiguitySet
            A set of this class.
        """
        table, shares, shape, labels = observations.weighted_samples(data, weights, matrices=True)
        mean, cov = observations.moments(table, shares)
        return cls(inputs.labelled(mean, shape, labels), cov)._seen(table, shares)

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        yield MeanIs(self.mean.ravel())
        second = SecondMoment(self.mean.ravel(), self.cov, self._equal, is_gaussian=self._is_gaussian)
        yield from second.with_null_space()


class MeanCovariance(_TwoMoments):
    """Every distribution with this mean and exactly this covariance.

    Piecewise-affine and piecewise-quadratic losses are exact on the full space, on an interval, and
    on the non-negative orthant in up to three dimensions. On other supports the value is safe, and
    ``optimal`` whenever a member of the set reaches it.

    Parameters
    ----------
    mean : scalar, vector or matrix
    cov : positive semidefinite matrix
        The variance, for a scalar. It may be singular. A matrix's entries are taken row after row.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.MeanCovariance(100, 30**2) & dro.Box(lower=0))
    >>> round(dro.evaluate(dro.sup_expectation(cp.pos(demand - 140))).value, 2)
    5.0
    """

    _equal = True


class CovarianceBound(_TwoMoments):
    """Every distribution with this mean whose variance is at most ``q' cov q`` in every direction q.

    Piecewise-affine losses are exact on any convex support (Chen, Sim and Xu, "Distributionally Robust
    Optimization with Infinitely Constrained Ambiguity Sets", Proposition 3).

    Parameters
    ----------
    mean : scalar, vector or matrix
    cov : positive semidefinite matrix
        The variance, for a scalar. It may be singular. A matrix's entries are taken row after row.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.CovarianceBound([10, 20], [[9, 0], [0, 16]]))
    >>> round(dro.evaluate(dro.sup_cvar(cp.sum(demand), tail=0.2)).value, 2)
    40.0
    """

    _equal = False
