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
from dro.duality.smooth import Smooth
from dro.duality.standardized import StandardizedSet
from dro.facts.cells.transport import FAR_SHARE, Transport
from dro.facts.coordinates import StandardAtoms
from dro.losses import MAX_PIECES
from dro.reductions.base import Structure, first_is_member
from dro.reductions.dual_norms import steps_of
from dro.reductions.forms import CellSlopes, largest_by_sample, needs_cells
from dro.reductions.lipschitz_constant import FEW_PIECES, Largest, Premium, premium_of
from dro.reductions.merged_hinges import with_merged_hinges
from dro.reductions.working_set import WorkingSet
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG
from dro.solving.program import Program, Solution
from dro.tolerances import NOISE_FLOORS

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
    standardized, frame, ball = structure.set, structure.set.frame, structure.set.transport
    if not (ball and ball.keeps_weights and standardized.is_conic) or frame.rank < len(frame.centre):
        return
    payoff = with_merged_hinges(structure.payoff)
    if not (isinstance(payoff, Piecewise | Smooth) and payoff.convex_on_cells):
        return
    loss, steps = payoff.loss, steps_of(standardized, ball)
    count = loss.piece_count() if payoff.has_pieces else np.inf
    # Every sample gains the same from an affine loss, so the order makes no difference.
    is_affine = len(loss.owner) == 1 and not needs_cells(loss, ball)
    if not (ball.order == 1 or is_affine or (ball.order == 2 and count > MAX_PIECES)):
        return
    if loss.softness is not None and (loss.softness.is_steep > loss.softness.outgrows(ball.order)).any():
        return
    whole = WorkingSet(ball.cells(frame), np.ones(len(ball.starts), bool))
    few = None if ball.has_flips else whole.first(payoff)
    others = len(standardized.facts) - (ball.order == 1 or is_affine)
    is_worth_a_round = few is not None and others == len(standardized.supports)
    if others and not is_worth_a_round and count <= FEW_PIECES:
        return  # the general dual is as small, and knows the rest of the set
    slopes = None
    if payoff.has_pieces and not needs_cells(loss, ball):
        premium = premium_of(loss, steps, ball.norm)
    else:
        premium = Largest.of(slopes := CellSlopes.of(loss, whole.samples.points, steps, ball.norm))
        others = len(standardized.facts) - (ball.order == 1 or premium.is_zero)
    found = Regularised(standardized, ball, payoff, premium, whole, slopes, premium.exact and not others)
    if others and (move := premium.fixed_move) is not None:
        found = replace(found, exact=standardized.contains(found.escaping(move[None], whole.samples)))
    if few is not None:
        yield replace(found, working=few)
    if few is None or found.exact or count > FEW_PIECES:
        yield found


