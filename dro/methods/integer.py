"""Integer decisions: a mixed-integer linear program over the worst cases found so far.

Each round, that program proposes integers and proves a lower bound, since members of a set cost no more
than its worst case. Fixing the integers leaves a continuous model, which gives a guarantee and new
members. Cones among the deterministic constraints are replaced by their tangent planes in the same way.
"""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.certifying.lower_bound import add_member, member_program
from dro.compiling.model import Model
from dro.compiling.outcome import Outcome
from dro.compiling.scaled import Scaled
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.methods import conic
from dro.methods.greedy import method as gip
from dro.methods.options import Options, Progress
from dro.methods.rescaling import solve_scaled
from dro.solving import solve as solving
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, Kind, Rows
from dro.solving.program import Program, Solution

DEFAULT_ROUNDS = 200
INTEGER_SOLVERS = ("HIGHS", "SCIP", "GLPK_MI", "CBC", "SCIPY")
# Each round also visits this many of the other feasible points that the integer solver came across.
OTHER_POINTS = 3
# The gap that is enough for a first look at some integers.
ROUGH = 1e-3
# A proposal this many units from the continuous optimum is a sign that the master knows too little.
FAR = 4.0
# A member with more rows than this joins the master as its tangent, which keeps the master quick.
SMALL_MEMBER = 60
NO_INTEGERS = "No integer decision satisfies the constraints."


def solve(model: Model, options: Options) -> Outcome:
    return solve_scaled(model, options, lambda scaled: _Search(scaled, options).run())


@dataclass(frozen=True)
class _Continuous:
    """A continuous model's answer: the outcome, and its bounds and members in scaled units."""

    outcome: Outcome
    lower: float
    upper: float
    members: Sequence[Sequence[StandardAtoms]]


