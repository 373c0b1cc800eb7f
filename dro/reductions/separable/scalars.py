"""A sum over single coordinates, each with a known mean and a bound on its variance: Scarf's bound for each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dro._typing import Array
from dro.duality.counterpart import Counterpart
from dro.duality.dual import Dual
from dro.duality.standardized import StandardizedSet
from dro.facts.coordinates import StandardAtoms
from dro.reductions.base import Reduction
from dro.reductions.projection import LEAST_PROBABILITY, add_scarf_bounds
from dro.reductions.separable.constraints import SplitConstraints
from dro.reductions.separable.coupling import couple
from dro.reductions.separable.groups import Copies, Groups, find_groups
from dro.reductions.separable.pieces import MaxNetwork
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG
from dro.solving.program import Program, Solution


def counterpart(standardized: StandardizedSet, maxima: MaxNetwork) -> Counterpart | None:
    """None unless each coordinate is unbounded, has a variance of its own, and enters at most two pieces."""
    frame, rank = standardized.frame, standardized.frame.rank
    others = [fact for fact in standardized.expectations if fact not in standardized.means]
    if len(others) != 1 or not standardized.has_mean or standardized.cell_fact is not None:
        return None
    if (bound := others[0].deviations(frame)) is None or bound.power != 2 or not standardized.has_interior:
        return None
    support = SplitConstraints.of(standardized.with_facts(standardized.supports))
    if not support.is_box or support.expected or (groups := find_groups(maxima, support)) is None:
        return None
    if (groups.sizes != 1).any() or support.size > rank:
        return None
    sizes, (lower, upper) = bound.sizes[groups.coordinates], (end[groups.coordinates] for end in support.box)
    is_free = np.isinf(lower) & np.isinf(upper) & np.isfinite(sizes)
    return ScarfSum(groups, sizes) if (is_free & (groups.pieces.counts <= 2)).all() else None


def _coupled(groups: Groups, masses: Array, values: Array) -> StandardAtoms:
    """One distribution from each group's own, given as a row of ``masses`` and of ``values``."""
    atoms = replace(groups.pieces, group=np.arange(len(masses)).repeat(masses.shape[1]))
    copies = Copies.of(replace(groups, pieces=atoms), 1)
    law = couple(copies, masses.ravel(), values.ravel(), np.ones(1), np.zeros((1, groups.rank)))
    return replace(law, cells=None)


@dataclass(frozen=True, eq=False)
class ScarfSum(Reduction):
    """Scarf's bound for each coordinate. ``sizes`` are their standard deviations."""

    groups: Groups
    sizes: Array

    def add(self, program: Program, epigraph: Affine) -> Dual:
        pieces, (intercepts, slopes) = self.groups.pieces, self.groups.coefficients
        origin, bends = np.eye(1, intercepts.width)[0], np.flatnonzero(pieces.counts == 2)
        heights, top = intercepts.value(origin), pieces.firsts.copy()
        top[bends] += heights[top[bends] + 1] > heights[top[bends]]  # so that nothing cancels
        other = 2 * pieces.firsts[bends] + 1 - top[bends]
        level = intercepts[other] - intercepts[top[bends]]
        slope = (slopes[other] - slopes[top[bends]]) * self.sizes[bends]
        excess, read = add_scarf_bounds(program, level, slope)
        total = intercepts[top].sum() + pieces.constant + excess.sum()

        def realise(solution: Solution, weight: float) -> Iterator[StandardAtoms]:
            probabilities, directions = read(solution, weight)
            masses, values = np.full((len(top), 2), 0.5), np.zeros((len(top), 2))
            rare = np.clip(probabilities, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
            masses[bends] = np.column_stack([rare, 1 - rare])
            moments = np.copysign(self.sizes[bends] * np.sqrt(rare * (1 - rare)), directions.ravel())
            values[bends] = moments[:, None] * [1, -1] / masses[bends]
            yield _coupled(self.groups, masses, values)

        return Dual(program.constrain(NONNEG, epigraph - total), realise)
