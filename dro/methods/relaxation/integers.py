"""Integer decisions under the relaxation: round through a linear program over members, and bound again.

Outer approximation would need new members at every proposal, which cost more here than all else, and the
relaxation's own gap would keep it from ever closing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dro._typing import Array
from dro.compiling.scaled import Compiled, Scaled
from dro.errors import SolverError
from dro.methods.driver import run_quietly
from dro.methods.integer.master import distance_from, integers_at
from dro.methods.options import Options
from dro.methods.relaxation.members import program_of_members
from dro.methods.relaxation.method import Relaxation
from dro.methods.search import Best, ScaledSearch, Search, Step
from dro.solving import clock
from dro.solving.cones import NONNEG
from dro.solving.program import Program, Solution
from dro.solving.solve import Settings, solve

# What a unit of distance from the continuous plan costs, in scaled units. A member's expected loss is almost
# flat near that plan, where the worst case is not, so the first try stays close and the second trusts the member.
PROXIMITY_WEIGHTS = (0.3, 0.003)
# The room, in scaled units, that further tries leave in each worst case if no plan has been safe so far.
MARGINS = (0.003, 0.02, 0.1, 0.5)
# The gap of the relaxation is far above that of a short integer search: this gap, these nodes, these seconds.
ROUGH_GAP, MOST_NODES, MOST_SECONDS = 3e-3, 200, 30


def begin(compiled: Compiled, options: Options) -> Search:
    return (Rounding if compiled.model.has_integers else Relaxation)(compiled.scaled, options)


class Rounding(ScaledSearch):
    """Each round bounds one integer plan near that of the continuous model."""

    method = "relaxation"
    exhausted = "No other integer plan near the continuous one was tried."

    def __init__(self, scaled: Scaled, options: Options) -> None:
        super().__init__(scaled, options)
        self._options = replace(options, method="relaxation")  # no pieces are generated
        self.root = Relaxation(scaled, self._options, cut_share=0.3, member_share=0.3)

    def require_size(self) -> None:
        self.root.require_size()

    def steps(self, best: Best) -> Iterator[Step]:
        options, tried = self.options, set()
        root = run_quietly(self.root, options.tol, options.max_iters)
        yield Step(
            lower=root.lower, members=root.members, verdict=root.verdict, cone=root.cone, ends_round=False
        )
        tries = [
            *((weight, None) for weight in PROXIMITY_WEIGHTS),
            *((PROXIMITY_WEIGHTS[0], m) for m in MARGINS),
        ]
        for weight, margin in tries:
            if margin is not None and best.guarantee is not None:
                break
            try:
                solution = _roughly(self._near(np.asarray(root.point), weight, margin))
            except SolverError:  # the next weight or margin makes another program
                continue
            if solution.status == "solved" and (key := integers_at(self.scaled, solution.point)) not in tried:
                tried.add(key)
                fixed = Relaxation(self.scaled.with_integers_at(solution.point), self._options, 0.4, 0)
                answer = run_quietly(fixed, options.tol, options.max_iters)
                yield Step(answer.guarantee and replace(answer.guarantee, worst_cases=None), cone=answer.cone)
        clock.check()

    def last_step(self, best: Best) -> Step | None:
        """The lower bound over the integers."""
        if self.root.found is None:
            return None
        try:
            proof = _roughly(self._program())
        except SolverError:
            return None
        return Step(lower=np.inf if proof.status == "infeasible" else self.scaled.in_user_units(proof.lower))

    def caveats(self, best: Best) -> Sequence[str]:
        return self.root.caveats(best)

    def _program(self) -> Program:
        root = self.root
        assert root.found is not None and root.tightening is not None
        point = root.tightening.nearest.solution.point
        return program_of_members(self.scaled, root.sign_forms, root.found, point, integer=True)

    def _near(self, point: Array, weight: float, margin: float | None) -> Program:
        """The members' program, drawn to ``point``, with each relaxed term ``margin`` above its bound's tangent."""
        program, columns = self._program(), self.scaled.decisions.integers
        program.objective += distance_from(program, columns, point) * (weight / np.sqrt(len(columns)))
        if margin is not None and self.root.tightening is not None:
            for index, term in self.root.tightening.relaxed.items():
                side = term.sign_form.side
                weights = np.vstack([np.eye(1, side), term.moments[side:, :side]])
                tangent = term.sign_form.coefficients.mapped(weights.ravel())
                program.constrain(NONNEG, self.scaled.terms[index].epigraph - tangent - margin)
        return program


def _roughly(program: Program) -> Solution:
    linear = Settings("HIGHS", {"mip_max_nodes": MOST_NODES}, ROUGH_GAP)
    with clock.until(clock.after(0.25, at_most=MOST_SECONDS)):
        return solve(program, linear if program.cone_name == "LP" else Settings(accuracy=ROUGH_GAP))
