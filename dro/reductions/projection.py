"""One affine function of the outcome inside two pieces, under a mean and a covariance: a second-order cone.

By Popescu, "Robust Mean-Covariance Solutions for Stochastic Optimization", every law on the line with the
projected mean and variance is the projection of a member. So the term is Scarf's bound in one dimension.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.duality.counterpart import Counterpart
from dro.duality.dual import Dual
from dro.duality.payoffs import Piecewise
from dro.duality.standardized import StandardizedSet
from dro.facts.coordinates import StandardAtoms
from dro.reductions.base import Structure
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, soc
from dro.solving.program import Program, Solution

# No atom is given less probability than this, so that it stays at a finite distance.
LEAST_PROBABILITY = 1e-12
# A cone's multiplier lies on its edge, but an interior-point solver stops up to this far inside.
SHORT_OF_UNIT = 1e-7
# A smaller cone than this costs the solver too little to be worth factoring.
LEAST_TRIANGLE = 30


def rule(structure: Structure) -> Iterator[Counterpart]:
    """It is exact if the set says no more. Otherwise it is safe, and is kept if its worst case is a member."""
    standardized, payoff = structure.set, structure.payoff
    if not (standardized.has_mean and standardized.covariance is not None and standardized.cell_fact is None):
        return
    if not (isinstance(payoff, Piecewise) and payoff.convex and standardized.is_conic):
        return
    loss, side = payoff.loss, 1 + standardized.frame.rank
    if len(loss.owner) > 3 or loss.links.shape[1] > 1:
        return
    rows = Affine(loss.coefficients)
    mean, hinge = rows[[len(rows) - side]], rows[:side] * 0.0
    if len(loss.owner) == 3:  # max(f, g) = (f + g) / 2 + |f - g| / 2
        weight = float(loss.links[2, 0]) / 2
        mean, hinge = (
            mean + (rows[[0]] + rows[[side]]) * weight,
            (rows[:side] - rows[side : 2 * side]) * weight,
        )
    yield Projection(standardized, mean, Affine(hinge.matrix), exact=not standardized.binding)


@dataclass(frozen=True, eq=False)
class Projection(Counterpart):
    """``sup E (m + |b + a' u|) = m + |(b, a)|`` when ``E u = 0`` and ``E u u' <= I``.

    ``mean`` is m and ``hinge`` is (b, a), both affine in the columns. Any part that is linear in u averages to 0.
    """

    set: StandardizedSet
    mean: Affine
    hinge: Affine
    exact: bool = True

    def add(self, program: Program, epigraph: Affine) -> Dual:
        spread, (turn, entries) = program.variable(), _shortened(self.hinge)
        cone = program.constrain(
            soc(1 + len(entries)) if len(entries) else NONNEG, Affine.stack([spread, entries])
        )
        key = program.constrain(NONNEG, epigraph - self.mean - spread)

        def realise(solution: Solution, weight: float) -> Iterator[StandardAtoms]:
            yield two_sided(self.set, turn @ solution.multipliers(cone)[1:] / -weight)

        return Dual(key, realise)

    def proves(self, solution: Solution, dual: Dual) -> bool:
        return self.exact or all(map(self.set.contains, dual.candidates(solution)))

    def worst_case(self, point: Array) -> tuple[float, StandardAtoms]:
        hinge = self.hinge.value(point)
        length = float(np.linalg.norm(hinge))
        return float(self.mean.value(point)[0]) + length, two_sided(self.set, hinge / (length or 1.0))


def _shortened(vector: Affine) -> tuple[Any, Affine]:
    """``turn`` with orthonormal columns, and ``entries`` with ``vector = turn @ entries``, which have the same length.

    Rows of zeros are dropped. A dense block becomes a triangle, which halves the solver's work.
    """
    matrix = vector.matrix
    used, columns = np.flatnonzero(np.diff(matrix.indptr)), np.unique(matrix.indices)
    turn = sp.csr_array((np.ones(len(used)), (used, np.arange(len(used)))), (len(vector), len(used)))
    side = min(len(used), len(columns))
    if side < LEAST_TRIANGLE or matrix.nnz < 1.2 * side * (len(columns) - side / 2):
        return turn, vector[used]
    orthogonal, triangle = np.linalg.qr(matrix[used][:, columns].toarray())
    rows, places = np.nonzero(triangle)
    return turn @ orthogonal, Affine.from_entries(
        rows, columns[places], triangle[rows, places], (side, vector.width)
    )


def two_sided(standardized: StandardizedSet, direction: Array) -> StandardAtoms:
    """A law with the set's two moments, on whose two sides a sign s has ``E s [1, u] = direction``.

    That takes ``|direction| <= 1``. The sides have the probabilities ``(1 +- direction[0]) / 2``.
    """
    length = float(np.linalg.norm(direction))
    direction = direction / length if length > 1 - SHORT_OF_UNIT else direction
    upper = float(np.clip((1 + direction[0]) / 2, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
    shares, moment = np.array([upper, 1 - upper]), direction[1:] / 2
    moment = moment / max(1.0, float(np.linalg.norm(moment)) / np.sqrt(shares.prod()))
    law = StandardAtoms(np.outer([1, -1] / shares, moment), shares)
    return with_unit_covariance(law) if standardized.covariance and standardized.covariance.equal else law


def with_unit_covariance(law: StandardAtoms) -> StandardAtoms:
    """Two atoms on a line through 0, with the likelier spread over a simplex so that ``E u u' = I``.

    The spread is across the line, and along it only by what the variance there falls short of 1.
    """
    likelier, rank = int(np.argmax(law.probabilities)), law.points.shape[1]
    share, atom = law.probabilities[likelier], law.points[likelier]
    length = float(np.linalg.norm(atom))
    axis, variance = atom / (length or 1.0), float(law.probabilities @ np.sum(law.points**2, axis=1))
    if rank == 1 and variance > 1 - 1e-9:
        return law
    corners = _simplex(rank)
    corners = corners - np.outer(corners @ axis, axis) * (1 - np.sqrt(max(1 - variance, 0)))
    points = np.vstack([law.points[1 - likelier], atom + corners / np.sqrt(share)])
    return StandardAtoms(points, np.append(1 - share, np.full(rank + 1, share / (rank + 1))))


def _simplex(rank: int) -> Array:
    """(r + 1, r) equally likely points with mean 0 and covariance I."""
    root = np.sqrt(rank + 1)
    return np.vstack([root * np.eye(rank) - (root + 1) / rank, np.ones(rank)])
