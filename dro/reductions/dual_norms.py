"""The dual norm of a slope: the most that a move of length 1 can gain."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dro._typing import Array
from dro.duality.standardized import StandardizedSet
from dro.facts.cells.transport import Transport
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, soc
from dro.solving.program import Program, Solution

# From a solution and a multiplier to moves (K, N), in units of the radius.
MoveReader = Callable[[Solution, float], Array]


def dual_exponent(norm: float) -> float:
    return {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}[norm]


def steepest_move(slope: Array, norm: float) -> Array:
    """A vector of norm 1 on which ``slope`` reaches its dual norm; 0 if the slope is."""
    if norm == 2:
        return slope / (np.linalg.norm(slope) or 1.0)
    return np.sign(slope) * (np.eye(1, len(slope), int(np.argmax(np.abs(slope))))[0] if norm == 1 else 1)


def steps_of(standardized: StandardizedSet, ball: Transport) -> Array:
    """(k, r): the standard displacement of a radius along each axis of the ball's distance.

    The moves within the radius are ``m @ steps`` for ``|m| <= 1`` in the ball's norm, so a slope a gains the dual norm
    of ``steps @ a``. That allows for a metric and for held coordinates, but flips come on top. A box that holds the
    samples in place along an axis leaves no step.
    """
    is_free = np.ones(ball.samples.shape[1], dtype=bool)
    for hint in (fact.hint() for fact in standardized.supports):
        if hint.lower is not None and hint.upper is not None:
            is_free &= (hint.lower != hint.upper) | (ball.samples != hint.lower).any(axis=0)
    is_free |= not is_free[~ball.distance.held].any()
    return ball.radius * ball.distance.axes @ (standardized.frame.inverse.T * is_free[:, None])


def above_norms(program: Program, bounds: Affine, vectors: Affine, norm: float) -> MoveReader:
    """Put each of ``bounds`` above the dual norm of its block of ``vectors``. The moves are their multipliers."""
    count, size = len(bounds), len(vectors) // len(bounds)
    if norm == 2:
        key = program.constrain(soc(1 + size), Affine.interleave([bounds, vectors], count))
        return lambda solution, weight: solution.multipliers(key).reshape(count, -1)[:, 1:] / -weight
    if norm == np.inf:
        sizes = program.variable(len(vectors))
        program.constrain(NONNEG, bounds - sizes.mapped(np.ones(size), count))
    else:
        sizes = bounds[np.arange(count).repeat(size)]
    key = program.constrain(NONNEG, Affine.stack([sizes - vectors, sizes + vectors]))
    return lambda solution, weight: np.subtract(*solution.multipliers(key).reshape(2, count, -1)) / weight
