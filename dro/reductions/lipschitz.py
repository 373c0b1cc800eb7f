"""A convex Lipschitz loss in a type-1 ball: the sample average, plus the radius times the Lipschitz constant.

This is Theorem 6.3 of Mohajerin Esfahani and Kuhn, "Data-Driven Distributionally Robust Optimization Using the
Wasserstein Metric". It holds on the whole space, so with a support or other constraints it is a safe bound. So it is
in order 2, whose ball lies inside that of order 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dro._typing import Array
from dro.duality.counterpart import Counterpart
from dro.duality.dual import Dual
from dro.duality.payoffs import Payoff, Piecewise
from dro.duality.standardized import StandardizedSet
from dro.facts.cells.transport import FAR_SHARE
from dro.facts.coordinates import StandardAtoms
from dro.losses import MAX_PIECES
from dro.reductions.base import Structure, first_is_member
from dro.reductions.dual_norms import steps_of
from dro.reductions.lipschitz_constant import FEW_PIECES, Premium, premium_of
from dro.reductions.merged_hinges import with_merged_hinges
from dro.reductions.working_set import WorkingSet
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG
from dro.solving.program import Program, Solution

# A sample nearer than this to a kink, in scaled units, may owe a share of its multiplier to either side.
CLEAR_OF_KINKS = 1e-4
# A move with less than this share of the budget is the solver's noise.
LEAST_MOVE = 1e-7
# Moves that spend all but this share of the budget were meant to spend it all: a solver stops inside its cones.
UNSPENT = 1e-4
# Where a vanishing mass cannot go far enough, these shares of the samples that gain most are moved instead.
NEARER_SHARES = (1e-6, 1e-4, 1e-2, 0.1, 1.0)


def rule(structure: Structure) -> Iterator[Counterpart]:
    """It is exact if the set says no more, or if the rest allows the one move that is always the worst."""
    standardized, frame = structure.set, structure.set.frame
    ball = standardized.transport
    if not (ball and ball.order <= 2 and ball.keeps_weights and standardized.is_conic) or ball.has_flips:
        return
    payoff = with_merged_hinges(structure.payoff)
    if (loss := payoff.asymptote) is None or frame.rank < len(frame.centre):
        return
    count = loss.piece_count() if isinstance(payoff, Piecewise) else np.inf
    if ball.order == 2 and count <= MAX_PIECES:
        return
    whole = WorkingSet.whole(frame.to_standard(ball.samples), ball.weights)
    few, others = whole.first(payoff), len(standardized.facts) - (ball.order == 1)
    is_worth_a_round = few is not None and others == len(standardized.supports)
    if others and not is_worth_a_round and count <= FEW_PIECES:
        return  # the general dual is as small, and knows the rest of the set
    premium = premium_of(loss, steps_of(standardized, ball), ball.norm)
    found = Regularised(standardized, payoff, premium, whole, exact=premium.exact and not others)
    if others and (move := premium.fixed_move) is not None:
        found = replace(found, exact=standardized.contains(found.escaping(move[None])))
    if few is not None:
        yield replace(found, working=few)
    if few is None or found.exact or count > FEW_PIECES:
        yield found


@dataclass(frozen=True, eq=False)
class Regularised(Counterpart):
    """The average of ``payoff`` over the ``working`` set's atoms, plus the ``premium``."""

    set: StandardizedSet
    payoff: Payoff
    premium: Premium
    working: WorkingSet
    exact: bool = True
    has_far_kinks = False  # the premium stands for all the mass that escapes

    @property
    def is_partial(self) -> bool:  # type: ignore[override]
        return self.working.is_partial

    def add(self, program: Program, epigraph: Affine) -> Dual:
        atoms = self.working.atoms
        if isinstance(self.payoff, Piecewise) and len(self.payoff.loss.owner) == 1:  # it is affine
            atoms = StandardAtoms((atoms.probabilities @ atoms.points)[None], np.ones(1))
        losses = self.payoff.epigraph(program, atoms, np.ones(len(atoms.points)))
        premium, moves_in = self.premium.add(program)
        key = program.constrain(NONNEG, epigraph - losses.mapped(atoms.probabilities) - premium)

        def realise(solution: Solution, weight: float) -> Iterator[StandardAtoms]:
            return self._worst_cases(self._in_budget(moves_in(solution, weight)), solution.point)

        return Dual(key, realise)

    def proves(self, solution: Solution, dual: Dual) -> bool:
        return self.exact or (self.premium.exact and first_is_member(self.set, solution, dual))

    def grown(self, solution: Solution, dual: Dual) -> Counterpart | None:
        larger = self.working.grown(solution.point)
        return None if larger is None else replace(self, working=larger)

    def ceiling(self, solution: Solution, dual: Dual) -> float:
        return self.payoff.expectation(self.working.samples, solution.point) + self.premium.value(
            solution.point
        )

    def _in_budget(self, moves: Array) -> Array:
        """Moves whose lengths add up to at most 1."""
        lengths = np.linalg.norm(moves, self.premium.norm, axis=1)
        moves, spent = moves * (lengths > LEAST_MOVE)[:, None], lengths[lengths > LEAST_MOVE].sum()
        return moves / spent if spent > 1 - UNSPENT else moves

    def _worst_cases(self, moves: Array, point: Array) -> Iterator[StandardAtoms]:
        """Each move is made by the samples that are on its piece already, or else by a vanishing mass."""
        samples, used = self.working.samples, np.flatnonzero(moves.any(axis=1))
        weights, shifts = samples.probabilities, np.zeros(samples.points.shape)
        escapes = moves.copy()
        for move in used.tolist() if isinstance(self.payoff, Piecewise) else ():
            if (on := self.premium.is_steepest(samples, move, point, CLEAR_OF_KINKS)).any():
                shifts[on], escapes[move] = moves[move] @ self.premium.steps / weights[on].sum(), 0
        yield self.escaping(escapes, samples.moved(samples.points + shifts), point)
        if shifts.any():
            yield self.escaping(moves, point=point)
        if not self.exact and len(used):
            yield from self._nearer(moves[used], point)

    def escaping(
        self, moves: Array, start: StandardAtoms | None = None, point: Array | None = None
    ) -> StandardAtoms:
        """``start``, or the samples, with a vanishing share of one sample taken far along each move.

        That is the sample which gains most by the longest move at ``point``: for a CVaR, one in its tail.
        """
        samples, moves = self.working.samples, moves[moves.any(axis=1)]
        start, source = start or samples, int(np.argmax(samples.probabilities))
        shares = FAR_SHARE * np.linalg.norm(moves, self.premium.norm, axis=1)
        weights, steps = samples.probabilities.copy(), moves @ self.premium.steps / shares[:, None]
        if point is not None and len(moves):
            ends = samples.moved(samples.points + steps[np.argmax(shares)])
            gains = self.payoff.values(ends, point) - self.payoff.values(samples, point)
            source = int(np.argmax(np.where(weights > shares.sum(), gains, -np.inf)))
        weights[source] -= shares.sum()
        return StandardAtoms(
            np.vstack([start.points, samples.points[source] + steps]),
            np.append(weights, shares),
            np.append(np.arange(len(weights)), np.full(len(shares), source)),
        )

    def _nearer(self, moves: Array, point: Array) -> Iterator[StandardAtoms]:
        """Laws that make the longest move with more mass over less distance, for a support that stops the others."""
        samples, lengths = self.working.samples, np.linalg.norm(moves, self.premium.norm, axis=1)
        step = moves[np.argmax(lengths)] @ self.premium.steps / lengths.max()
        weights, cells = samples.probabilities, np.arange(len(samples.points))
        before = self.payoff.values(samples, point)
        for share in NEARER_SHARES:
            ends = samples.moved(samples.points + step / share)
            gains = self.payoff.values(ends.moved(self.set.region.project(ends.points)), point) - before
            order = np.argsort(-gains)
            taken = np.zeros(len(weights))
            taken[order] = np.clip(share - (np.cumsum(weights[order]) - weights[order]), 0, weights[order])
            masses = np.append(weights - taken, taken)
            points = np.vstack([samples.points, ends.points])
            yield StandardAtoms(points[masses > 0], masses[masses > 0], np.tile(cells, 2)[masses > 0])