class _Search:
    """The state of the search, in scaled units. ``master`` is the mixed-integer program so far."""

    def __init__(self, scaled: Scaled, options: Options) -> None:
        self.scaled, self.options = scaled, options
        self.exact = all(term.original.is_exact for term in scaled.terms)
        self.master, self.is_complete = _first_master(scaled)
        self.lower, self.members, self.solver = -np.inf, 0, "HIGHS"
        self.best: _Continuous | None = None
        self.visits: Counter[tuple[float, ...]] = Counter()

    @property
    def upper(self) -> float:
        return np.inf if self.best is None else self.best.upper

    @property
    def cutoff(self) -> float:
        """What a decision must reach to be worth finding."""
        return self.upper - (self.scaled.allowance(self.upper, self.options.tol) * 0.8 if self.best else 0)

    def run(self) -> Outcome:
        scaled = self.scaled
        self.root = self._learn_from(scaled, self.options.tol / 4)
        if self.root.outcome.point is None:
            # An unbounded relaxation says nothing if no integer decision is feasible.
            if self.root.outcome.upper == -np.inf and self._propose(Affine.of(0.0)).status == "infeasible":
                return Outcome("conic", np.inf, np.inf, scaled.floor, "infeasible", notes=[NO_INTEGERS])
            return self.root.outcome
        self.lower, interrupted = self.root.lower, False
        try:
            note = self._rounds()
        except (SolverError, KeyboardInterrupt) as error:
            if self.best is None:
                raise
            interrupted = isinstance(error, KeyboardInterrupt)
            note = "It stopped on the time limit." if self.options.settings.seconds_left <= 0 else str(error)
            note = "It was interrupted." if interrupted else note
        lower = scaled.in_user_units(self.lower)
        if self.best is None:
            if self.lower == np.inf:
                return Outcome("conic", np.inf, np.inf, scaled.floor, "infeasible", notes=[NO_INTEGERS])
            return Outcome(
                "conic", lower, np.inf, scaled.floor, notes=["No safe integer decision was found.", note]
            )
        closed = scaled.gap(self.lower, self.upper) <= self.options.tol
        notes = [note, *(() if closed else self.best.outcome.notes)]
        return replace(
            self.best.outcome, lower=lower, solver=self.solver, notes=notes, interrupted=interrupted
        )

    def _rounds(self) -> str:
        """Run until the bounds meet or nothing more can be done, and say why it stopped."""
        scaled, options = self.scaled, self.options
        for count in range(1, 1 + (options.max_iters or DEFAULT_ROUNDS)):
            cutoff = self.cutoff
            proposal = None if count == 1 and not self.is_complete else self._propose(scaled.objective)
            if proposal is None or proposal.status == "unbounded":  # too few members yet to point anywhere
                proposal = self._propose(None)
            elif self.exact:
                self.lower = max(self.lower, min(proposal.lower, cutoff))
            if proposal.status == "infeasible" and self.exact:
                self.lower = max(self.lower, cutoff)
            progress = proposal.status == "solved" and self.lower < cutoff and self._visit(proposal.point)
            for point in proposal.others[:OTHER_POINTS] if progress and not self.is_complete else ():
                if self._choice(point) not in self.visits:
                    self._visit(point)
            bounds = scaled.in_user_units(self.lower), scaled.in_user_units(self.upper)
            stop = options.progress.record(*bounds, scaled.floor, self.members)
            if scaled.gap(self.lower, self.upper) <= options.tol:
                return f"Optimality was proven in {count} mixed-integer program{'s' * (count > 1)}."
            if stop:
                return "The callback stopped it."
            if not progress:
                return "No other integer decision looks better against the members found."
        return "It stopped on max_iters."

    def _propose(self, objective: Affine | None) -> Solution:
        """The best integers that could beat the cutoff; with no objective, the nearest to the continuous optimum."""
        program = copy.copy(self.master)
        program.rows = list(program.rows)
        if self.best is not None:
            program.constrain(NONNEG, self.cutoff - self.scaled.objective)
        if objective is None:
            columns = self.scaled.decisions.integers
            offsets = Affine.columns(columns) - self._centre[columns]
            distances = program.variable(len(columns))
            program.constrain(NONNEG, Affine.stack([distances - offsets, distances + offsets]))
            objective = distances.sum()
        program.objective, settings = objective, self.options.settings
        # A solver that the user names goes to the programs that it can take.
        solution = solving.solve(
            program, settings.automatic() if settings.solver in ("CLARABEL", "SCS") else settings
        )
        self.solver = solution.solver
        return solution

    @property
    def _centre(self) -> Array:
        return np.asarray(self.root.outcome.point)[: self.scaled.decisions.width]

    def _choice(self, point: Array) -> tuple[float, ...]:
        integers = self.scaled.decisions.integers
        return tuple(np.round(point[integers] * self.scaled.units.unit[integers]))

    def _visit(self, point: Array) -> bool:
        """Learn what these integers cost: roughly at first, and in full if they come back. False after that."""
        point, tol = point[: len(self._centre)], self.options.tol / 4
        self.visits[choice := self._choice(point)] += 1
        step = point - self._centre
        distance = np.abs(step[self.scaled.decisions.integers]).max()
        far = self.best is not None and distance > FAR * (
            1 + (1 / self.scaled.units.unit[self.scaled.decisions.integers]).max()
        )
        if far and self.visits[choice] == 1:  # by convexity, a cut on the way there usually rules it out too
            self._learn_from(
                self.scaled.with_integers_at(self._centre + step * (FAR / distance)), max(tol, ROUGH)
            )
            return True
        if self.visits[choice] > 2 + far:
            return False
        fixed, again = self.scaled.with_integers_at(point), self.visits[choice] > 1 + far
        answer = self._learn_from(fixed, tol if again or self.is_complete else max(tol, ROUGH), in_full=again)
        if answer.outcome.point is None:  # the worst cases of the least violation rule these integers out
            self._learn_from(fixed.elastic(), tol, in_full=again)
            return True
        if answer.lower < self.cutoff and not again and fixed.gap(answer.lower, answer.upper) > tol:
            answer = self._learn_from(fixed, tol)
        if answer.upper < self.upper:
            self.best = answer
        # The cut that rules out most touches the edge of the region that could still beat the best decision.
        # Near the continuous optimum the cost grows about quadratically, which says where that edge is.
        floor = self.root.upper
        if not self.is_complete and 0 < self.upper - floor < 0.7 * (answer.upper - floor):
            share = ((self.upper - floor) / (answer.upper - floor)) ** 0.6
            self._learn_from(self.scaled.with_integers_at(self._centre + share * step), max(tol, ROUGH))
        return True

    def _learn_from(self, scaled: Scaled, tol: float, in_full: bool = False) -> _Continuous:
        """Solve a continuous model, and add its members and the tangents of its cones to the master."""
        answer = _continuous(scaled, self.options, tol)
        if (point := answer.outcome.point) is None:
            return answer
        for term, found in zip(self.scaled.terms, answer.members, strict=True):
            for atoms in () if self.is_complete else found:
                add_member(self.master, term, atoms, None if in_full else point, beyond=SMALL_MEMBER)
                self.members += 1
        curved = [(key, rows) for key, rows in enumerate(self.scaled.rows) if rows.cone.kind > Kind.NONNEG]
        if curved:
            program = member_program(scaled, answer.members, restricted=True)
            solution = solving.solve(program, self.options.settings.automatic())
            if solution.status == "solved":
                self.master.rows += [_tangents(rows, solution.multipliers(key)) for key, rows in curved]
        return answer


