"""Scarf's bound, and the two-point building blocks that the other variance bounds reuse."""

import numpy as np
from numpy.typing import ArrayLike

from dro._typing import Array
from dro.closed_forms._arrays import choose, columns, common_shape, divide, positive
from dro.closed_forms._base import TightBound
from dro.closed_forms._checks import feasible, numbers, possible_std

TINY = np.finfo(float).tiny
# Numbers between this and its reciprocal have squares that keep all their digits.
SAFE_TO_SQUARE = 1e150


def spread(q: Array, mean: Array, std: Array) -> tuple[Array, Array]:
    """Return how far the atoms q -/+ hypot(q - mean, std) lie below and above the mean.

    The product of the two distances is the variance, which gives the shorter without cancellation.
    """
    excess = q - mean
    radius = np.sqrt(excess * excess + std * std)
    # hypot is several times slower, and is needed only when the squares leave the range of floats.
    if not ((radius > 1 / SAFE_TO_SQUARE) & (radius < SAFE_TO_SQUARE)).all():
        radius = np.hypot(excess, std)
    short = std * (std / (radius + abs(excess) + TINY))
    return short + 2 * positive(-excess), short + 2 * positive(excess)


def weigh(below: Array, above: Array) -> tuple[Array, Array]:
    """Return the probabilities of two atoms that lie these distances below and above their mean."""
    width = below + above
    return choose(width > 0, above / width, 1.0), divide(below, width)


def line_shortfall(q: Array, mean: Array, std: Array) -> Array:
    return spread(q, mean, std)[0] / 2


def line_worst_case(q: Array, mean: Array, std: Array) -> tuple[Array, Array]:
    below, above = spread(q, mean, std)
    below, above = below * (std > 0), above * (std > 0)
    return columns(mean - below, mean + above), columns(*weigh(below, above))


def line_order(ratio: Array, tail: Array, mean: Array, std: Array) -> tuple[Array, Array]:
    root = np.sqrt(ratio * tail)
    return mean + std * (ratio - tail) / (2 * root), tail * mean + std * root


def half_line_shortfall(q: Array, mean: Array, std: Array) -> Array:
    below = spread(q, mean, std)[0]
    linear = mean - choose(q > 0, q / (1 + np.square(divide(std, mean))), q)
    return choose(below > mean, linear, below / 2)


def half_line_worst_case(q: Array, mean: Array, std: Array) -> tuple[Array, Array]:
    below, above = spread(q, mean, std)
    varies = (std > 0) & (mean > 0)
    above = choose(below > mean, std * divide(std, mean), above) * varies
    below = np.minimum(below, mean) * varies
    return columns(mean - below, mean + above), columns(*weigh(below, above))


def half_line_order(ratio: Array, tail: Array, mean: Array, std: Array) -> tuple[Array, Array]:
    quantity, cost = line_order(ratio, tail, mean, std)
    stocked = np.sqrt(ratio) * mean > np.sqrt(tail) * std
    return choose(stocked, quantity, 0.0), choose(stocked, cost, mean)


class ScarfBound(TightBound):
    """The worst case for a variable with a given mean and standard deviation.

    On the full line, sup E(X - q)+ = (hypot(q - mean, std) - (q - mean)) / 2, attained on the two atoms
    q -/+ hypot(q - mean, std). On the half line the same holds while the lower atom is non-negative. For
    smaller q the atoms stay at 0 and mean + std^2 / mean.

    Parameters
    ----------
    mean, std : array_like
        The mean and standard deviation of X.
    nonnegative : bool, default True
        Whether X >= 0.

    References
    ----------
    Scarf, "A Min-Max Solution of an Inventory Problem".

    Examples
    --------
    >>> float(dro.closed_forms.ScarfBound(100, 30).shortfall(140))
    5.0
    """

    def __init__(self, mean: ArrayLike, std: ArrayLike, *, nonnegative: bool = True) -> None:
        mean, std = numbers(mean=mean, std=std)
        common_shape(mean.shape, std.shape)
        feasible(*possible_std(mean, std, nonnegative))
        self._parameters, self._mean, self._nonnegative = (mean, std), mean, nonnegative
        self._shortfall = half_line_shortfall if nonnegative else line_shortfall
        self._order = half_line_order if nonnegative else line_order
        self._worst_case = half_line_worst_case if nonnegative else line_worst_case
