"""Carrying out a solved plan, one outcome at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.duality.formulations import Shape
from dro.duality.payoffs import Payoff
from dro.facts.auxiliaries import Auxiliaries
from dro.facts.coordinates import Embedding, Frame, StandardAtoms
from dro.methods.recourse.convex import ConvexProgram
from dro.methods.recourse.extensive import Tree
from dro.methods.recourse.rules import Rule
from dro.methods.recourse.stages import Stages, Waiting
from dro.solving import clock
from dro.solving.affine import Affine, repeated
from dro.solving.cones import Rows
from dro.solving.program import Program
from dro.solving.repeated import RepeatedProgram
from dro.tolerances import LAST_DIGITS

# A row holds if it is off by no more than the first share of its size, which is the solvers' error. If no decision
# does that well, the best is still returned up to the second.
HOLDS, NEARLY_HOLDS = 1e-7, 1e-5
# The decisions at this many outcomes are remembered, since each leaf of a model asks for the same ones.
REMEMBERED = 20_000
# An incumbent is audited after the time limit too. The recourse may run this far past the limit, and then gets
# only enough time for an easy program at each outcome.
GRACE_SECONDS, EASY_SECONDS = 2.0, 0.25


@dataclass(frozen=True, eq=False)
class Policy:
    """The ``fitted`` rules decide first, and a small program then gives the ``free`` entries their least loss.

    ``offsets`` (R, 1 + N) are the rows at the first stage. The answer for an outcome never depends on what was
    asked before, so that the decisions which are read one by one belong together.
    """

    stages: Stages
    offsets: Array
    fitted: Sequence[tuple[Rule | Tree, Array]]
    free: Array
    auxiliaries: Sequence[Auxiliaries] = ()
    _known: dict[bytes, tuple[Array, Array]] = field(default_factory=dict, repr=False)
    _lock: Lock = field(default_factory=Lock, repr=False)  # threads share the cache and one HiGHS object

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self.stages, self.offsets, self.fitted, self.free, self.auxiliaries)

    def features(self, outcomes: Array) -> Array:
        """What the rules are linear in, with a row for each of the outcomes (n, N)."""
        return np.hstack(
            [self.stages.monomials(outcomes), *(each.function(outcomes) for each in self.auxiliaries)]
        )

    def at(self, outcome: Array) -> tuple[Array, Array]:
        """All of y and the losses, in scaled units. They are NaN if no decision keeps the constraints."""
        with self._lock:
            if (key := outcome.tobytes()) not in self._known:
                if len(self._known) >= REMEMBERED:
                    self._known.clear()
                with clock.overtime(max(clock.seconds_left() + GRACE_SECONDS, EASY_SECONDS)):
                    self._known[key] = self._decide(outcome)
            return self._known[key]

    def _decide(self, outcome: Array) -> tuple[Array, Array]:
        stages, features = self.stages, self.features(outcome[None])[0]
        parts = [rule.values(coefficients, features) for rule, coefficients in self.fitted]
        monomials, limited = features[: stages.side], self._limited
        matrix = stages.matrix if stages.is_fixed else repeated(monomials[None], len(limited)) @ stages.later
        choices = np.zeros((max(map(len, parts), default=1), len(self.free)))
        for (rule, _), part in zip(self.fitted, parts, strict=True):
            choices[:, rule.waiting.entries] = part
        offsets, reach = self.offsets @ monomials, np.abs(monomials).max()
        if self.free.any() and np.isfinite(choices).all():
            for choice in choices:
                program = self._fixed_program if self._is_fixed else self._program(matrix, choice)
                choice[self.free] = self._best(program, (offsets + matrix @ choice)[self._rows], reach)
        rows = offsets + (matrix @ choices.T).T
        sizes = reach + (abs(matrix) @ np.abs(choices.T)).T
        excess = (np.where(stages.equal, np.abs(rows), rows) / sizes)[:, limited].max(axis=1, initial=0)
        excess = np.where(np.isfinite(choices).all(axis=1), np.maximum(excess, HOLDS), np.inf)
        best = np.lexsort((rows[:, stages.is_loss].sum(axis=1), excess))[0]
        missing = 0 if excess[best] <= NEARLY_HOLDS else np.nan
        return choices[best] + missing, rows[best, stages.is_loss] + missing

    def _best(self, program: RepeatedProgram | ConvexProgram, offsets: Array, reach: float) -> Array | float:
        """An outcome on the support's edge may leave no room, so the rows are then eased by the solvers' error.

        That error is in the slopes too, and so it grows with the outcome's ``reach``.
        """
        for slack in (0, HOLDS / 10, HOLDS * reach + LAST_DIGITS * np.abs(offsets).max(initial=0)):
            program.forget()
            if (point := program.solve(offsets, slack).point) is not None:
                return np.where(self.stages.is_whole[self.free], np.round(point), point)
        return np.nan

    @cached_property
    def _limited(self) -> Array:
        """The constraints that hold a decision that waits."""
        return (np.diff(self.stages.pattern.indptr) > 0) & ~self.stages.is_loss

    @cached_property
    def _rows(self) -> Array:
        return np.flatnonzero((self.stages.pattern @ self.free > 0) & ~self.stages.is_loss)

    @property
    def _is_fixed(self) -> bool:
        """Whether one linear program serves every outcome."""
        return self.stages.is_fixed and not self.stages.cones

    @cached_property
    def _fixed_program(self) -> RepeatedProgram | ConvexProgram:
        return self._program(self.stages.matrix, np.zeros(len(self.free)))

    def _program(self, matrix: sp.csr_array, choice: Array) -> RepeatedProgram | ConvexProgram:
        """Over the free entries, with the others as in ``choice``."""
        stages, free = self.stages, np.flatnonzero(self.free)
        cost, matrix = matrix[stages.losses].sum(axis=0)[free], matrix[self._rows][:, free]
        linear = cost, matrix, stages.equal[self._rows], stages.is_whole[free]
        if not stages.cones:
            return RepeatedProgram(*linear)
        whole = Affine.from_parts(
            np.append(1, choice), sp.eye_array(1 + len(choice), format="csc")[:, 1 + free]
        )
        return ConvexProgram(*linear, [Rows(each.cone, whole.mapped(each.affine)) for each in stages.cones])


@dataclass(frozen=True, eq=False)
class OwnPolicy:
    """One decision's part in a policy, in the user's units. It is what an `Adaptive` holds after a solve."""

    policy: Policy
    waiting: Waiting

    @property
    def units(self) -> Array:
        return self.policy.stages.units[self.waiting.entries]

    @property
    def noise(self) -> Array:
        """What a solver's error in each entry is a share of. Whole numbers have none."""
        return self.units * (not self.waiting.is_whole)

    @property
    def has_tree(self) -> bool:
        """Whether some decision has a value only for the set's own histories."""
        return any(isinstance(rule, Tree) for rule, _ in self.policy.fitted)

    @property
    def checks_constraints(self) -> bool:
        """An early decision cannot know whether the constraints will hold."""
        return bool(self.waiting.seen.all())

    def __call__(self, outcomes: Array) -> Array:
        if self.checks_constraints:
            rows = [self.policy.at(outcome)[0][self.waiting.entries] for outcome in outcomes]
        else:
            rule, coefficients = next(pair for pair in self.policy.fitted if pair[0].waiting is self.waiting)
            rows = [rule.values(coefficients, each)[0] for each in self.policy.features(outcomes)]
        origins, decision = self.policy.stages.origins[self.waiting.entries], self.waiting.decision
        values = origins + np.reshape(rows, (-1, len(self.units))) * self.units
        if decision is not None and decision.is_nonneg():  # a root or a logarithm of it may be asked for
            values[(values < 0) & (values > -HOLDS * self.units)] = 0
        return values


@dataclass(frozen=True, eq=False)
class PolicyLoss(Payoff):
    """Loss number ``index`` under a policy, at atoms in ``frame``. It serves only to compare members."""

    policy: Policy
    index: int
    frame: Frame

    def values(self, atoms: StandardAtoms, point: Array) -> Array:
        losses = [self.policy.at(outcome)[1][self.index] for outcome in self.frame.to_user(atoms.points)]
        return np.nan_to_num(losses, nan=1 / LAST_DIGITS)

    def within(self, embedding: Embedding, cells: slice) -> PolicyLoss:
        outer, steps = self.frame, embedding.matrix[1:]
        inner = Frame(
            outer.to_user(steps[:, 0]), outer.basis @ steps[:, 1:], embedding.inverse @ outer.inverse
        )
        return replace(self, frame=inner)

    def shape(self, on_points: bool = False) -> Shape:
        raise TypeError("A policy's loss has no pieces.")

    def epigraph(self, program: Program, atoms: StandardAtoms, weights: Array) -> Affine:
        return Affine.of(weights * self.values(atoms, np.ones(1)))
