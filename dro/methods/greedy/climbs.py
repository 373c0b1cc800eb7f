"""When the ascent is worth its time, and the cuts and members that come of it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.spatial.distance import cdist

from dro._typing import Array
from dro.certifying.members import repaired
from dro.compiling.scaled import Scaled, ScaledTerm
from dro.duality.dual import Dual
from dro.duality.payoffs import Piecewise
from dro.facts.coordinates import StandardAtoms
from dro.facts.families.base import Family
from dro.facts.families.directional import Variances
from dro.facts.families.penalties import Penalty
from dro.methods.greedy.ascent import Ascent, Surroundings
from dro.methods.greedy.cuts import Superset
from dro.methods.greedy.members import members_near, slopes_at
from dro.solving.program import Program, Solution
from dro.tolerances import BINDING_WEIGHT

# The descents in one climb.
DESCENTS = 30
# A law with fewer numbers than the first has cheap rounds, which get a few tries by themselves. One with more than the
# second would take too long to move.
LARGE_LAW, LARGEST_LAW = 100, 50_000
PLAIN_ROUNDS = 3
# Rounds, and climbs, are doing well while each leaves at most this share of the gap.
GOOD_PROGRESS = 0.8
# The ascent is not accurate enough to narrow a relative gap below this.
LEAST_GAP = 1e-4
# The work allowed for the proof of membership after the first climb, its growth with each other, and its most.
FIRST_WORK, MORE_WORK, MOST_WORK = 3e6, 3.0, 3e7
# An atom whose mass and first moment are below this share of the largest would only make a proof harder.
SLIGHT = 1e-4

Penalties = Mapping[Family, Penalty]


class Climber:
    """One term's ascent. It runs when the rounds are slow to narrow the gap, and ever less often if it is so too."""

    def __init__(self, scaled: Scaled, term: ScaledTerm, payoff: Piecewise, penalties: Penalties) -> None:
        self.scaled, self.term, self._penalties = scaled, term, penalties
        self._pieces = payoff.pieces(Program())[0].padded(scaled.decisions.width)
        self._ascent: Ascent | None = None
        self._wait, self._rounds_left = 1, 1 + PLAIN_ROUNDS * (self._pieces.shape[0] < LARGE_LAW)
        self._last_gap, self._gap_at_climb, self._work = 0.0, np.inf, FIRST_WORK

    @staticmethod
    def of(scaled: Scaled, term: ScaledTerm, superset: Superset) -> Climber | None:
        """None unless the loss is convex, and the set is a mean, supports, and facts that have penalties."""
        own, frame, payoff = term.set, term.set.frame, term.payoff
        if not (isinstance(payoff, Piecewise) and payoff.convex):
            return None
        if not (superset.pools and own.has_mean and own.cell_fact is None):
            return None
        pieces = payoff.shape().pieces
        if frame.rank == 1 or pieces == 1 or pieces * frame.rank > LARGEST_LAW:
            return None
        if not {*own.means, *own.supports, *own.second_moments}.issuperset(superset.exact):
            return None
        families = [pool.family for pool in superset.pools]
        families += [Variances(m.centre, m.cov) for m in own.second_moments if m in superset.exact]
        penalties = {family: found for family in families if (found := family.penalty(frame)) is not None}
        return Climber(scaled, term, payoff, penalties) if len(penalties) == len(families) else None

    def is_due(self, gap: float) -> bool:
        """Whether to climb in this round, which has this relative gap so far. Ask once a round."""
        is_slow, self._last_gap = gap >= max(GOOD_PROGRESS * self._last_gap, LEAST_GAP), gap
        self._rounds_left -= 1
        if not is_slow or self._rounds_left > 0:
            return False
        self._wait = 1 if gap < GOOD_PROGRESS * self._gap_at_climb else 2 * self._wait
        self._rounds_left, self._gap_at_climb = self._wait, gap
        return True

    def climb(
        self, dual: Dual, solution: Solution, rng: np.random.Generator
    ) -> tuple[Penalties, list[StandardAtoms]]:
        """The penalties, whose prices name cuts, and checked members. There are none for a slack term."""
        if dual.masses is None or (weight := dual.weight(solution)) <= BINDING_WEIGHT:
            return {}, []
        masses, own = dual.masses(solution) / weight, self.term.set
        around = Surroundings.of(self.scaled, solution, weight, masses.ravel() @ self._pieces)
        if self._ascent is None:
            self._ascent = Ascent(self._pieces, own.region.faces, self._penalties, masses[:, 0], around.point)
        loads = self._ascent.climb(around, DESCENTS, rng)
        law = repaired(own, _without_slight_atoms(self._ascent.law))
        members = members_near(own, law, self.term.payoff, solution.point, None)
        members += self._proven(law, loads, solution.point)
        self._work = min(MORE_WORK * self._work, MOST_WORK)
        return self._penalties, members

    def _proven(
        self, law: StandardAtoms, loads: Mapping[Family, float], point: Array
    ) -> Iterator[StandardAtoms]:
        """For each family, the costliest law that it proves at length, and that the other facts admit as it is."""
        own, payoff = self.term.set, self.term.payoff
        slopes = slopes_at(payoff, law, point)
        for family in own.families:
            others = own.with_facts(fact for fact in own.facts if fact is not family)
            found = filter(others.contains, family.proven(own.frame, law, slopes, loads[family], self._work))
            yield from sorted(found, key=lambda atoms: payoff.expectation(atoms, point))[-1:]


def _without_slight_atoms(law: StandardAtoms) -> StandardAtoms:
    """Each slight atom merged with the nearest of the others, which keeps the mean."""
    masses = law.probabilities[:, None] * law.homogeneous
    sizes = np.linalg.norm(masses, axis=1)
    kept = np.flatnonzero(sizes >= SLIGHT * sizes.max())
    nearest = cdist(law.points, law.points[kept]).argmin(axis=1)
    merged = np.zeros((len(kept), masses.shape[1]))
    np.add.at(merged, nearest, masses)
    merged = merged[merged[:, 0] > 0]
    return StandardAtoms(merged[:, 1:] / merged[:, :1], merged[:, 0])
