"""The decisions before the first stage: any conic program, with integers, and either bound on the later cost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro._typing import Array
from dro.certifying.lower_bound import Proof
from dro.compiling.decisions import Decisions
from dro.compiling.scaling import Scaling
from dro.methods.integer.programs import solve_mixed
from dro.methods.options import Options
from dro.methods.sddp.programs import CostToGo
from dro.methods.sddp.scaling import ScaledStage
from dro.solving.affine import Affine
from dro.solving.balance import column_scales, normalised
from dro.solving.cones import NONNEG, ZERO, Rows
from dro.solving.program import Program, Solution
from dro.tolerances import LEEWAY, PROOF_ACCURACY


class FirstStage:
    """The last of the model's variables in ``decisions`` is the stand-in, which is above the cost of all stages.

    The user's columns are ``units`` times the programs' own, and the objective is ``offset + unit *`` theirs.
    """

    def __init__(self, decisions: Decisions, scaled: ScaledStage, options: Options) -> None:
        self.decisions, self.cost_unit, self.column = decisions, scaled.unit, decisions.count
        self.units = np.append(1, scaled.units)
        self.units[self.column] = scaled.unit
        known, origin = np.arange(decisions.width) <= self.column, np.zeros(decisions.width)
        self.units *= column_scales(Scaling(origin, self.units).applied_to(decisions.rows), known)
        cost = np.append(0, (decisions.cost * self.units)[1:])
        self.offset, self.unit = (
            float(decisions.cost[0]),
            float(abs(cost[self.column]) or np.abs(cost).max() or 1),
        )
        self._objective = Affine(cost[None] / self.unit)

        stage, count = scaled.stage, len(scaled.stage.equal)
        rows = Affine.from_entries(
            stage.entries.rows, stage.entries.columns, stage.entries.values, stage.shape
        )
        self.state, self._room = rows[count:-1], Affine.columns([self.column]) - rows[-1:]
        self._rows = [normalised(block) for block in Scaling(origin, self.units).applied_to(decisions.rows)]
        self._rows += [Rows(ZERO, rows[:count][stage.equal]), Rows(NONNEG, -rows[:count][~stage.equal])]
        settings = replace(options.settings, accuracy=min(options.settings.accuracy, PROOF_ACCURACY))
        if settings.solver is None and self._program().cone_name == "LP":  # a vertex lies exactly on its cuts
            settings = replace(settings, solver="HIGHS")
        self._options = replace(options, settings=settings)

    def _program(self) -> Program:
        program = Program()
        program.width, program.rows, program.objective = (
            self.decisions.width,
            list(self._rows),
            self._objective,
        )
        program.steps = {int(column): 1 / self.units[column] for column in self.decisions.integers}
        return program

    def with_cuts(self, later: CostToGo, radius: float | None = None) -> Proof:
        """With a ``radius``, the decisions are within it, and so is the later cost until there is a cut."""
        program, start = self._program(), Affine.stack([Affine.of(1.0), self.state])
        cuts = (
            later.cuts
            if radius is None or len(later.cuts)
            else -radius * self.cost_unit * np.eye(1, 1 + later.size)
        )
        program.constrain(NONNEG, Affine.of(self._room, len(cuts)) - start.mapped(cuts / self.cost_unit))
        program.constrain(NONNEG, -start.mapped(later.limits))
        if radius is not None:
            own = Affine.columns(np.arange(1, self.column))
            program.constrain(NONNEG, radius + Affine.stack([own, -own]))
        return solve_mixed(program, self._options)

    def with_points(self, later: CostToGo) -> Solution:
        program = self._program()
        sizes = np.abs(later.points / np.append(LEEWAY * self.cost_unit, np.ones(1 + later.size))).max(axis=1)
        weights = program.multipliers(NONNEG, len(later.points)) * (1 / sizes)
        program.constrain(
            ZERO, weights.mapped(later.points[:, 1:].T) - Affine.stack([Affine.of(1.0), self.state])
        )
        program.constrain(NONNEG, self._room - weights.mapped(later.points[:, 0] / self.cost_unit))
        return solve_mixed(program, self._options)[0]

    def is_feasible(self, later: CostToGo) -> bool:
        """Whether some decision is within the feasibility cuts."""
        program = self._program()
        program.objective = Affine.of(0.0)
        program.constrain(NONNEG, -Affine.stack([Affine.of(1.0), self.state]).mapped(later.limits))
        return solve_mixed(program, self._options)[0].status == "solved"

    def values(self, solution: Solution) -> Array:
        """The user's ``[1, y]``."""
        return self.units * solution.point[: len(self.units)]
