"""One linear program, solved by HiGHS for many right-hand sides, each from the last one's basis."""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.errors import SolverError

# The data is of order 1, and a vertex is wanted to more digits than any gap.
VERTEX_ACCURACY = 1e-9


@dataclass(frozen=True)
class Vertex:
    """An optimal ``point`` with the rows' ``multipliers``; or no point, and multipliers that prove there is none."""

    point: Array | None
    multipliers: Array


class RepeatedProgram:
    """Minimise ``cost @ y`` subject to ``matrix @ y + offsets <= 0``, or ``== 0`` in the rows marked ``equal``."""

    def __init__(self, cost: Array, matrix: sp.csr_array, equal: Array, integer: Array | None = None) -> None:
        self._matrix, self._equal, self._rows = matrix, equal, np.arange(len(equal), dtype=np.int32)
        self._is_integer = integer is not None and bool(integer.any())
        self._solver, model, columns = highspy.Highs(), highspy.HighsLp(), sp.csc_matrix(matrix)
        options = dict.fromkeys(
            (f"{kind}_feasibility_tolerance" for kind in ("primal", "dual", "mip")), VERTEX_ACCURACY
        )
        options |= {"mip_rel_gap": 0.0, "mip_abs_gap": VERTEX_ACCURACY, "small_matrix_value": 1e-12}
        for name, value in {"output_flag": False, "presolve": "off", **options}.items():
            self._solver.setOptionValue(name, value)
        model.num_row_, model.num_col_ = matrix.shape
        model.col_cost_ = cost
        model.col_lower_, model.col_upper_ = np.full(len(cost), -np.inf), np.full(len(cost), np.inf)
        model.row_lower_, model.row_upper_ = np.full(len(equal), -np.inf), np.zeros(len(equal))
        model.a_matrix_.start_, model.a_matrix_.index_ = columns.indptr, columns.indices
        model.a_matrix_.value_ = columns.data
        if integer is not None and self._is_integer:
            kinds = highspy.HighsVarType
            model.integrality_ = [kinds.kInteger if whole else kinds.kContinuous for whole in integer]
        self._solver.passModel(model)

    def forget(self) -> None:
        """Start the next solve afresh, so that which of several optima it finds does not depend on the last."""
        self._solver.clearSolver()

    def solve(self, offsets: Array, slack: float = 0.0) -> Vertex:
        """With each row eased by ``slack``. The multipliers m have ``cost + m @ matrix == 0``; a proof has no cost.

        Raises `SolverError` if the program is unbounded, or HiGHS gives up.
        """
        solver, states = self._solver, highspy.HighsModelStatus
        lower, upper = np.where(self._equal, -offsets - slack, -np.inf), slack - offsets
        solver.changeRowsBounds(len(upper), self._rows, lower, upper)
        solver.run()
        if solver.getModelStatus() not in (states.kOptimal, states.kInfeasible):
            solver.clearSolver()  # a basis from far away can leave it stuck
            solver.run()
        if (status := solver.getModelStatus()) == states.kOptimal:
            answer = solver.getSolution()
            return Vertex(np.array(answer.col_value), -np.array(answer.row_dual))
        if status != states.kInfeasible:
            raise SolverError(f"HiGHS found no best recourse ({solver.modelStatusToString(status)}).")
        ray = np.zeros(len(upper)) if self._is_integer else np.array(solver.getDualRay()[-1])
        return Vertex(None, ray * np.sign(ray @ offsets))