@dataclass(frozen=True, eq=False)
class Regularised(Counterpart):
    """The average of ``payoff`` over the ``working`` set's atoms, plus the ``premium``.

    The premium is also the price of a radius of distance. So with flips, a sample counts at the worst of its cells'
    losses less the price of their flips (Shafieezadeh-Abadeh, Mohajerin Esfahani and Kuhn, "Distributionally Robust
    Logistic Regression"). ``slopes`` are given if the premium does not know which samples earn it.
    """

    set: StandardizedSet
    ball: Transport
    payoff: Payoff
    premium: Premium
    working: WorkingSet
    slopes: CellSlopes | None
    exact: bool = True
    has_far_kinks = False  # the premium stands for all the mass that escapes

    @property
    def is_partial(self) -> bool:  # type: ignore[override]
        return self.working.is_partial

    def add(self, program: Program, epigraph: Affine) -> Dual:
        atoms, ball, flips = self.working.atoms, self.ball, self.ball.flip_costs / self.ball.radius
        if (
            isinstance(self.premium, Largest) and self.premium.is_zero
        ):  # nothing gains by a move, in any order
            flips = flips**ball.order
        if self.slopes is None and len(self.premium.loss.owner) == 1:  # it is affine
            atoms = StandardAtoms((atoms.probabilities @ atoms.points)[None], np.ones(1))
        losses = self.payoff.epigraph(program, atoms, np.ones(len(atoms.points)))
        (premium, moves_in), by_cell = self.premium.add(program), None
        if ball.has_flips:
            losses, by_cell = largest_by_sample(program, losses - premium * flips, len(ball.weights))
        mean = losses.mapped(atoms.probabilities[: len(losses)])

        def realise(solution: Solution, weight: float) -> Iterator[StandardAtoms]:
            start = self.working.samples
            if by_cell is not None:
                masses = solution.multipliers(by_cell) / weight
                cells = np.flatnonzero(masses > NOISE_FLOORS[0] * start.probabilities)
                start = ball.normalised(
                    self.set.frame, StandardAtoms(start.points[cells], masses[cells], cells)
                )
            left = max(1 - float(start.probabilities @ flips[start.cells]), 0)
            return self._worst_cases(self._in_budget(moves_in(solution, weight), left), start, solution.point)

        return Dual(program.constrain(NONNEG, epigraph - mean - premium), realise)

    def proves(self, solution: Solution, dual: Dual) -> bool:
        return self.exact or (self.premium.exact and first_is_member(self.set, solution, dual))

    def grown(self, solution: Solution, dual: Dual) -> Counterpart | None:
        larger = self.working.grown(solution.point)
        return None if larger is None else replace(self, working=larger)

    def ceiling(self, solution: Solution, dual: Dual) -> float:
        return self.payoff.expectation(self.working.samples, solution.point) + self.premium.value(
            solution.point
        )

    def _in_budget(self, moves: Array, budget: float) -> Array:
        """Moves whose lengths add up to at most the budget."""
        lengths = np.linalg.norm(moves, self.premium.norm, axis=1)
        moves, spent = moves * (lengths > LEAST_MOVE)[:, None], lengths[lengths > LEAST_MOVE].sum()
        return moves * (budget / spent) if spent > max(budget - UNSPENT, 0) else moves

    def _worst_cases(self, moves: Array, start: StandardAtoms, point: Array) -> Iterator[StandardAtoms]:
        """Each move is made by the samples that are on its piece already, or else by a vanishing mass."""
        used, weights = np.flatnonzero(moves.any(axis=1)), start.probabilities
        shifts, escapes = np.zeros(start.points.shape), moves.copy()
        for move in used.tolist() if self.slopes is None else ():
            if (on := self.premium.is_steepest(start, move, point, CLEAR_OF_KINKS)).any():
                shifts[on], escapes[move] = moves[move] @ self.premium.steps / weights[on].sum(), 0
        if self.slopes is not None and (own := self._steepest_moves(self.slopes, point)[start.cells]).any():
            spent = np.linalg.norm(moves, self.premium.norm, axis=1).sum()
            shifts, escapes = own * (spent / weights[own.any(axis=1)].sum()), 0 * moves
        yield self.escaping(escapes, start, point, shifts)
        if shifts.any():
            yield self.escaping(moves, start, point)
        if not self.exact and len(used):
            yield from self._nearer(moves[used], start, point)

    def _steepest_moves(self, slopes: CellSlopes, point: Array) -> Array:
        """(C, r): each cell's own best move, or 0 unless the loss fell at the full rate on a step back along it."""
        cells, share = self.working.samples, CLEAR_OF_KINKS / slopes.unit
        moves = slopes.steepest_moves(cells.points, point)
        falls = self.payoff.values(cells, point) - self.payoff.values(
            cells.moved(cells.points - share * moves), point
        )
        return moves * (falls >= share * self.premium.value(point) * (1 - LEAST_MOVE))[:, None]

    def escaping(
        self, moves: Array, start: StandardAtoms, point: Array | None = None, shifts: Array | float = 0.0
    ) -> StandardAtoms:
        """``start`` with its ``shifts``, and with a vanishing share of a sample taken far along each move.

        That leaves from the cell which gains most by the move at ``point``: for a CVaR, one in its tail.
        """
        cells, moves, owners = self.working.samples, moves[moves.any(axis=1)], self.ball.owners
        shares = FAR_SHARE * np.linalg.norm(moves, self.premium.norm, axis=1)
        weights, steps = start.probabilities.copy(), moves @ self.premium.steps / shares[:, None]
        sources = np.full(len(moves), np.argmax(cells.probabilities))
        if point is not None and len(moves):
            before = self.payoff.values(cells, point)
            # Without products of coordinates, every cell has the same slopes far out, and the longest move decides.
            ends = steps[[np.argmax(shares)]] if self.payoff.convex else steps
            gains = [self.payoff.values(cells.moved(cells.points + end), point) - before for end in ends]
            sources[:] = np.argmax(np.where(cells.probabilities > shares.sum(), gains, -np.inf), axis=1)
        for source, share in zip(sources, shares, strict=True):
            weights[np.argmax(weights * (owners[start.cells] == owners[source]))] -= share
        return StandardAtoms(
            np.vstack([start.points + shifts, cells.points[sources] + steps]),
            np.append(weights, shares),
            np.append(np.asarray(start.cells), sources),
        )

    def _nearer(self, moves: Array, samples: StandardAtoms, point: Array) -> Iterator[StandardAtoms]:
        """Laws that make the longest move with more mass over less distance, for a support that stops the others."""
        lengths = np.linalg.norm(moves, self.premium.norm, axis=1)
        step = moves[np.argmax(lengths)] @ self.premium.steps * (lengths.sum() / lengths.max())
        weights, cells = samples.probabilities, np.asarray(samples.cells)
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
