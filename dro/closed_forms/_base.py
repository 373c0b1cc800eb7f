"""The interface that every bound on an expected shortfall shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dro._typing import Array
from dro.closed_forms._arrays import blockwise, common_shape, divide
from dro.closed_forms._checks import number, require, trailing

Kernel = Callable[..., Any]


class Atoms(NamedTuple):
    """Discrete distributions, one for each problem.

    Attributes
    ----------
    atoms : ndarray
        Shape (..., k) for a scalar variable, and (..., k, n) for a vector. A family always returns the
        same k, so some atoms may have probability 0.
    probabilities : ndarray
        Shape (..., k).

    Examples
    --------
    >>> dro.closed_forms.ScarfBound(100, 30).worst_case(140)
    Atoms(atoms=array([ 90., 190.]), probabilities=array([0.9, 0.1]))
    """

    atoms: Array
    probabilities: Array


class Order(NamedTuple):
    """An optimal order for each problem.

    Attributes
    ----------
    quantity : ndarray
        How much to order.
    cost : ndarray
        The worst-case cost of that order.

    Examples
    --------
    >>> quantity, cost = dro.closed_forms.ScarfBound(100, 30).order([0.5, 0.8])
    >>> quantity, cost
    (array([100. , 122.5]), array([65., 32.]))
    """

    quantity: Array
    cost: Array


class ShortfallBound:
    """An upper bound on E(X - q)+ over a family of distributions of X, and what follows from it.

    This is the common base of the bounds, and is not built directly. The moments and the arguments of every
    method broadcast against each other; a single problem gives NumPy scalars.

    Examples
    --------
    >>> bound = dro.closed_forms.ScarfBound(mean=100, std=[30, 75])
    >>> bound.shortfall(140)
    array([ 5. , 22.5])
    >>> bound.cvar(tail=0.2)
    array([160., 250.])
    """

    # A family's kernels take their own arguments and then `_parameters`: `_shortfall(q, ...)`, and
    # `_order(ratio, tail, ...)` with ratio + tail = 1 and both positive. Passing both keeps the digits of
    # whichever is tiny. The last `_core` axes of the parameters belong to one problem.
    _shortfall: Kernel
    _order: Kernel
    _parameters: tuple[Array, ...]
    _mean: Array
    _core = 0
    _nonnegative = True

    def shortfall(self, q: ArrayLike) -> Array:
        """Bound the expected shortfall E(X - q)+.

        Parameters
        ----------
        q : array_like
            The order, of any sign.

        Returns
        -------
        ndarray
            A bound for each problem.
        """
        return self._apply(self._shortfall, number("q", q))

    def order(self, ratio: ArrayLike) -> Order:
        """Minimise `shortfall(q) + (1 - ratio) * q` over q.

        A newsvendor has `ratio = underage / (underage + overage)`, and its worst-case cost is
        `(underage + overage) * cost - overage * mean`.

        Parameters
        ----------
        ratio : array_like
            The critical ratio, in [0, 1]. The ends give limits: unless X is constant, the quantity is
            `inf` at 1; at 0 it is 0 for a non-negative X, and otherwise `-inf`.

        Returns
        -------
        Order
            Where several orders tie, one of them.
        """
        ratio = number("ratio", ratio)
        require((ratio >= 0) & (ratio <= 1), "ratio must lie in [0, 1], but it is {}.", ratio)
        return self._best_order(ratio, 1 - ratio)

    def cvar(self, tail: ArrayLike = 0.05) -> Array:
        """Bound the mean of the largest `tail` share of outcomes, min over q of q + shortfall(q) / tail.

        Parameters
        ----------
        tail : array_like
            In (0, 1].

        Returns
        -------
        ndarray
            A bound for each problem.
        """
        tail = number("tail", tail)
        require((tail > 0) & (tail <= 1), "tail must lie in (0, 1], but it is {}.", tail)
        return self._best_order(1 - tail, tail).cost / tail

    def two_piece(self, slopes: ArrayLike, intercepts: ArrayLike) -> Array:
        """Bound E max(a1 X + b1, a2 X + b2).

        With a1 < a2 the loss is a1 X + b1 + (a2 - a1) (X - q)+, whose kink is q = (b1 - b2) / (a2 - a1).
        Its worst case is that of the shortfall at q.

        Parameters
        ----------
        slopes, intercepts : array_like
            Shape (..., 2): (a1, a2) and (b1, b2), in either order and of any sign.

        Returns
        -------
        ndarray
            A bound for each problem.
        """
        a, b = number("slopes", slopes), number("intercepts", intercepts)
        trailing("slopes", a, 2)
        trailing("intercepts", b, 2)
        common_shape(a.shape[:-1], b.shape[:-1], self._mean.shape)
        rise, drop = a[..., 1] - a[..., 0], b[..., 0] - b[..., 1]
        with np.errstate(all="ignore"):
            kink = divide(drop * np.sign(rise), abs(rise))
        first_is_lower = np.where(rise == 0, drop > 0, rise > 0)
        lower = np.where(
            first_is_lower, a[..., 0] * self._mean + b[..., 0], a[..., 1] * self._mean + b[..., 1]
        )
        return lower + abs(rise) * self._apply(self._shortfall, kink)

    def _apply(self, kernel: Kernel, *arguments: Array) -> Any:
        padded = (argument[(..., *[None] * self._core)] for argument in arguments)
        return blockwise(kernel, *padded, *self._parameters, core=self._core)

    def _best_order(self, ratio: Array, tail: Array) -> Order:
        inside = (ratio > 0) & (tail > 0)
        if inside.all():
            return Order(*self._apply(self._order, ratio, tail))
        quantity, cost = self._apply(self._order, np.where(inside, ratio, 0.5), np.where(inside, tail, 0.5))
        varies = self._apply(self._shortfall, self._mean) > 0
        least = 0.0 if self._nonnegative else np.where(varies, -np.inf, self._mean)
        limit = np.where(tail > 0, least, np.where(varies, np.inf, self._mean))
        return Order(np.where(inside, quantity, limit)[()], np.where(inside, cost, tail * self._mean)[()])


class TightBound(ShortfallBound):
    """A `ShortfallBound` that is the supremum itself, with a distribution that attains it.

    Examples
    --------
    >>> bound = dro.closed_forms.ScarfBound(100, 30)
    >>> atoms, probabilities = bound.worst_case(140)
    >>> round(float(probabilities @ np.maximum(atoms - 140, 0)), 6), float(bound.shortfall(140))
    (5.0, 5.0)
    """

    _worst_case: Kernel

    def worst_case(self, q: ArrayLike) -> Atoms:
        """Find a distribution with the given moments whose expected shortfall is `shortfall(q)`.

        Parameters
        ----------
        q : array_like
            The order, of any sign.

        Returns
        -------
        Atoms
        """
        return Atoms(*self._apply(self._worst_case, number("q", q)))
