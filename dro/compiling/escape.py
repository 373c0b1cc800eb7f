"""What happens far out along one coordinate: a worst case that is infinite, or a cost with no lower bound.

A slope below a solver's tolerance counts as 0 there. These tests have no scale: they compare slopes with slopes.
"""

from __future__ import annotations

import numpy as np

from dro._typing import Array
from dro.compiling.model import WorstCaseTerm
from dro.compiling.standard_loss import intercepts_of, propagate
from dro.compiling.standard_model import StandardModel
from dro.duality.standardized import StandardizedSet
from dro.inputs import MAX_DIMENSION
from dro.losses import Loss
from dro.solving.cones import NONNEG
from dro.tolerances import LAST_DIGITS, MEMBER_TOLERANCE


def is_infinite(term: WorstCaseTerm) -> bool:
    """Whether the loss grows, at every decision, along a coordinate that only a mean or nothing holds back.

    With no mean, any rise along an open side is unlimited. With one, a little mass may still go far: that pays if
    the loss is curved upwards, or if both sides are open and its slopes towards the two add up to more than 0.
    """
    known = term.set
    if len(known.supports) + len(known.means) < len(known.facts) or term.measure.is_event:
        return False
    if not ((sides := _open_sides(known)).any() and term.is_readable and term.is_exact):
        return False
    loss, size = term.network, term.network.dimension
    is_used = sides.all(axis=0) if known.has_mean and loss.quadratic is None else sides.any(axis=0)
    for j in np.flatnonzero(is_used) if loss.is_convex else ():
        table = (
            loss.coefficients[1 + j :: 1 + size]
            if loss.quadratic is None
            else loss.quadratic[j * (size + 1) :: size**2]
        )
        if table.indices.any():  # the decisions may flatten it
            continue
        own = table[:, [0]].toarray()
        if loss.quadratic is not None:
            growth, terms = _rates(loss, own)
        elif known.has_mean:
            own[-1] = 0  # the affine part cancels exactly
            growth, terms = (part.sum() for part in _rates(loss, own * [-1, 1]))
        else:
            growth, terms = _rates(loss, own * np.array([-1, 1])[sides[:, j]])
        if np.any(growth > LAST_DIGITS * terms):
            return True
    return False


def has_descent_ray(model: StandardModel) -> bool:
    """Whether the cost falls without end along a column that no constraint holds, from any feasible decision."""
    is_open = ~model.slopes & np.where(model.cost > 0, model.lower == -np.inf, model.upper == np.inf)
    is_open[model.stand_ins] = False
    if not (is_open := is_open & (model.cost != 0)).any():
        return False
    signs, is_held = -np.sign(model.cost), np.zeros(len(is_open), dtype=bool)
    signs[model.stand_ins] = 1
    for block in model.decisions.rows:
        _, columns, values = block.affine.entries()
        is_held[columns[(values * signs[columns] < 0) | (block.cone != NONNEG)]] = True
    for features in model.decisions.features:  # a term may be part of another's loss
        is_held[np.intersect1d(features.indices, model.stand_ins)] = True
    if not len(columns := np.flatnonzero(is_open & ~is_held)):
        return False
    slopes, terms = -np.abs(model.cost[columns]), np.abs(model.cost[columns])
    for index, (loss, column) in enumerate(zip(model.losses, model.stand_ins, strict=True)):
        if loss is None or model.decisions.model.terms[index].measure.is_event:
            slopes[np.isin(columns, model.decisions.features[index].indices)] = np.inf
            continue
        rates, sizes = _rates(loss, intercepts_of(loss)[:, columns].toarray() * signs[columns])
        slopes += np.where(rates > 0, np.inf, 0) if is_held[column] else model.cost[column] * rates.clip(0)
        terms += abs(model.cost[column]) * sizes
    return bool((slopes < -LAST_DIGITS * terms).any())


def _rates(loss: Loss, own: Array) -> tuple[Array, Array]:
    """The loss's growth in k directions, and the size of its terms, from that of the rows' own parts (R, k)."""
    return propagate(loss, own)[0][-1], propagate(loss, np.abs(own))[0][-1]


def _open_sides(known: StandardizedSet) -> Array:
    """(2, N): whether each coordinate by itself can fall, and rise, without end; and leave any mean as it is."""
    sides = np.zeros((2, len(known.frame.centre)), dtype=bool)
    if known.frame.rank > MAX_DIMENSION or not all(fact.polyhedral for fact in known.supports):
        return sides
    moves = known.frame.basis != 0
    rows, columns = (moves & (moves.sum(axis=0) == 1) & (moves.sum(axis=1, keepdims=True) == 1)).nonzero()
    faces = known.region.faces[:, 1 + columns] * np.sign(known.frame.basis[rows, columns])
    sides[:, rows] = (faces <= 0).all(axis=0), (faces >= 0).all(axis=0)
    if known.has_mean:
        sides[:, rows] &= ~faces[known.region.faces[:, 0] <= MEMBER_TOLERANCE].any(axis=0)
    return sides
