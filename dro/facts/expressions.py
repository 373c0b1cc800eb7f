"""Facts that the user wrote in CVXPY."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.errors import DROError, InputError, UnsupportedModelError
from dro.facts.base import Fact, Lift
from dro.facts.coordinates import Frame
from dro.losses import evaluate_at, find, freeze, shorten
from dro.solving.affine import Affine
from dro.solving.balance import column_scales, normalised, shifted_exponents
from dro.solving.cones import NONNEG, Rows
from dro.solving.conic_form import conic_rows, flat


def call(function: Callable[[cp.Variable], Any], z: cp.Variable, name: str) -> Any:
    """``function(z)``, with a failure explained."""
    try:
        return function(z)
    except DROError:
        raise
    except Exception as error:
        raise InputError(
            f"The function given to {name} failed on a CVXPY variable of shape {z.shape}: {error}. Write it "
            "with CVXPY's functions, and pass `shape` if no other set in the intersection fixes it."
        ) from error


def _checked(item: Any, z: cp.Variable, name: str) -> Any:
    if any(variable is not z for variable in find(item, cp.Variable)):
        raise UnsupportedModelError(f"{name} may depend on its argument only, but has another variable.")
    if find(item, cp.Parameter):
        raise UnsupportedModelError(f"{name} holds a Parameter, but sets are immutable. Use its value.")
    return freeze(item)


class _UserExpressions(Fact):
    """Conic ``rows`` over ``[1, z, lifted]``, and the expression ``surplus`` of z that they keep at most 0."""

    z: cp.Variable
    surplus: cp.Expression
    rows: Sequence[Rows]

    def _balanced(self, frame: Frame) -> tuple[list[Rows], int]:
        rows = self.rows
        width = max(block.affine.matrix.shape[1] for block in rows)
        lifted = width - 1 - len(frame.centre)
        change = np.block([[np.eye(1, 1 + frame.rank)], [frame.centre[:, None], frame.basis]])
        change = sp.block_diag([change, sp.eye_array(lifted)], format="csr")
        known = np.arange(change.shape[1]) <= frame.rank
        moved = [
            shifted_exponents(Rows(b.cone, Affine(b.affine.padded(width) @ change)), known) for b in rows
        ]
        scales = sp.diags_array(column_scales(moved, known))
        return [normalised(Rows(b.cone, Affine(b.affine.matrix @ scales))) for b in moved], lifted

    def excess(self, frame: Frame, points: Array) -> Array:
        probes = np.vstack([np.zeros(frame.rank), np.eye(frame.rank), -np.eye(frame.rank)])
        with np.errstate(all="ignore"):
            values = evaluate_at(self.surplus, self.z, frame.to_user(np.vstack([probes, points])))
            values = np.where(np.isnan(values), np.inf, values).reshape(len(values), -1)
            changes = np.abs(values[1 : len(probes)] - values[0])
            units = np.where(np.isfinite(changes), changes, 0).max(axis=0)
        level = np.where(np.isfinite(values[0]), np.abs(values[0]), 0)
        # A steep function's change over one unit says little of its scale near the centre.
        units = np.where((units > 0) & (level > 0), np.clip(units, 1e-6 * level, np.inf), units + level)
        if not self.pointwise:
            units = np.where(level > 1e-6 * units, np.minimum(units, 10 * level), units)
        return values[len(probes) :] / np.where(units > 0, units, 1)


def _surplus(constraint: cp.Constraint) -> cp.Expression:
    """An expression whose entries are at most 0 exactly when the constraint holds."""
    kinds, arguments = cp.constraints, constraint.args
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return constraint.expr
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return cp.abs(constraint.expr)
    if isinstance(constraint, kinds.NonNeg):
        return -constraint.expr
    if isinstance(constraint, kinds.PSD):
        return -cp.lambda_min((constraint.expr + constraint.expr.T) / 2)
    if isinstance(constraint, kinds.SOC):
        axis = constraint.axis if arguments[1].ndim == 2 else None
        return cp.norm(arguments[1], 2, axis=axis) - arguments[0]
    if isinstance(constraint, kinds.ExpCone):
        return arguments[0] + cp.rel_entr(arguments[1], arguments[2])
    if isinstance(constraint, kinds.PowCone3D):
        logs = cp.multiply(constraint.alpha, cp.log(arguments[0])) + cp.multiply(
            1 - constraint.alpha, cp.log(arguments[1])
        )
        return cp.abs(arguments[2]) - cp.exp(logs)
    raise UnsupportedModelError(
        f"Support cannot read a {type(constraint).__name__}. Write it as an inequality."
    )


def _domain(expression: cp.Expression) -> list[cp.Expression]:
    return [flat(_surplus(constraint)) for constraint in expression.domain if constraint.variables()]


class Constraints(_UserExpressions):
    """CVXPY constraints on z that hold at every outcome."""

    pointwise = True

    def __init__(self, z: cp.Variable, constraints: Sequence[cp.Constraint]) -> None:
        constraints = [_checked(constraint, z, "Support") for constraint in constraints]
        for constraint in constraints:
            if not constraint.is_dcp():
                raise UnsupportedModelError(
                    f"Support needs convex (DCP) constraints, but {shorten(constraint)} is not one."
                )
        domain = [entry for constraint in constraints for side in constraint.args for entry in _domain(side)]
        self.z, self.rows = z, conic_rows(constraints, [z])
        self.surplus = cp.hstack([*(flat(_surplus(constraint)) for constraint in constraints), *domain])

    def lift(self, frame: Frame) -> Lift:
        rows, width = self._balanced(frame)
        return Lift(rows, width=width)


class Expectations(_UserExpressions):
    """``E expression <= bound``, entry by entry, for a convex CVXPY expression of z."""

    def __init__(self, z: cp.Variable, expression: cp.Expression, bound: Array) -> None:
        expression = flat(_checked(expression, z, "ExpectationBound"))
        if not expression.is_convex():
            raise UnsupportedModelError(
                f"ExpectationBound needs a convex (DCP) function, but {shorten(expression.args[0])} is not "
                "one. In one dimension, GeneralizedMoments takes any function."
            )
        # The lifted variable is the excess over the bound, which stays small when z is far from 0.
        excess = cp.Variable(expression.size)
        self.z, self.surplus = z, expression - bound
        self.rows = conic_rows([self.surplus <= excess], [z, excess])
        self.domain = [constraint for constraint in expression.domain if constraint.variables()]

    def lift(self, frame: Frame) -> Lift:
        count, start = self.surplus.size, 1 + frame.rank
        rows, width = self._balanced(frame)
        return Lift(rows, [Rows(NONNEG, Affine(-sp.eye_array(count, start + count, k=start)))], width)
