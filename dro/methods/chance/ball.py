"""In a Wasserstein ball of order 1, a decision is valid if the nearest ``tail`` of the samples is costly to move.

With ``d_i`` the distance from sample i to the outcomes that fail, and ``w_i`` its weight, that is

    tail t - sum_i w_i (t - d_i)+  >=  radius      for some t >= 0

(Chen, Kuhn and Wiesemann, "Data-Driven Chance Constrained Programs over Wasserstein Balls"). A piece's distance is
``(-excess)+`` over its slope's dual norm. That positive part is the only thing that is not convex.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dro._typing import Array
from dro.bisection import bisect
from dro.compiling.scaled import Scaled, ScaledTerm
from dro.facts.coordinates import StandardAtoms
from dro.methods.chance.base import LARGEST_BIG_M, NO_BIG_M, WEIGHT_ROUNDING, Quantile, SampleRisk
from dro.methods.chance.bounds import Ranges
from dro.methods.chance.pieces import AffinePiece, polynomials_of
from dro.modeling.measures import quantile
from dro.reductions.dual_norms import above_norms, dual_exponent, steepest_move, steps_of
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG
from dro.solving.program import Program
from dro.tolerances import FAR, MEMBER_TOLERANCE

# These many halvings bring a level to its last digits.
HALVINGS = 70
# A worst case moves this share more than the tail, so that its own value-at-risk is the level that it moves to.
SURPLUS = 1e-7
# A slope below this, in scaled units, is a solver's error.
SLOPE_NOISE = 1e-8
# The root relaxation cuts t into one fraction for this many samples in the tail.
SAMPLES_PER_FRACTION = 2
# Its work grows with the fractions times the square of the ranked samples, which is kept below this.
MOST_WORK = 5e7
# It takes tangents of ``1 / m`` at points that are this factor apart.
TANGENT_RATIO = 1.05
# A support that holds a move of this many radii is taken to hold any longer one.
ENDLESS = 1e12
UNEQUAL_NORMS = (
    "The inequalities of {term} multiply the outcome by different decisions, which has no exact form in a ball. "
    "Give each its own chance constraint."
)
MAY_BIND = "The answer is safe for the whole ball of {term}, and the rest of its set may allow a better one."


@dataclass(frozen=True, eq=False)
class InBall(SampleRisk):
    """A move of one radius is ``m @ steps`` with ``|m| <= 1``, and adds ``m @ gains[p] @ point`` to piece p.

    Each of ``gains`` is (k, n), on its piece's columns. A piece's *premium* is the most that such a move adds.
    """

    pieces: list[AffinePiece]
    gains: list[Array]
    steps: Array
    norm: float

    @property
    def tail(self) -> float:
        return self.term.original.tail

    def _gains_at(self, point: Array) -> Array:
        return np.array(
            [own @ point[piece.columns] for piece, own in zip(self.pieces, self.gains, strict=True)]
        )

    def _premiums(self, gains: Array) -> Array:
        return np.linalg.norm(gains, dual_exponent(self.norm), axis=-1)

    @cached_property
    def _has_fixed_slopes(self) -> bool:
        return not any(own[:, 1:].any() for own in self.gains)

    @cached_property
    def _generic_gains(self) -> Array:
        width = 1 + max(piece.columns.max() for piece in self.pieces)
        return self._gains_at(np.append(1, np.random.default_rng(0).uniform(1, 2, width)))

    @cached_property
    def _ratios(self) -> Array:
        """(P,): at least each piece's premium over the largest. Programs measure distances by the largest."""
        premiums = self._premiums(self._generic_gains)
        return premiums / (premiums.max() or 1.0) if self._has_fixed_slopes else 1.0 * (premiums > 0)

    @property
    def _are_ratios_exact(self) -> bool:
        """Slopes that hold decisions must be the same functions of them, but for their signs and order."""
        sizes = np.sort(np.abs(self._generic_gains[self._ratios > 0]), axis=1)
        return self._has_fixed_slopes or np.allclose(sizes, sizes[0], rtol=0, atol=1e-10 * sizes.max())

    @cached_property
    def _holds_coordinates(self) -> bool:
        return bool(np.count_nonzero(self.steps.any(axis=1)) < self.term.original.variable.size)

    @property
    def _may_stay_put(self) -> bool:
        """Whether samples can differ where no move changes the loss. Only then may the whole tail fail."""
        return not self._ratios.any() or (self._holds_coordinates and not self._has_fixed_slopes)

    @cached_property
    def convex_form(self) -> Affine | None:
        return super().convex_form if self._has_fixed_slopes else None

    def at(self, point: Array) -> Quantile:
        values, gains = self.values(point), self._gains_at(point)
        premiums = self._premiums(gains)
        if self._holds_coordinates:  # the level can jump when a premium leaves 0
            premiums *= premiums > SLOPE_NOISE * np.abs(self.steps).max(initial=0)
        level = self._level(values, premiums, self.tail * (1 + WEIGHT_ROUNDING))
        mass = min(self.tail * (1 + SURPLUS), 1)
        distances = _distances(values, premiums, self._level(values, premiums, mass))
        moved, nearest = self._nearest(distances.min(axis=0), mass), distances.argmin(axis=0)
        lengths = np.nan_to_num(distances.min(axis=0), posinf=0) * (moved > 0)
        moves = self._directions(gains)[nearest] * (lengths / max(moved @ lengths, 1))[:, None]
        points, shares = self.samples.points, np.append(moved, self.weights - moved)
        kept, cells = shares > 0, np.tile(np.arange(len(points)), 2)
        law = StandardAtoms(np.vstack([points + moves, points])[kept], shares[kept], cells[kept])
        return Quantile(level, values.max(axis=0) > level, law, self.term.set.contains(law))

    def _directions(self, gains: Array) -> Array:
        """(P, r): the move of one radius that raises each piece the most."""
        return np.array([steepest_move(own, self.norm) for own in gains]) @ self.steps

    def _nearest(self, distances: Array, mass: float) -> Array:
        """(N,): each sample's part in the nearest ``mass``."""
        order, parts = np.argsort(distances, kind="stable"), np.zeros(len(distances))
        parts[order] = np.clip(
            mass - np.cumsum(self.weights[order]) + self.weights[order], 0, self.weights[order]
        )
        return parts

    def _level(self, values: Array, premiums: Array, mass: float) -> float:
        """The least level beyond which it takes the whole radius to move this ``mass``."""

        def is_safe(level: float) -> bool:
            distances = _distances(values, premiums, level).min(axis=0)
            parts = self._nearest(distances, mass)
            return bool(parts[parts > 0] @ distances[parts > 0] >= 1)

        least = float(quantile(values.max(axis=0), self.weights, mass))
        most = values.max() + premiums.max() / mass
        return least if is_safe(least) else float(bisect(is_safe, least, most, HALVINGS))

    def _add_budget(self, program: Program) -> tuple[Affine, Affine]:
        """t, and the shortfalls ``(t - d_i)+`` (N,), both times the largest premium over the radius."""
        reach, shortfalls = program.variable(), program.variable(len(self.weights))
        if self._has_fixed_slopes:
            premium = Affine.of(self._premiums(self._generic_gains).max())
        else:
            premium, sloped = program.variable(), np.flatnonzero(self._ratios)
            for p in sloped[:1] if self._are_ratios_exact else sloped:
                gains = self.gains[p][self.gains[p].any(axis=1)]
                above_norms(program, premium, Affine.columns(self.pieces[p].columns).mapped(gains), self.norm)
        budget = (reach * self.tail - shortfalls.mapped(self.weights) - premium) * (1 / self.tail)
        program.constrain(NONNEG, Affine.stack([reach, shortfalls, budget]))
        return reach, shortfalls

    def add_restriction(self, program: Program, fails: Array) -> None:
        reach, shortfalls = self._add_budget(program)
        if fails.any():
            program.constrain(NONNEG, (shortfalls - reach)[fails])
        for piece, ratio in zip(self.pieces, self._ratios, strict=True):
            is_held = ~fails
            if piece.is_additive:  # the least t keeps the samples beyond the quantile at their distance
                order = piece.ranking(self.weights, self.capacity)
                is_held &= np.isin(np.arange(len(fails)), order)
                program.constrain(NONNEG, -piece.rows(program)[order[-1:]] - reach * ratio)
            program.constrain(NONNEG, ((shortfalls - reach) * ratio - piece.rows(program))[is_held])

    def add_booleans(self, program: Program, ranges: Ranges, point: Array, is_root: bool) -> str:
        """A boolean for each sample chooses between its distance and 0.

        With the least t, less than the tail lies nearer than t. So an additive piece has a row only for its worst
        samples, and its quantile as a big-M (Ho-Nguyen, Kilinc-Karzan, Kucukyavuz and Lee, "Distributionally Robust
        Chance-Constrained Programs with Right-Hand Side Uncertainty under Wasserstein Ambiguity").
        """
        if (longest := self._longest_reach(ranges)) > FAR:
            ranges.close(np.concatenate([piece.columns for piece in self.pieces]))
            longest = self._longest_reach(ranges)
        reason = NO_BIG_M if longest > LARGEST_BIG_M else "" if self._stays_in_set(longest) else MAY_BIND
        reason = reason if self._are_ratios_exact else UNEQUAL_NORMS
        capacity = self.capacity if self._may_stay_put else self.tail * (1 - WEIGHT_ROUNDING)
        if reason or np.isinf(big_ms := self.big_ms(ranges, capacity, point)).any():
            self.add_sample_limit(program, ranges, point)
            return (reason or NO_BIG_M).format(term=self.term.original)
        may_fail = big_ms.max(axis=0) > 0
        fails, (reach, shortfalls) = self.add_failures(program, may_fail, capacity), self._add_budget(program)
        if may_fail.any():
            program.constrain(NONNEG, ((1 - fails) * longest + shortfalls - reach)[may_fail])
        for piece, ratio, own in zip(self.pieces, self._ratios, big_ms, strict=True):
            slacks = fails * own + (shortfalls - reach) * ratio - piece.rows(program)
            program.constrain(NONNEG, slacks[own > 0] if piece.is_additive else slacks)
            if piece.is_additive:
                piece.add_mixing(program, Affine.of(0.0), fails, self.weights, capacity)
        if self.additive:
            in_tail = max(self.tail * len(self.weights), 1)
            fractions = min(in_tail / SAMPLES_PER_FRACTION, MOST_WORK / (in_tail * len(self.additive)) ** 2)
            self._add_counts(program, reach, fails, may_fail, capacity, max(int(fractions) * is_root, 1))
        return ""

    def _add_counts(
        self, program: Program, reach: Affine, fails: Affine, may_fail: Array, capacity: float, fractions: int
    ) -> None:
        """Rows that only tighten the relaxation, which would otherwise let samples fail in part at no cost.

        The samples within any fraction of t fail a limit that is shifted by that much, and weigh less than the tail.
        The budget is the integral, up to t, of the tail less that weight. So ``t m >= premium``, where m is the tail
        less the mean weight at the fractions. The last rows are tangents of that.
        """
        counted = [fails]
        for fraction in np.arange(1, fractions + 1) / fractions:
            counted.append(near := self.add_failures(program, may_fail, capacity, integer=False))
            for piece, ratio in zip(self.pieces, self._ratios, strict=True):
                if piece.is_additive:
                    piece.add_mixing(program, reach * (fraction * ratio), near, self.weights, capacity)
        if self._has_fixed_slopes and (premium := self._premiums(self._generic_gains).max()):
            share = program.variable()  # m over the tail
            total = Affine.stack(counted[:-1]).folded(len(self.weights)).mapped(self.weights)
            program.constrain(NONNEG, 1 - total * (1 / (fractions * self.tail)) - share)
            count = 1 + np.log(max(self.tail * len(self.weights), 1)) / np.log(TANGENT_RATIO)
            inverses = TANGENT_RATIO ** np.arange(count)
            program.constrain(NONNEG, reach - (2 * inverses - share * inverses**2) * (premium / self.tail))

    @property
    def _least_spare(self) -> float:
        """The least by which a weight of samples can be below the tail; 0 if that is not known."""
        unit = self.weight_unit
        return unit and self.tail - unit * np.floor(self.tail * (1 - WEIGHT_ROUNDING) / unit)

    def _longest_reach(self, ranges: Ranges) -> float:
        """A bound on the least t. It is at most a quantile of the distances, and the budget rises steadily up to it."""
        margins, premium = np.full(len(self.weights), np.inf), np.zeros(())
        for piece, gains, ratio in zip(self.pieces, self.gains, self._ratios, strict=True):
            box = ranges.box(piece.columns)
            premium = np.maximum(premium, self._premiums(np.maximum(box.largest(gains), box.largest(-gains))))
            margins = np.minimum(margins, box.largest(-piece.table) / ratio) if ratio else margins
        by_distance = max(-float(quantile(-margins, self.weights, self.capacity)), 0)
        by_budget = float(premium) / self._least_spare if self._least_spare else np.inf
        return min(by_distance, by_budget) if premium else 0.0

    def _stays_in_set(self, longest: float) -> bool:
        """Whether the supports, which are convex, hold every move that the worst case of the ball alone may make."""
        standardized = self.term.set
        if len(standardized.facts) > 1 + len(standardized.supports):
            return False
        premium = self._premiums(self._generic_gains).max()
        if self._has_fixed_slopes:
            moves, length = self._directions(self._generic_gains), longest / (premium or 1.0)
        else:  # the corners of a 1-norm ball that holds the ball of moves
            moves = np.vstack([self.steps, -self.steps]) * len(self.steps) ** (1 - 1 / self.norm)
            length = 1 / self._least_spare if self._least_spare else ENDLESS
        # That covers the tail. Mass beyond it can go where another sample went, unless some coordinates are held.
        length = ENDLESS if self._holds_coordinates else length
        return all(
            fact.excess(standardized.frame, self.samples.points + 1.001 * length * move).max(initial=0)
            <= MEMBER_TOLERANCE
            for fact in standardized.supports
            for move in moves
        )


def _distances(values: Array, premiums: Array, level: float) -> Array:
    """(P, N): how many radii it takes to bring each piece above a level at each sample."""
    with np.errstate(all="ignore"):
        distances = (level - values) / premiums[:, None]
    return np.where(values > level, 0, np.where(np.isnan(distances), np.inf, distances))


def in_ball(scaled: Scaled, term: ScaledTerm) -> SampleRisk | None:
    """None unless the set holds the samples' own distribution, and the loss is a maximum of few affine pieces."""
    standardized, ball = term.set, term.set.transport
    assert ball is not None
    samples = StandardAtoms(
        standardized.frame.to_standard(ball.samples), ball.weights, np.arange(len(ball.weights))
    )
    if not standardized.frame.holds(ball.samples).all() or not standardized.contains(samples):
        return None
    if (polynomials := polynomials_of(scaled, term)) is None:
        return None
    steps = steps_of(standardized, ball)
    pieces = [AffinePiece.of(columns, samples.homogeneous @ own, term) for columns, own in polynomials]
    gains = [np.pad(steps @ own[1:], ((0, 0), (0, 1))) for _, own in polynomials]
    return InBall(term, pieces, samples, term.original.tail * (1 + WEIGHT_ROUNDING), gains, steps, ball.norm)
