"""The one check of a solver's answer. A solver's status is not a certificate."""

from __future__ import annotations

import numpy as np

from dro._typing import Array
from dro.solving.backends import Reply
from dro.solving.cones import Kind
from dro.solving.program import Solution, StandardForm

# What rounding in the data, which is of order 1, may hide from any residual.
ROUNDING = 1e-12
# A ray proves its claim if it rules out every point up to this size.
REACH = 1e5


def _corrections(form: StandardForm, values: Array, dual: bool = False) -> Array:
    """What to add to ``values``, one for each row, to bring them into the cones or into their duals."""
    correction = np.zeros(len(values))
    for cone, rows in form.blocks():
        correct = cone.dual_correction if dual else cone.correction
        correction[rows] = correct(values[rows].reshape(-1, cone.size)).ravel()
    return correction


def has_proof(form: StandardForm, reply: Reply) -> bool:
    """Whether the reply's ray shows that the rows ``b + A v`` in K have no solution, or no least cost.

    The first takes y in the dual of K with ``A' y = 0`` and ``b' y < 0``. The second takes a direction d with
    ``A d`` in K and a negative cost, and holds only if there is a solution.
    """
    infeasible = reply.status == "infeasible"
    ray = reply.duals if infeasible else reply.primal
    if ray is None or len(ray) != form.slopes.shape[not infeasible] or not np.isfinite(ray).all():
        return False
    if infeasible:
        ray = ray + _corrections(form, ray, dual=True)
        gain, residual = -form.constants @ ray, form.slopes.T @ ray
    else:
        gain, residual = -form.cost[1:] @ ray, _corrections(form, form.slopes @ ray)
    return bool(gain > REACH * np.abs(residual).max())


def check(form: StandardForm, reply: Reply, solver: str) -> Solution | None:
    """Measure a reply's residuals on the program's own data; None if it holds no finite point.

    Let ``d`` move the rows at the primal point into their cones, ``y`` be the multipliers and ``r``
    the dual residual. To first order, restoring primal feasibility costs ``y'd`` and restoring
    dual feasibility ``|r|'|v|``. Each objective is moved to its safe side by that much. The upper one
    also pays for the worst row at a multiplier of 1, in case the solver has missed that the row matters.
    """
    if reply.status != "solved" or reply.primal is None or not np.isfinite(reply.primal).all():
        return None
    point = np.append(1.0, reply.primal)
    values = form.matrix @ point
    correction = _corrections(form, values)
    objective = float(form.cost[1:] @ reply.primal)
    # Relative to each row's own terms, so that one huge row does not excuse the others.
    sizes = abs(form.matrix)
    infeasibility = np.max(np.abs(correction) / (1 + sizes @ np.abs(point)), initial=0)

    if reply.duals is None:
        duals, upper, lower, error = np.zeros(0), objective, min(reply.bound, objective), infeasibility
    else:
        duals = reply.duals
        if duals.shape != values.shape or not np.isfinite(duals).all():
            return None
        duals = duals + _corrections(form, duals, dual=True)  # any others would bound nothing
        residual = np.abs(form.cost - duals @ form.matrix)[1:]
        upper = objective + sum(
            np.abs((duals[rows] * correction[rows]).reshape(-1, cone.size).sum(axis=1)).sum()
            for cone, rows in form.blocks()
        )
        lower = float(-form.constants @ duals - residual @ np.abs(reply.primal))
        dual_infeasibility = np.max(residual / (1 + (np.abs(duals) @ sizes)[1:]), initial=0)
        error = max(infeasibility, dual_infeasibility, abs(upper - lower) / max(1.0, abs(objective)))
        # A curved cone mixes its rows, so a large one may hide a fault in a small one that matters.
        curved = [np.abs(correction[rows]).max() for cone, rows in form.blocks() if cone.kind > Kind.NONNEG]
        upper, lower = (
            max(upper, lower) + max([infeasibility, *curved]) + ROUNDING,
            min(upper, lower) - ROUNDING,
        )
    offset = form.cost[0]
    return Solution(
        "solved",
        solver,
        form.cone_name,
        point,
        duals,
        upper + offset,
        lower + offset,
        float(error),
        form.slices,
        others=tuple(np.append(1.0, other) for other in reply.others),
    )
