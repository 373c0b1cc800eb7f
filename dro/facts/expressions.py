"""What the supports and expectations that are written in CVXPY share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.errors import DROError, InputError, UnsupportedModelError
from dro.facts.base import ConicFact
from dro.facts.coordinates import Frame
from dro.losses import evaluate_at, find, freeze
from dro.solving.affine import Affine
from dro.solving.balance import column_scales, normalised, shifted_exponents
from dro.solving.cones import Rows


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


def checked(item: Any, z: cp.Variable, name: str) -> Any:
    if any(variable is not z for variable in find(item, cp.Variable)):
        raise UnsupportedModelError(f"{name} may depend on its argument only, but has another variable.")
    if find(item, cp.Parameter):
        raise UnsupportedModelError(f"{name} holds a Parameter, but sets are immutable. Use its value.")
    return freeze(item)


class UserExpressions(ConicFact):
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
