"""The worst CVaR over laws with densities, whose grids of atoms are too long to mix in a linear program."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dro.methods.univariate.worst_case import WorstCase, WorstCVaR, WorstExpectation, excess_over
from dro.univariate.solution import RoundBounds

# The step by which the threshold looks for the other side of the best one grows by this factor.
STRIDE = 4


class _Tangent(NamedTuple):
    """The line that touches ``t + E (f - t)+ / tail`` at the ``threshold``, for one member."""

    threshold: float
    height: float
    slope: float
    case: WorstCase


class WorstDensityCVaR(WorstCVaR):
    """Cutting planes in the threshold t.

    Each t gives the upper bound ``t + sup E (f - t)+ / tail``, and a member with its tangent. Mix a member whose
    tangent falls with one whose tangent rises, so that the slopes cancel. The mixture's CVaR is at least the height
    at which the two cross, and the next t is there.
    """

    def rounds(self) -> Iterator[RoundBounds]:
        first, count = self._expectation(self.curve), 1
        self._case = replace(first, lower=-np.inf, upper=np.inf, is_member=False)
        losses = self.curve.function(first.atoms)
        threshold = first.value
        step = float(first.probabilities @ np.abs(losses - threshold)) or abs(threshold) or 1.0
        sides: dict[bool, _Tangent] = {}
        while np.isfinite(threshold) and all(threshold != side.threshold for side in sides.values()):
            case, count = self._expectation(excess_over(self.curve, threshold)), count + 1
            if case.lower == np.inf:
                self._case = case
                yield RoundBounds(np.inf, np.inf, count)
                return
            self._bound_above(threshold, case)
            slope = 1 - case.probabilities @ (self.curve.function(case.atoms) > threshold) / self.term.tail
            sides[bool(slope > 0)] = _Tangent(threshold, threshold + case.value / self.term.tail, slope, case)
            if len(sides) == 1:
                threshold, step, value = threshold + (-step if slope > 0 else step), STRIDE * step, -np.inf
            else:
                threshold, value = self._cross(sides[False], sides[True])
            yield RoundBounds(self._case.lower, self._case.upper, count)
            if value > -np.inf and self._case.upper - value <= self.tol / 2 * max(abs(value), self.floor):
                return

    def _cross(self, falling: _Tangent, rising: _Tangent) -> tuple[float, float]:
        """Keep the two members' mixture, if it is a better one. Returns where their tangents cross, and how high."""
        turn = rising.slope - falling.slope
        drop = falling.height - rising.height + rising.slope * (rising.threshold - falling.threshold)
        threshold, value = falling.threshold + drop / turn, falling.height + falling.slope * drop / turn
        if value > self._case.lower and falling.case.is_member and rising.case.is_member:
            (first, low), (second, high) = falling.case.mixed, rising.case.mixed
            mixed = np.append(first, second), np.append(low * rising.slope, -high * falling.slope) / turn
            edges = [self.curve.level_points(side.threshold) for side in (falling, rising)]
            curve = replace(self.curve, breaks=np.concatenate([self.curve.breaks, *edges]))
            atoms, probabilities = WorstExpectation(self.term, self.statement, curve, self.tol).law(*mixed)
            member = replace(
                self._case, atoms=atoms, probabilities=probabilities, mixed=mixed, is_member=True
            )
            is_limit = falling.case.is_limit or rising.case.is_limit
            self._case = replace(member, lower=value, value=value, is_limit=is_limit)
        return threshold, value
