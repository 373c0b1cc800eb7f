"""Maxima of two rows with the kink rounded off, which is how smooth atoms enter a network."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy.special import expit

from dro._typing import Array


class Curve(IntEnum):
    """A rising convex function g, which takes the place of ``pos``."""

    KINK = 0  # pos(t) itself
    LOGISTIC = 1  # log(1 + exp(t))
    HUBER = 2  # pos(t)^2 / 2 up to 1, and then t - 1 / 2
    SQUARE = 3  # pos(t)^2. It is not Lipschitz, and its node's first row is never random.


@dataclass(frozen=True, eq=False)
class Softness:
    """A node with the rows a and b is ``a + w g((b - a) / w)``, for its entry of ``curves`` and of ``widths``.

    Like a maximum, it moves with a number that is added to both rows, and scales with the rows and w together.
    """

    curves: Array
    widths: Array

    def scaled(self, factors: Array | float) -> "Softness":
        return replace(self, widths=self.widths * factors)

    @property
    def has_square(self) -> bool:
        return bool((self.curves == Curve.SQUARE).any())

    def values(self, nodes: Array, first: Array, second: Array) -> Array:
        """Some soft nodes, given their rows (m, n) at n outcomes."""
        curves, widths = self.curves[nodes, None], self.widths[nodes, None]
        steps = (second - first) / widths
        inner = np.clip(steps, 0, np.where(curves == Curve.HUBER, 1, np.inf))
        curved = np.where(curves == Curve.HUBER, inner * (steps - inner / 2), inner**2)
        return first + widths * np.where(curves == Curve.LOGISTIC, np.logaddexp(0, steps), curved)

    def rates(self, nodes: Array, first: Array, second: Array) -> Array:
        """The derivative of `values` in the second row."""
        curves, steps = self.curves[nodes, None], (second - first) / self.widths[nodes, None]
        curved = np.where(curves == Curve.HUBER, np.clip(steps, 0, 1), 2 * np.maximum(steps, 0))
        return np.where(curves == Curve.LOGISTIC, expit(steps), curved)