def _first_master(scaled: Scaled) -> tuple[Program, bool]:
    """The linear part of the model, and whether it holds every term: by its dual, if that is exact and linear."""

    def linear_part() -> Program:
        program = scaled.program(integer=True)
        program.rows = [rows for rows in program.rows if rows.cone.kind <= Kind.NONNEG]
        return program

    if all(term.set.is_conic and term.set.covariance is None for term in scaled.terms):
        chosen, program = [term.formulations()[-1] for term in scaled.terms], linear_part()
        if all(formulation.exact for formulation in chosen):
            scaled.add_duals(program, chosen)
            if program.cone_name == "LP":
                return program, True
    return linear_part(), False


def _continuous(scaled: Scaled, options: Options, tol: float) -> _Continuous:
    settings = options.settings
    settings = settings.automatic() if settings.solver in (None, *INTEGER_SOLVERS) else settings
    settings = replace(settings, accuracy=min(tol / 5, 1e-5))
    inner = replace(options, tol=tol, max_iters=None, settings=settings, progress=Progress())
    if all(term.set.is_conic for term in scaled.terms):
        certificate = conic.certify(scaled, inner)
        members = [[] if member is None else [member] for member in certificate.members]
        outcome = conic.to_outcome(scaled, certificate, inner, "conic")
        return _Continuous(outcome, certificate.lower, certificate.solution.upper, members)
    found = gip.improve(scaled, replace(inner, max_iters=5 if tol >= ROUGH else None))
    if found.interrupted:
        raise KeyboardInterrupt
    outcome = gip.to_outcome(scaled, found, inner)
    return _Continuous(outcome, found.lower, found.upper, [members[:2] for members in found.members])


def _tangents(rows: Rows, multipliers: Array) -> Rows:
    """Any member of the dual cone gives a half-space that holds the cone."""
    normals = multipliers.reshape(rows.count, -1)
    sizes = np.linalg.norm(normals, axis=1)
    useful = np.flatnonzero(sizes > 1e-8)
    weights = (normals / np.maximum(sizes, 1e-8)[:, None]).ravel()
    planes = sp.csr_array((weights, np.arange(len(weights)), np.arange(rows.count + 1) * rows.cone.size))
    return Rows(NONNEG, rows.affine.mapped(planes[useful]))
