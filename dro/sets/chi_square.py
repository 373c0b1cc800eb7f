"""A chi-square ball."""

from __future__ import annotations

import numpy as np

from dro._typing import Array
from dro.facts.cells.reweighting import Divergence, MassReader
from dro.sets.around_samples import DivergenceBall
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, soc
from dro.solving.program import Program


class Pearson(Divergence):
    def distance(self, probabilities: Array, weights: Array) -> float:
        return float(np.sum((probabilities - weights) ** 2 / weights))

    def constrain(self, program: Program, probabilities: Affine, weights: Array, rough: bool) -> None:
        moves = (probabilities - weights) * (1 / np.sqrt(weights))
        program.constrain(soc(1 + len(weights)), Affine.stack([Affine.of(np.sqrt(self.radius)), moves]))

    def add_dual(self, program: Program, losses: Affine, weights: Array) -> tuple[Affine, MassReader]:
        """The least ``mean + sqrt(radius) * standard deviation`` of values ``level + excess`` above the losses."""
        level, spread, excess = program.variable(), program.variable(), program.variable(len(weights))
        program.constrain(soc(1 + len(weights)), Affine.stack([spread, excess * np.sqrt(weights)]))
        key = program.constrain(NONNEG, level + excess - losses)
        bound = level + excess.mapped(weights) + spread * np.sqrt(self.radius)
        return bound, lambda solution: solution.multipliers(key)

    def tilted(self, gaps: Array, weights: Array) -> Array:
        return weights * np.maximum(1 + gaps, 0)


class ChiSquare(DivergenceBall):
    """Every distribution p on the samples with ``sum (p - w)^2 / w <= radius`` (Pearson's divergence).

    It takes any loss that is convex in the decisions at each sample. While no probability reaches 0, the
    worst case is the loss's mean plus ``sqrt(radius)`` standard deviations.

    Parameters
    ----------
    samples : table
        A row per observation; a vector for a scalar.
    radius : float
        0 gives the sample average.
    weights : vector, optional
        The samples' relative weights w. They are equal by default.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.ChiSquare([90, 110], radius=0.25))
    >>> round(dro.evaluate(dro.sup_expectation(demand)).value, 2)
    105.0
    """

    _divergence = Pearson
