"""Bounds on the second and fourth moments of independent coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from dro import inputs
from dro._typing import Array
from dro.errors import UnsupportedModelError
from dro.facts.base import Fact
from dro.facts.expectations.moments import MeanIs, SecondMoment
from dro.facts.families.quartic import FourthMoments
from dro.sets._spread import fit_spread
from dro.sets.base import AmbiguitySet

# A fitted set is widened by this share more than is proven, so that rounding cannot leave the data outside.
MARGIN = 1e-6


class FourthMoment(AmbiguitySet):
    """The distributions whose second and fourth moments are at most those of independent coordinates.

    With ``d = z - mean``, ``s = std`` and ``m = fourth_moment``, a member has ``E d = 0`` and, for every q,

        E (q' d)^2 <= sum_n q_n^2 s_n^2,
        E (q' d)^4 <= sum_n q_n^4 m_n + 3 sum_{n != l} q_n^2 q_l^2 s_n^2 s_l^2.

    Piecewise-affine losses are solved by greedy improvement (Chen, Sim and Xu, "Distributionally Robust
    Optimization with Infinitely Constrained Ambiguity Sets", section 4). One dimension is exact at once.

    Parameters
    ----------
    mean : scalar or vector
    std : scalar or vector
        Upper bounds on the standard deviations.
    fourth_moment : scalar or vector
        Upper bounds on ``E (z - mean)^4``. This is not the kurtosis: a normal law has ``3 * std**4``.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.FourthMoment(100, 20, 3 * 20**4) & dro.Box(lower=0))
    >>> round(dro.evaluate(dro.sup_expectation(cp.pos(demand - 140))).value, 2)
    0.79
    """

    mean: Array
    std: Array
    fourth_moment: Array
    _axes = {"mean": (0,), "std": (0,), "fourth_moment": (0,)}

    def __init__(self, mean: Any, std: Any, fourth_moment: Any) -> None:
        values, labels = inputs.vector(mean, "mean")
        stds, labels = inputs.vector_like(std, "std", values.shape, labels)
        fourth, labels = inputs.vector_like(fourth_moment, "fourth_moment", values.shape, labels)
        inputs.require_nonnegative(stds, "std", labels)
        inputs.require_nonnegative(fourth, "fourth_moment", labels)
        self._store(mean=values, std=stds, fourth_moment=fourth, shape=values.shape, labels=labels)

    @classmethod
    def from_samples(cls, data: Any) -> Self:
        """The set with the columns' moments, widened about the mean until it is shown to hold ``data``.

        One column needs no widening. Several do, since no sample is exactly independent; for columns that
        are clearly correlated, `CovarianceBound` is tighter.

        Parameters
        ----------
        data : table
            A row per observation; a vector for a scalar. A DataFrame's columns name the coordinates.

        Returns
        -------
        FourthMoment
        """
        table, shape, labels = inputs.samples(data)
        mean, std, correlation, _ = fit_spread(table)
        standard = (table - mean) / np.where(std > 0, std, 1)
        kurtosis, widening = np.mean(standard**4, axis=0), np.sqrt(np.linalg.eigvalsh(correlation)[-1])
        if np.count_nonzero(std) > 1:
            family = FourthMoments(mean, np.diag(std**2), kurtosis)
            widening = max(
                widening,
                (1 + MARGIN) * family.proven_ratio(standard[:, std > 0] / len(table) ** 0.25) ** 0.25,
            )
        if not np.isfinite(widening):
            raise UnsupportedModelError(
                f"data has shape {table.shape}, too large to fit fourth moments to. Use fewer rows or columns."
            )
        moments = mean, widening * std, kurtosis * (widening * std) ** 4
        return cls(*(inputs.labelled(values, shape, labels) for values in moments))._seen(table)

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        mean, fourth = self.mean.ravel(), self.fourth_moment.ravel()
        variances = np.where(fourth > 0, self.std.ravel() ** 2, 0)
        yield MeanIs(mean)
        yield from SecondMoment(mean, np.diag(variances)).with_null_space()
        if variances.any():
            yield FourthMoments(mean, np.diag(variances), fourth / np.where(variances > 0, variances, 1) ** 2)
