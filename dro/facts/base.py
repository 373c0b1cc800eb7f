"""The questions that a fact answers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.facts.coordinates import Frame, StandardAtoms
from dro.solving.cones import Cone, Rows


@dataclass(frozen=True)
class Hint:
    """What a fact knows of the variable's place and size, in the user's coordinates.

    ``mean``, ``variance``, ``lower`` and ``upper`` (each (N,)) hold for every member. Every member lies
    in the range of ``covariance`` about ``mean`` or ``centre``. ``centre`` and ``spread`` are guesses.
    """

    mean: Array | None = None
    variance: Array | None = None
    covariance: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    centre: Array | None = None
    spread: Array | None = None


@dataclass(frozen=True)
class Lift:
    """A fact as conic rows over ``[1, u, w]``, with ``width`` lifted variables w of its own.

    ``pointwise`` rows hold at every outcome, and ``expected`` rows hold for the expectation.
    """

    pointwise: Sequence[Rows] = ()
    expected: Sequence[Rows] = ()
    width: int = 0


@dataclass(frozen=True)
class Layout:
    """The n variables v that stand for the part of a distribution on which one piece of the loss is active.

    The outcomes are split into C cells: samples, intervals, or just one.

    Attributes
    ----------
    cones : the self-dual cones that v lies in, in order, each with a count; ``ZERO`` marks free entries.
    moments : (C (1 + r), n). Maps v to each cell's ``E [1, u]``, taken over the cell.
    realise : the values (K, n) of v for K pieces -> candidate distributions, best guess first.
    squares : (C (1 + r)^2, n). Maps v to each cell's flattened ``E [1, u] [1, u]'``, if v determines it.
    pointwise : rows over ``[1, v]``, with no constant, that hold for each piece.
    expected : rows over ``[1, the sum of v over the pieces, y]``, with ``extra`` free variables y.
    points : (C, r). Given if each cell is one point, so that only the loss's values there matter.
    alone : the layout cannot carry other facts, so it serves only as a first try without the support.
        Only the sum of its cells has a meaning, so the loss's pieces must be affine.
    exact : it admits only what the fact does; otherwise a later layout is tighter.
    """

    cones: Sequence[tuple[Cone, int]]
    moments: sp.csr_array
    realise: Callable[[Array], Iterable[StandardAtoms]]
    squares: sp.csr_array | None = None
    pointwise: Sequence[Rows] = ()
    expected: Sequence[Rows] = ()
    extra: int = 0
    points: Array | None = None
    alone: bool = False
    exact: bool = True

    @property
    def size(self) -> int:
        return int(self.moments.shape[1])


class Fact:
    """One statement about a distribution. The defaults say nothing; a fact overrides what it knows."""

    # It restricts each outcome, rather than an expectation.
    pointwise: ClassVar[bool] = False
    # It has a finite conic form: `lift` or `layouts`.
    conic: ClassVar[bool] = True
    # It brings its own cells, through `layouts`. A set may have one such fact, or ones that merge.
    has_cells: ClassVar[bool] = False

    @property
    def relaxed(self) -> bool:
        """Whether `lift` only bounds a moment that the fact fixes."""
        return False

    def hint(self) -> Hint:
        return Hint()

    def lift(self, frame: Frame) -> Lift:
        """The fact's conic form, scaled to order 1. It must admit every member."""
        return Lift()

    def on_squares(self, frame: Frame) -> Sequence[Rows] | None:
        """Rows over ``[1, flattened E [1, u] [1, u]']`` that replace `lift` where a layout has those."""
        return None

    def layouts(self, frame: Frame, facts: Sequence[Fact], kinks: Array) -> Iterable[Layout]:
        """For a fact with cells: its layouts, cheapest first.

        ``facts`` are all of the set's facts. ``kinks`` are the standard coordinates at which a loss
        of one variable stops being convex; a cell that ends there makes the bound exact.
        """
        return ()

    def merged(self, other: Fact) -> Fact | None:
        """One fact that says the same as this and another that has cells, if there is one."""
        return None

    def finite(self) -> Sequence[Fact]:
        """Conic facts that this one implies: itself, or an infinite family's starting constraints."""
        return (self,) if self.conic else ()

    def support(self) -> Sequence[Fact]:
        """What the fact says of every outcome."""
        return (self,) if self.pointwise else ()

    def shows_nonempty(self, frame: Frame, facts: Sequence[Fact]) -> bool:
        """Whether the fact can tell that the whole set has a member. It raises `EmptySetError` if it has none."""
        return False

    def outcomes(self) -> Array | None:
        """The points (n, N) that every member stays on, if there are finitely many."""
        return None

    def reach(self, frame: Frame) -> tuple[Array, Array]:
        """Distances (2, r) along each axis, up and down, to within a factor of 4.

        The first is to the nearest place where a satisfied constraint breaks (infinite if none), and
        the second to the farthest place where a broken one is mended or least broken (0 if none).
        """
        rank = frame.rank
        level = self.excess(frame, np.zeros((1, rank)))[0]
        breaks, mends = np.full((2 * rank, len(level)), np.inf), np.zeros((2 * rank, len(level)))
        least, axes = np.tile(level, (2 * rank, 1)), np.vstack([np.eye(rank), -np.eye(rank)])
        for step in 4.0 ** np.arange(-25, 26) if len(level) else ():
            excess = self.excess(frame, step * axes)
            mends[(least > 0) & (excess < least)] = step
            least = np.minimum(least, excess)
            if not self.pointwise:  # the expectation under the two points at this distance
                excess = (excess + np.roll(excess, rank, axis=0)) / 2
            breaks[(level < 0) & ~(excess <= 0) & np.isinf(breaks)] = step / 2
        return breaks.min(axis=1, initial=np.inf).reshape(2, -1), mends.max(axis=1, initial=0).reshape(2, -1)

    def excess(self, frame: Frame, points: Array) -> Array:
        """(n, m) functions of order 1 that must be at most 0: at each point, or in expectation."""
        return np.zeros((len(points), 0))

    def violation(self, frame: Frame, atoms: StandardAtoms) -> float:
        """How far a distribution is from satisfying the fact, in standard units; infinite if unknown."""
        excess = self.excess(frame, atoms.points)
        if self.pointwise:  # a far atom's coordinates carry its rounding
            excess = excess / (1 + 1e-6 * np.linalg.norm(atoms.points, axis=1))[:, None]
        worst = np.max(excess if self.pointwise else atoms.probabilities @ excess, initial=0)
        return float(np.inf if np.isnan(worst) else worst)

    def lifted_violation(self, frame: Frame, atoms: StandardAtoms) -> float:
        """The same for what `lift` says, which is less than the fact if it is `relaxed`."""
        return self.violation(frame, atoms)

    def repair(self, frame: Frame, atoms: StandardAtoms) -> StandardAtoms:
        """A nearby distribution that is closer to satisfying `lift`."""
        return atoms

    def completions(
        self, frame: Frame, atoms: StandardAtoms, facts: Sequence[Fact]
    ) -> Iterable[StandardAtoms]:
        """For a `relaxed` fact: ways to make up the moment that ``atoms`` falls short of."""
        return ()


@dataclass(frozen=True, eq=False)
class Witness(Fact):
    """The data (n, N) that a set was fitted to: no constraint, but a likely member.

    With ``weights``, the rows are the cells of a set built around samples.
    """

    table: Array
    weights: Array | None = None

    def atoms(self, frame: Frame) -> StandardAtoms | None:
        """The data's distribution, unless it leaves the frame's range."""
        if not frame.holds(self.table).all():
            return None
        points = frame.to_standard(self.table)
        weights = np.full(len(points), 1 / len(points)) if self.weights is None else self.weights
        return StandardAtoms(points, weights, None if self.weights is None else np.arange(len(points)))
