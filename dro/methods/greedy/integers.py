"""Greedy improvement with integer decisions: a sequence of mixed-integer programs over supersets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dro._typing import Array
from dro.certifying.lower_bound import member_program
from dro.errors import SolverError, UnsupportedModelError
from dro.methods.greedy.cuts import Superset
from dro.methods.greedy.rounds import Greedy, Improvement, master_program, reason_for
from dro.methods.options import Options, Progress
from dro.solving import solve as solving

DEFAULT_ROUNDS = 20
# Continuous rounds, which are far cheaper: on the relaxation first, and then at each integer decision.
WARM_UP_ROUNDS, INNER_ROUNDS = 8, 6
PATIENCE = 5
# The mixed-integer program only proposes a decision, so it need not be solved closely.
PROPOSAL_GAP = 1e-3


def improve_integer(relaxed: Greedy, options: Options) -> Improvement:
    """Solve a model with integers, given the loop on its continuous relaxation at its first round."""
    cone = master_program(relaxed.scaled, relaxed.supersets)[0].cone_name
    if options.settings.solver is None and cone != "LP":
        if cone != "SOCP":
            raise UnsupportedModelError(
                f'With integers, method="gip" needs a mixed-integer {cone} solver, and SCIP stops at second-order '
                "cones. Leave `method` out."
            )
        solving.require_installed("SCIP")
    relaxed.options = replace(options, settings=options.settings.automatic(), progress=Progress())
    warm = relaxed.run(1 if options.cuts == "single" else WARM_UP_ROUNDS)
    if warm.interrupted:
        raise KeyboardInterrupt
    return warm if warm.lower == np.inf else _Sequence(relaxed, warm, options).run()


class _Sequence:
    """Chen, Sim and Xu's Appendix B, with a lower bound.

    Each round takes integers from the mixed-integer program over the supersets, and improves the cuts at
    them. Every guarantee comes from those continuous programs, whose multipliers can be checked. The members
    that they find make a mixed-integer program of their own, which gives the lower bound and a second decision.
    """

    def __init__(self, relaxed: Greedy, warm: Improvement, options: Options) -> None:
        self.scaled, self.quiet, self.options = relaxed.scaled, relaxed.options, options
        self.single = options.cuts == "single"
        self.best = replace(warm, status="infeasible", upper=np.inf, point=None)
        self.members = [list(found) for found in warm.members]
        self.start, self.visited = warm.supersets, dict[bytes, Sequence[Superset]]()
        # The cuts for the next mixed-integer program, whose time grows fast with them; None if they are not new.
        self.outer: Sequence[Superset] | None = (
            warm.supersets if self.single else warm.essentials or warm.supersets
        )
        self.solver = warm.solver

    def run(self) -> Improvement:
        scaled, options = self.scaled, self.options
        rounds, idle = options.max_iters or DEFAULT_ROUNDS, 0
        reason, interrupted = f"It stopped on max_iters, after {rounds} round{'s' * (rounds > 1)}.", False
        try:
            for _ in range(rounds):
                earlier = self.best
                self._round()
                best = self.best
                if best.status == "unbounded" or best.lower == np.inf:
                    reason = "No integer decision satisfies the constraints in the worst case."
                    break
                bounds = scaled.in_user_units(best.lower), scaled.in_user_units(best.upper)
                interrupted = options.progress.record(
                    *bounds, scaled.floor, sum(s.size for s in best.supersets)
                )
                moved = max(scaled.gap(best.upper, earlier.upper), scaled.gap(earlier.lower, best.lower))
                idle = 0 if moved > options.tol or self.single else idle + 1
                stops = {
                    "The callback stopped it.": interrupted,
                    "It stopped on tol.": scaled.gap(best.lower, best.upper) <= options.tol,
                    "It stopped on time_limit.": options.settings.seconds_left <= 0,
                    f"It stopped because neither bound moved by tol in {PATIENCE} rounds.": idle >= PATIENCE,
                }
                if any(stops.values()):
                    reason = next(text for text, holds in stops.items() if holds)
                    break
        except (SolverError, KeyboardInterrupt) as error:
            if self.best.point is None:
                raise
            reason, interrupted = reason_for(error), isinstance(error, KeyboardInterrupt)
        return replace(self.best, solver=self.solver, notes=(reason,), interrupted=interrupted)

    def _round(self) -> None:
        if self.outer is not None:
            program, self.outer = master_program(self.scaled, self.outer, integer=True)[0], None
            solution = solving.solve(program, replace(self.options.settings, accuracy=PROPOSAL_GAP))
            self.solver = solution.solver
            if solution.status == "unbounded":
                self.best = replace(self.best, status="unbounded", upper=-np.inf, point=None)
                return
            if solution.status == "solved":
                self._visit(solution.point)
        solution = solving.solve(member_program(self.scaled, self.members, integer=True), self.quiet.settings)
        if solution.status == "infeasible" and self.best.point is None:
            self.best = replace(self.best, lower=np.inf)
        elif solution.status == "solved":
            self.best = replace(self.best, lower=max(self.best.lower, solution.lower))
            if self.scaled.gap(self.best.lower, self.best.upper) > self.options.tol and not self.single:
                self._visit(solution.point)

    def _visit(self, point: Array) -> None:
        """Improve the cuts at these integers, from where any earlier visit ended."""
        scaled, options = self.scaled, self.quiet
        columns = scaled.decisions.integers
        key = (np.round(point[columns] * scaled.units.unit[columns]) + 0.0).tobytes()
        rounds = 2 if self.single else INNER_ROUNDS
        if (
            self.best.point is None and options.settings.seconds_left <= 0
        ):  # one program makes the decision safe
            options, rounds = replace(options, settings=replace(options.settings, deadline=np.inf)), 1
        start = self.start if self.single else self.visited.get(key, self.start)
        greedy = Greedy(scaled.with_integers_at(point), start, options)
        found = greedy.run(rounds)
        self.visited[key] = greedy.supersets
        self.members = [[*new[:2], *old] for new, old in zip(found.members, self.members, strict=True)]
        if found.point is not None and found.upper < self.best.upper:
            if scaled.gap(found.upper, self.best.upper) > PROPOSAL_GAP:
                self.outer = found.essentials
            self.best = replace(found, lower=self.best.lower, cone=self.best.cone)
        if self.single:
            self.start = self.outer = greedy.supersets
        if found.interrupted:
            raise KeyboardInterrupt
