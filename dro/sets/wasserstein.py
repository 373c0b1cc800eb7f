"""A type-1 Wasserstein ball."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from dro.errors import InputError
from dro.facts.base import Fact, Witness
from dro.facts.cells.reweighting import Reweighting
from dro.facts.cells.transport import Transport
from dro.sets.around_samples import AroundSamples
from dro.sets.total_variation import HalfDistance


class Wasserstein(AroundSamples):
    """Every distribution that the samples' mass can be moved to at an average distance of at most ``radius``.

    Piecewise-affine losses are exact on any convex support, and with moment bounds (Mohajerin Esfahani and
    Kuhn, "Data-Driven Distributionally Robust Optimization Using the Wasserstein Metric"). The ball
    implies no support. A radius of 0 is the samples' own distribution.

    Parameters
    ----------
    samples : table
        A row per observation; a vector for a scalar.
    radius : float
        In the data's units.
    norm : {1, 2, inf}
        The distance between outcomes.
    weights : vector, optional
        The samples' relative weights. They are equal by default.

    Examples
    --------
    The sample average is 5, and moving mass adds the radius times the loss's slope.

    >>> demand = dro.RandomVariable(dro.Wasserstein([90, 110], radius=2) & dro.Box(lower=0))
    >>> round(dro.evaluate(dro.sup_expectation(cp.pos(demand - 100))).value, 2)
    7.0
    """

    norm: float

    def __init__(self, samples: Any, radius: float, norm: float | str = 2, weights: Any = None) -> None:
        if np.ndim(norm) or norm not in (1, 2, np.inf, "inf"):
            raise InputError(f"norm must be 1, 2 or np.inf, but is {norm!r}.")
        super().__init__(samples, radius, weights)
        self._store(norm=float(norm))

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        if self.radius > 0:
            yield Transport(self.samples, self.weights, self.radius, self.norm)
        else:
            yield Reweighting(self.samples, self.weights, (HalfDistance(0.0),))
        yield Witness(self.samples, self.weights)
