"""The conic method: every set's dual in one program, then a member to prove it tight."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, zip_longest

import numpy as np

from dro.certifying.diagnosis import diagnose
from dro.certifying.lower_bound import lower_bound
from dro.certifying.members import best_member, members_reaching
from dro.certifying.random_grid import grid_members, suits_random_grid
from dro.compiling.scaled import Scaled
from dro.duality.dual import Dual
from dro.duality.formulations import Formulation
from dro.facts.coordinates import StandardAtoms
from dro.methods.options import Options
from dro.methods.search import Best, ScaledSearch, Step, listed, no_member
from dro.solving import clock
from dro.solving import solve as solving
from dro.solving.program import Solution
from dro.solving.solve import SLACK
from dro.tolerances import BINDING_WEIGHT

# How many further members of each term are tried as the proof of a decision.
ALTERNATIVES = 5
# A gap within this many times the solver's accuracy is put down to the solver, and a wider one to the formulation.
NUMERICAL_GAP = 1e3
# How often a program is solved again more accurately, and the finest accuracy that double precision allows.
REFINEMENTS, FINEST_ACCURACY = 2, 1e-11
# A term with less weight than this in the objective cannot be the cause of a gap.
NEGLIGIBLE_WEIGHT = 1e-7

OneEach = Sequence[StandardAtoms | None]


class Conic(ScaledSearch):
    """A continuous model over finite sets. Each round is one program: a tighter one, or the same more accurately."""

    method = "conic"

    def __init__(self, scaled: Scaled, options: Options) -> None:
        super().__init__(scaled, options)
        self.settings = options.settings
        # For each term, the formulation in use and then the tighter ones.
        self.ladders = [term.formulations() for term in scaled.terms]

    def first_formulations(self) -> dict[int, Formulation]:
        return {index: ladder[0] for index, ladder in enumerate(self.ladders)}

    def steps(self, best: Best) -> Iterator[Step]:
        scaled, start, refinements = self.scaled, None, REFINEMENTS
        while True:
            chosen, program = [ladder[0] for ladder in self.ladders], scaled.program()
            duals = scaled.add_duals(program, chosen)
            solution = solving.solve(program, self.settings, start)
            size = sum(len(rows.affine) for rows in program.rows)
            step = Step(size=size, cone=solution.cone, solver=solution.solver)
            if solution.status == "infeasible" and self._tighten(self.ladders):
                yield step
                continue
            if solution.status != "solved":
                yield replace(step, verdict=diagnose(scaled, solution.status, chosen, self.settings))
                return
            weights = np.array([dual.weight(solution) for dual in duals])
            yield replace(
                step, guarantee=self.guarantee(solution, list(weights > BINDING_WEIGHT)), ends_round=False
            )

            members, shortfalls = self._worst_members(solution, duals)
            tight = (weights > BINDING_WEIGHT) | (shortfalls < self.options.tol)
            yield Step(self.guarantee(solution, list(tight)), members=listed(members), ends_round=False)
            losses = np.where(weights > NEGLIGIBLE_WEIGHT, shortfalls, 0) * weights
            yield self._proof(solution, duals, members, float(losses.sum()))

            gap = (best.upper - best.lower) / scaled.unit
            allowance = scaled.allowance(solution.upper, self.options.tol)
            is_numerical = gap < NUMERICAL_GAP * self.settings.accuracy
            loose = [
                each
                for each, loss in zip(self.ladders, losses, strict=True)
                if loss > allowance / 2 / len(losses)
            ]
            # Members that reach the value here may still leave room elsewhere, which only a tighter program can use.
            if self._tighten(loose or ([] if is_numerical else self.ladders)):
                start = None
            elif refinements and is_numerical and solution.error <= SLACK * self.settings.accuracy:
                refinements, start = refinements - 1, solution
                accuracy = min(self.settings.accuracy, 3 * solution.error) * np.clip(
                    0.3 * allowance / gap, 0.01, 0.3
                )
                self.settings = replace(self.settings, accuracy=max(accuracy, FINEST_ACCURACY))
            else:
                self.exhausted = self._why_open(best)
                yield from self._from_random_grids(best, solution, duals)
                self.exhausted = self._why_open(best)
                return

    @staticmethod
    def _tighten(ladders: Sequence[list[Formulation]]) -> bool:
        """Move each of these terms to its next formulation. False if none has one."""
        tighter = [ladder for ladder in ladders if len(ladder) > 1]
        for ladder in tighter:
            ladder.pop(0)
        return bool(tighter)

    def _enough(self, solution: Solution, index: int, dual: Dual) -> float:
        """The expected loss that a term's member must reach, to leave no more than its share of the gap."""
        terms, tol = self.scaled.terms, self.options.tol
        share = self.scaled.allowance(solution.upper, tol) / 4 / len(terms)
        level = float(solution.value(terms[index].epigraph)[0])
        return level - min(share / max(dual.weight(solution), NEGLIGIBLE_WEIGHT / 10), 10 * tol)

    def _worst_members(self, solution: Solution, duals: Sequence[Dual]) -> tuple[OneEach, np.ndarray]:
        """Each term's member, and how far its expected loss falls short of the term's bound."""
        members, shortfalls = [], []
        for index, (term, dual) in enumerate(zip(self.scaled.terms, duals, strict=True)):
            enough = self._enough(solution, index, dual)
            members.append(
                member := best_member(
                    term.set, dual.candidates(solution), term.payoff, solution.point, enough
                )
            )
            reached = -np.inf if member is None else term.payoff.expectation(member, solution.point)
            shortfalls.append(solution.value(term.epigraph)[0] - reached)
        return members, np.array(shortfalls)

    def _proof(self, solution: Solution, duals: Sequence[Dual], members: OneEach, shortfall: float) -> Step:
        """The best lower bound from these members or from others that are as bad at this decision.

        A member can be the worst at this decision, and yet leave a better decision open. Another may not.
        """
        scaled, step = self.scaled, self._proven_by(members, solution)
        allowance = scaled.allowance(solution.upper, self.options.tol)
        explained = scaled.in_user_units(solution.upper - allowance - 10 * (shortfall + solution.error))
        if step.lower >= explained or not scaled.is_exact:
            return step
        alternatives = [
            members_reaching(
                t.set, dual.candidates(solution), t.payoff, solution.point, self._enough(solution, i, dual)
            )
            for i, (t, dual) in enumerate(zip(scaled.terms, duals, strict=True))
        ]
        for others in zip_longest(*(islice(found, 1, 1 + ALTERNATIVES) for found in alternatives)):
            trial = [other or member for other, member in zip(others, members, strict=True)]
            if (other := self._proven_by(trial, solution)).lower > step.lower:
                step, members = other, trial
            if step.lower >= scaled.in_user_units(solution.upper - allowance) or clock.is_late():
                break
        return step

    def _proven_by(self, members: OneEach, solution: Solution) -> Step:
        enough = solution.upper - self.scaled.allowance(solution.upper, self.options.tol)
        found = lower_bound(self.scaled, listed(members), self.settings, solution.point, enough)
        return self.proof(found, members=listed(members))

    def _from_random_grids(self, best: Best, solution: Solution, duals: Sequence[Dual]) -> Iterator[Step]:
        """The last resort for an open gap: better members, near those of the tightest program."""
        if not self.scaled.is_exact:
            return
        pairs = zip(self.scaled.terms, duals, strict=True)
        seeds = [list(dual.candidates(solution)) if suits_random_grid(term) else [] for term, dual in pairs]
        known = [next(iter(found), None) for found in self.members(best)]
        for members in grid_members(self.scaled, known, seeds, self.settings):
            yield self._proven_by(members, solution)

    def _why_open(self, best: Best) -> str:
        if not self.scaled.is_exact or best.guarantee is None:
            return ""
        for term, found, tight in zip(
            self.scaled.terms, self.members(best), best.guarantee.tight, strict=True
        ):
            if tight and not found:
                return f"{no_member(term)} The set may be empty."
        if not all(ladder[0].exact for ladder in self.ladders):
            return "The program relaxes the set, and no member was found that reaches its value."
        return "No member was found that reaches the value to within tol: the solver's accuracy ran out."
