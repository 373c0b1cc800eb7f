"""Small convex programs solved in 150 digits, which no range of magnitudes in the tests can disturb."""

import decimal
from decimal import Decimal

import numpy as np

DIGITS = decimal.Context(prec=150)
# The search stays in a box of this size, so an optimum anywhere near its sides is no optimum.
VAST = Decimal(10) ** 45
# A row holds to this share of its terms.
ACCURACY = Decimal(10) ** -18


def exact(values):
    """The same numbers as decimals."""
    return np.vectorize(Decimal, otypes=[object])(np.asarray(values, dtype=float))


def minimum(cost, rows, size):
    """The least of a convex function of ``size`` decisions, and its minimiser, where the others are at most 0.

    A function takes ``[1, x]`` and returns its tangent there, over ``[1, x]``. This is Kelley's cutting-plane
    method, with one step of the dual simplex method for each cut. The last column is the level of the cost.
    """
    inverse = -exact(np.eye(size + 1))  # of the basis, whose rows say ``x >= -VAST``
    limits = np.array([VAST] * size + [VAST**2])
    # Tiny costs on the decisions break ties, and so prevent cycles.
    prices = np.array([Decimal(10) ** -80 / (3 + j) for j in range(size)] + [Decimal(1)])
    walls = [np.array([-VAST, *row, 0]) for row in exact(np.vstack([np.eye(size), -np.eye(size)]))]
    for _ in range(5000):
        point = np.append(Decimal(1), inverse @ limits)
        cuts = (np.append(f(point[:-1]), -int(f is cost)) for f in (*rows, cost))
        cut = next((c for each in (walls, cuts) for c in each if _is_broken(c, point)), None)
        if cut is None:
            return (-np.inf, None) if point[-1] < -VAST / 10**15 else (float(point[-1]), point[:-1])
        shares, multipliers = cut[1:] @ inverse, -prices @ inverse
        noise = np.abs(cut[1:]) @ np.abs(inverse) * Decimal(10) ** -100
        if not len(movable := np.flatnonzero(shares > noise)):
            return np.inf, None
        leaving = min(movable, key=lambda j: multipliers[j] / shares[j])
        column = inverse[:, leaving] / shares[leaving]
        inverse = inverse - np.outer(column, shares)
        inverse[:, leaving], limits[leaving] = column, -cut[0]
    raise AssertionError("The cuts did not converge.")


def _is_broken(cut, point):
    return cut @ point > ACCURACY * (np.abs(cut) @ np.abs(point)) + Decimal(10) ** -50
