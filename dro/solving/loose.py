"""Rough solutions of large programs, for callers that repair them into something they can check."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dro._typing import Array
from dro.errors import SolverError
from dro.solving.backends import Request, run_scs
from dro.solving.check import check
from dro.solving.cones import Kind
from dro.solving.program import Program, Solution, StandardForm
from dro.solving.solve import CLARABEL_PREFERRED, Settings, solve


def solve_loosely(
    program: Program,
    settings: Settings,
    steps: int,
    start: tuple[Array, Sequence[Array]] | None = None,
) -> Solution:
    """SCS's point after at most ``steps`` steps, however large its ``error``. Its bounds prove nothing.

    ``start`` holds a point ``[1, v]`` and the multipliers of each of the program's constraints, by key. A
    program that is small, or for which the user named another solver, is solved properly instead.
    """
    form = StandardForm(program)
    work = sum(count * float(cone.size) ** 3 for cone, count in form.cones if cone.kind is Kind.PSD)
    if settings.solver != "SCS" and (settings.solver is not None or work <= CLARABEL_PREFERRED):
        return solve(program, settings)
    warm = None
    if start is not None:
        duals = np.zeros(form.matrix.shape[0])
        for key, multipliers in enumerate(start[1]):
            duals[form.slices[key]] = multipliers
        warm = start[0][1:], duals
    # SCS's own first guess of the scale suits data that is not balanced, and a short run cannot recover from it.
    options = {"max_iters": steps, "scale": 1.0} | (settings.options if settings.solver else {})
    reply = run_scs(form, Request(settings.accuracy, max(settings.seconds_left, 1e-3), options, warm))
    if reply.status in ("infeasible", "unbounded"):
        return Solution(reply.status, "SCS", form.cone_name)
    if (solution := check(form, reply, "SCS")) is None:
        raise SolverError(f"SCS gave no point to work from ({reply.report}).")
    return solution
