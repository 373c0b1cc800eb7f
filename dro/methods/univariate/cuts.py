"""Decisions against sets of one scalar, by cutting planes over the members found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.certifying.lower_bound import add_member, lower_bound
from dro.compiling.outcome import Outcome
from dro.compiling.scaled import Scaled
from dro.duality.dual import add_dual
from dro.duality.payoffs import Piecewise
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.facts.univariate import Statement
from dro.methods.options import Options
from dro.methods.univariate.curves import Curve, Spline
from dro.methods.univariate.worst_case import WorstCase, worst_expectation
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, ZERO
from dro.solving.program import Program, Solution
from dro.solving.solve import solve

_MOST_ROUNDS = 300
# Decisions are of order 1, so one that must be this large is taken to be unbounded.
_LARGEST_RADIUS = 1e8
_RELAXED = "A set has more constraints than the moments that were used, so no lower bound was proven."
_RESTRICTED = (
    "A chance constraint or a set was imposed in a safe form, which may exclude some valid decisions."
)


@dataclass(frozen=True)
class Trial:
    """A ``point``, with the worst case there of each term that is cut, in scaled units."""

    point: Array
    cases: Mapping[int, WorstCase]

    @property
    def is_finite(self) -> bool:
        return all(case.upper < np.inf for case in self.cases.values())


class CuttingPlanes:
    """Alternate a decision against the members so far with the worst case at that decision.

    The first gives a lower bound. The second gives an upper bound if the decision is feasible with each
    term at its worst case. When a term is in a constraint it seldom is, and the bound comes from the
    best convex combination of the decisions tried, whose worst case is at most the same combination of
    theirs. Terms with no statement here, such as robust inequalities, enter through their conic duals.

    ``members`` is added to in place, so that a run in other units can start from it.
    """

    def __init__(
        self,
        scaled: Scaled,
        statements: Mapping[int, Statement],
        members: list[list[StandardAtoms]],
        options: Options,
    ) -> None:
        self.scaled, self.statements, self.members, self.options = scaled, statements, members, options
        self.settings = replace(options.settings, accuracy=min(options.settings.accuracy, 1e-8))
        self.others = {
            i: term.formulations()[-1] for i, term in enumerate(scaled.terms) if i not in statements
        }
        self.losses = {
            i: term.payoff.loss
            for i, term in enumerate(scaled.terms)
            if i in statements and isinstance(term.payoff, Piecewise)
        }
        self.integer = scaled.decisions.model.has_integers
        self.exact = all(term.original.is_exact for term in scaled.terms) and all(
            f.exact for f in self.others.values()
        )
        self.trials: list[Trial] = []
        self.best: Trial | None = None
        self.lower, self.upper, self.radius = -np.inf, np.inf, 4.0
        self.last: Solution | None = None

    def run(self) -> Outcome:
        """Run until the bounds meet, or a limit is reached."""
        scaled, options, note, interrupted = self.scaled, self.options, "It stopped on max_iters.", False
        first = self._try(np.eye(1, scaled.decisions.width)[0])
        for index, case in first.cases.items():
            if (
                case.lower == np.inf
                and self._has_fixed_slopes(index)
                and scaled.terms[index].original.is_exact
            ):
                status = "unbounded" if index < scaled.decisions.model.leading else "infeasible"
                note = f"The worst case of {scaled.terms[index].original} is infinite at every decision."
                return Outcome("moments", np.inf, np.inf, scaled.floor, status, notes=[note, case.message])
        try:
            for _ in range(options.max_iters or _MOST_ROUNDS):
                radius = self.radius
                solution = self._next_decision()
                if solution.status == "infeasible" or self.radius > _LARGEST_RADIUS:
                    return self._without_decision(solution)
                known = sum(map(len, self.members))
                self._bound_from_above(self._try(solution.point))
                bounds = scaled.in_user_units(self._proven()), scaled.in_user_units(self.upper)
                stop = options.progress.record(*bounds, scaled.floor, known)
                if scaled.gap(self.lower, self.upper) <= options.tol / 2:
                    note = _RELAXED if self.exact else _RESTRICTED
                    break
                if stop or self.settings.seconds_left <= 0:
                    note = "The callback asked to stop." if stop else "It stopped on the time limit."
                    break
                if self.lower > -np.inf and (known, radius) == (sum(map(len, self.members)), self.radius):
                    note = "No new member narrows the bounds."
                    break
        except (SolverError, KeyboardInterrupt) as error:
            if self.best is None:
                raise
            note, interrupted = (
                f"It stopped early: {str(error) or 'interrupted.'}",
                not isinstance(error, SolverError),
            )
        return replace(self._outcome(note), interrupted=interrupted)

    def _proven(self) -> float:
        members = all(case.is_member for trial in self.trials for case in trial.cases.values())
        return self.lower if self.exact and members else -np.inf

    def _has_fixed_slopes(self, index: int) -> bool:
        loss = self.losses[index]
        return loss.quadratic is None and not loss.coefficients[1::2].indices.any()

    def _try(self, point: Array) -> Trial:
        """Find each term's worst case at a point, and keep the members that are new."""
        cases = {}
        for index, statement in self.statements.items():
            original, loss = self.scaled.terms[index].original, self.losses[index]
            spline, frame = Spline.of(loss, point[: len(loss.curvature)]), original.set.frame
            curve = Curve(
                lambda z, spline=spline, frame=frame: spline(frame.to_standard(z[:, None])[:, 0]),  # type: ignore[misc]
                frame.to_user(spline.knots[:, None])[:, 0],
            )
            cases[index] = worst_expectation(original, statement, curve, self.options)
            atoms, term = cases[index].standard(original), self.scaled.terms[index]
            reached = max(
                (term.payoff.expectation(known, point) for known in self.members[index]), default=-np.inf
            )
            if cases[index].value > reached + 1e-4 * self.options.tol * abs(cases[index].value):
                self.members[index].append(atoms)
        self.trials.append(Trial(point, cases))
        return self.trials[-1]

    def _program(self) -> Program:
        program = self.scaled.program(self.integer)
        for index, formulation in self.others.items():
            term = self.scaled.terms[index]
            add_dual(program, term.epigraph, term.payoff, formulation)
        return program

    def _master(self, margin: float = 0.0, boxed: bool = False) -> Solution:
        """The best decision against the members, with each term raised by ``margin``."""
        program = self._program()
        for index in self.statements:
            term = self.scaled.terms[index]
            for atoms in self.members[index]:
                add_member(program, replace(term, epigraph=term.epigraph - margin), atoms)
        if boxed:
            columns = Affine(sp.eye_array(self._count, 1 + self._count, k=1)) * (1 / self.radius)
            program.constrain(NONNEG, Affine.stack([1 - columns, 1 + columns]))
        self.last = solve(program, self.settings)
        return self.last

    @property
    def _count(self) -> int:
        return sum(variable.size for variable in self.scaled.decisions.model.variables)

    def _size(self, point: Array) -> float:
        return float(np.abs(point[1 : 1 + self._count]).max(initial=0))

    def _next_decision(self) -> Solution:
        """The master's solution, kept in a box that grows while too few members bound it."""
        try:
            free = self._master()
        except SolverError:
            if self.settings.seconds_left <= 0:
                raise
            free = Solution("unbounded", "", "")
        if free.status == "infeasible":
            return free
        if free.status == "solved":
            self.lower = max(self.lower, free.lower)
            if self._size(free.point) <= self.radius:
                return free
        while (boxed := self._master(boxed=True)).status != "solved":
            if free.status == "solved":
                self.radius = 2 * self._size(free.point)
                return free
            self.radius *= 16
            if self.radius > _LARGEST_RADIUS:
                return boxed
        # The box grows only once the decision at its edge is about as good as the members promised.
        if self.upper - boxed.lower <= max(1.0, abs(boxed.lower)) / 10 or self.upper == np.inf:
            if self._size(boxed.point) > 0.99 * self.radius:
                self.radius *= 4 if self.radius < 100 else 100
            if free.status != "solved" and self.exact and not self.integer and self.best is not None:
                found = lower_bound(self.scaled, self.members, self.settings, self.best.point)
                self.lower = max(self.lower, found)
        return boxed

    def _bound_from_above(self, trial: Trial) -> None:
        if not trial.is_finite or self._accept(trial):
            return
        combination = self._combination()
        if combination is None:
            terms = self.scaled.terms
            excess = max(
                case.upper - terms[i].epigraph.value(trial.point)[0] for i, case in trial.cases.items()
            )
            self.radius = max(self.radius, 2 * self._size(trial.point))
            for margin in max(excess, 1e-7) * np.array([2, 0.25, 0.01]):
                if (inside := self._master(margin, boxed=True)).status == "solved":
                    self._try(inside.point)
                    combination = self._combination()
                    break
        if combination is not None and combination.upper < self.upper:
            self.upper, self.best = combination.upper, self._try(combination.point)

    def _accept(self, trial: Trial) -> bool:
        """Whether the point is as feasible with each term at its worst case. If so, it may be the best."""
        point = trial.point.copy()
        for index, case in trial.cases.items():
            point[self.scaled.terms[index].epigraph.matrix.indices] = case.upper

        def violation(at: Array) -> float:
            values = (
                (rows.cone, rows.affine.value(at).reshape(rows.count, -1))
                for rows in self.scaled.rows
                if rows.count
            )
            return max((np.abs(cone.correction(value)).max() for cone, value in values), default=0.0)

        if violation(point) > violation(trial.point) + 1e-10:
            return False
        if (upper := float(self.scaled.objective.value(point)[0])) < self.upper:
            self.upper, self.best = upper, replace(trial, point=point)
        return True

    def _combination(self) -> Solution | None:
        """The best feasible decision whose features are a convex combination of those tried."""
        program, trials = self._program(), [trial for trial in self.trials if trial.is_finite]
        for index, loss in self.losses.items():
            tables = [table for table in (loss.coefficients, loss.quadratic) if table is not None]
            columns = np.unique(np.concatenate([[0], *(table.indices for table in tables)]))
            weights = program.multipliers(NONNEG, len(trials))
            features = Affine(sp.eye_array(self.scaled.decisions.width, format="csr")[columns])
            program.constrain(ZERO, features - weights.mapped(np.array([t.point[columns] for t in trials]).T))
            bound = weights.mapped(np.array([trial.cases[index].upper for trial in trials]))
            program.constrain(NONNEG, self.scaled.terms[index].epigraph - bound)
        try:
            solution = solve(program, self.settings)
        except SolverError:
            return None
        return solution if solution.status == "solved" else None

    def _without_decision(self, solution: Solution) -> Outcome:
        floor = self.scaled.floor
        if self.best is not None:
            if self.lower > -np.inf or self.upper > -1e-4 * _LARGEST_RADIUS:
                return self._outcome("The members found do not bound the decisions.")
            note = "The objective improves without limit. Bound the decisions."
            return Outcome("moments", -np.inf, -np.inf, floor, "unbounded", notes=[note])
        if (
            solution.status == "infeasible"
            and self.exact
            and not any(s.unstated for s in self.statements.values())
        ):
            note = "No decision satisfies the constraints in the worst case."
            return Outcome("moments", np.inf, np.inf, floor, "infeasible", notes=[note])
        note = "No decision was found that satisfies the safe form of the constraints; one may still exist."
        return Outcome("moments", -np.inf, np.inf, floor, notes=[note])

    def _outcome(self, note: str) -> Outcome:
        scaled, best, lower = self.scaled, self.best, self._proven()
        if best is None or self.last is None:
            raise SolverError(
                f"No decision was found that is feasible and has a finite worst case. {note} Bound the support, "
                "or add a moment that grows faster than the loss."
            )
        if not self.exact and not any(statement.unstated for statement in self.statements.values()):
            lower = lower_bound(scaled, self.members, self.settings, best.point)
        outcome = scaled.outcome("moments", lower, self.upper, best.point, [None] * len(scaled.terms))
        cases, values = list(outcome.worst_cases), list[float | None]([None] * len(scaled.terms))
        for index, case in best.cases.items():
            term = scaled.terms[index]
            cases[index] = case.distribution(term.original, scaled.allowance(self.upper, self.options.tol))
            if term.original.threshold is None:
                values[index] = term.origin + term.unit * case.upper
        notes = [note] if scaled.gap(lower, self.upper) > self.options.tol else []
        notes += dict.fromkeys(case.message for case in best.cases.values())
        return replace(
            outcome,
            worst_cases=cases,
            term_values=values,
            notes=notes,
            cone=self.last.cone,
            solver=self.last.solver,
            multipliers=self._multipliers(best),
        )

    def _multipliers(self, best: Trial) -> Array | None:
        """Those of the first term that is cut, in the user's units."""
        for index, case in best.cases.items():
            if case.multipliers is not None:
                term = self.scaled.terms[index]
                return term.unit * case.multipliers + term.origin * np.eye(1, len(case.multipliers))[0]
        return None
