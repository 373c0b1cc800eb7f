"""A Wasserstein ball of order 1, 2 or infinity."""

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
    Kuhn, "Data-Driven Distributionally Robust Optimization Using the Wasserstein Metric"). Orders 2 and
    infinity take quadratic losses too, with ``norm=2``. Only order infinity implies a support: the outcomes within
    the radius of some sample. A radius of 0 is the samples' own distribution.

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
    order : {1, 2, inf}
        How the distances are averaged: by their mean, their root mean square, or the largest.

    Examples
    --------
    The sample average is 5, and moving mass adds the radius times the loss's slope.

    >>> demand = dro.RandomVariable(dro.Wasserstein([90, 110], radius=2) & dro.Box(lower=0))
    >>> round(dro.evaluate(dro.sup_expectation(cp.pos(demand - 100))).value, 2)
    7.0

    In order infinity, no sample moves further than the radius.

    >>> demand = dro.RandomVariable(dro.Wasserstein([90, 110], radius=2, order=np.inf))
    >>> round(dro.evaluate(dro.sup_expectation(cp.pos(demand - 100))).value, 2)
    6.0
    """

    norm: float
    order: float

    def __init__(
        self, samples: Any, radius: float, norm: float | str = 2, weights: Any = None, order: float | str = 1
    ) -> None:
        for name, value in (("norm", norm), ("order", order)):
            if np.ndim(value) or value not in (1, 2, np.inf, "inf"):
                raise InputError(f"{name} must be 1, 2 or np.inf, but is {value!r}.")
        super().__init__(samples, radius, weights)
        self._store(norm=float(norm), order=float(order))

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        if self.radius > 0:
            yield Transport(self.samples, self.weights, self.radius, self.norm, self.order)
        else:
            yield Reweighting(self.samples, self.weights, (HalfDistance(0.0),))
        yield Witness(self.samples, self.weights, are_cells=True)
