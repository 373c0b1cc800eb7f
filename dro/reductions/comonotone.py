"""A smooth convex function of one affine form, under a mean and a box, and perhaps absolute deviations.

In the convex order, each coordinate is largest on its two ends and its mean (Ben-Tal and Hochman, "More Bounds on the
Expectation of a Convex Function of a Random Variable"). The form is then largest when all its summands are high
together (Meilijson and Nadas, "Convex Majorization with an Application to the Length of Critical Paths"). So the
signs of the slopes settle the worst case.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from dro._typing import Array
from dro.duality.counterpart import Counterpart
from dro.duality.dual import Dual
from dro.duality.smooth import Smooth
from dro.duality.standardized import StandardizedSet
from dro.facts.coordinates import StandardAtoms
from dro.losses import Loss
from dro.reductions.base import Reduction, Structure
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG
from dro.solving.program import Program, Solution
from dro.tolerances import LAST_DIGITS, MULTIPLIER_NOISE, TINY

# Up to this many coordinates, the program holds every pattern of signs from the start.
FEW_COORDINATES = 4
# A pattern that adds less than this to the term, in scaled units, differs by slopes that are the solver's noise.
NO_WORSE = 1e-9


def worst_marginals(standardized: StandardizedSet) -> tuple[Array, Array] | None:
    """Each standard coordinate's lower and upper end (2, r), and their probabilities; None for any other set."""
    supports, frame = standardized.supports, standardized.frame
    if not (
        standardized.has_mean and frame.is_diagonal and supports and all(fact.polyhedral for fact in supports)
    ):
        return None
    bounds = [fact.deviations(frame) for fact in standardized.expectations if fact not in standardized.means]
    sizes = [bound.sizes for bound in bounds if bound is not None and bound.power == 1]
    if len(standardized.facts) > len(standardized.means) + len(supports) + len(sizes):
        return None
    levels, slopes = np.maximum(standardized.region.faces[:, :1], 0), standardized.region.faces[:, 1:]
    with np.errstate(all="ignore"):
        limits = -levels / slopes
    lower, upper = (
        limits.max(0, where=slopes > 0, initial=-np.inf),
        limits.min(0, where=slopes < 0, initial=np.inf),
    )
    if (np.count_nonzero(slopes, axis=1) > 1).any() or not np.isfinite(upper - lower).all():
        return None
    ends = np.array([lower, upper])
    deviations = np.min([-2 * lower * upper / np.maximum(upper - lower, TINY), *sizes], axis=0)
    return ends, deviations / np.maximum(2 * np.abs(ends), TINY)


def rule(structure: Structure) -> Iterator[Counterpart]:
    """With many coordinates it starts from a guess. If that leaves the program unbounded, its neighbours join it."""
    payoff = structure.payoff
    if not isinstance(payoff, Smooth) or payoff.loss.multiples is None:
        return
    if (marginals := worst_marginals(structure.set)) is None:
        return
    if (
        rank := payoff.loss.dimension
    ) <= FEW_COORDINATES:  # a pattern and its opposite give the same distribution
        yield Comonotone(
            payoff, *marginals, np.array(list(product([True], *[(True, False)] * (rank - 1)))), False
        )
        return
    guess = _pattern(payoff.loss, np.ones(len(payoff.loss.curvature)))
    yield Comonotone(payoff, *marginals, guess[None], True)
    yield Comonotone(payoff, *marginals, guess ^ np.eye(1 + rank, rank, dtype=bool), True)


def _pattern(loss: Loss, point: Array) -> Array:
    """Which of the form's slopes are positive at a decision."""
    table = (loss.coefficients @ point[: len(loss.curvature)]).reshape(len(loss.owner), -1)
    return np.asarray(table[np.argmax(loss.is_sloped), 1:] >= 0)


@dataclass(frozen=True, eq=False)
class Comonotone(Reduction):
    """The largest expectation over some ``patterns`` (K, r), each of which says which slopes are positive."""

    payoff: Smooth
    ends: Array
    shares: Array
    patterns: Array
    is_partial: bool = field()  # with no default

    def member(self, pattern: Array) -> StandardAtoms:
        """As one uniform number grows, each coordinate goes from the end that lowers the form to the other."""
        (low, high), (below, above) = (
            np.where(pattern, each, each[::-1]) for each in (self.ends, self.shares)
        )
        cuts = np.unique(np.concatenate([[0, 1], below, 1 - above]))
        cuts = cuts[np.append(True, np.diff(cuts) > LAST_DIGITS)]
        middles = (cuts[:-1, None] + cuts[1:, None]) / 2
        return StandardAtoms(np.select([middles < below, middles > 1 - above], [low, high]), np.diff(cuts))

    def add(self, program: Program, epigraph: Affine) -> Dual:
        members, bound = [self.member(pattern) for pattern in self.patterns], program.variable()
        means = [
            self.payoff.epigraph(program, each, np.ones(len(each.points))).mapped(each.probabilities)
            for each in members
        ]
        above = program.constrain(NONNEG, bound - Affine.stack(means))

        def realise(solution: Solution, weight: float) -> Iterator[StandardAtoms]:
            shares = solution.multipliers(above) / weight
            used = np.flatnonzero(shares > 100 * MULTIPLIER_NOISE)
            points, places = np.unique(
                np.vstack([members[k].points for k in used]), axis=0, return_inverse=True
            )
            masses = np.bincount(
                places.ravel(), np.concatenate([shares[k] * members[k].probabilities for k in used])
            )
            yield StandardAtoms(points, masses / masses.sum())
            yield self.worst_case(solution.point)[1]

        return Dual(program.constrain(NONNEG, epigraph - bound), realise)

    def worst_case(self, point: Array) -> tuple[float, StandardAtoms]:
        member = self.member(_pattern(self.payoff.loss, point))
        return self.payoff.expectation(member, point), member

    def grown(self, solution: Solution, dual: Dual) -> Counterpart | None:
        point = solution.point
        held = max(self.payoff.expectation(self.member(pattern), point) for pattern in self.patterns)
        if not self.is_partial or self.worst_case(point)[0] <= held + NO_WORSE:
            return None
        return replace(self, patterns=np.vstack([self.patterns, _pattern(self.payoff.loss, point)]))

    def ceiling(self, solution: Solution, dual: Dual) -> float:
        return self.worst_case(solution.point)[0]
