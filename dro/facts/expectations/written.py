"""Bounds on expectations that the user wrote in CVXPY."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.cvxpy_internals import Add, Divide, Elementwise, Negate
from dro.errors import UnsupportedModelError
from dro.facts.base import Lift, Moment
from dro.facts.coordinates import Frame
from dro.facts.expectations.base import ExpectationFact
from dro.facts.expressions import UserExpressions, balanced_rows, checked
from dro.losses import evaluate_at, shorten
from dro.losses.trees import fold
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, Rows
from dro.solving.conic_form import conic_rows, flat


def _is_entrywise(expression: cp.Expression, z: cp.Variable) -> bool:
    """Whether entry j is plainly a function of ``z[j]`` alone."""

    def visit(node: Any, parts: list[bool | None]) -> bool | None:  # None for a constant
        if node is z or all(part is None for part in parts):
            return node is z or None
        is_kept = (
            isinstance(node, Elementwise | Add | Negate | cp.multiply | Divide) and node.shape == z.shape
        )
        return is_kept and False not in parts

    return bool(fold(expression, visit))


class Expectations(UserExpressions, ExpectationFact):
    """``E expression <= bound``, entry by entry, for a convex CVXPY expression of z."""

    def __init__(self, z: cp.Variable, expression: cp.Expression, bound: Array) -> None:
        expression = checked(expression, z, "ExpectationBound")
        self._is_entrywise, expression = _is_entrywise(expression, z), flat(expression)
        if not expression.is_convex():
            raise UnsupportedModelError(
                f"ExpectationBound needs a convex (DCP) function, but {shorten(expression.args[0])} is not "
                "one. In one dimension, GeneralizedMoments takes any function."
            )
        # The lifted variable is the excess over the bound, which stays small when z is far from 0.
        excess = cp.Variable(expression.size)
        self.z, self.surplus = z, expression - bound
        self.sides, self.is_pwl = cp.abs(expression), np.full(expression.size, expression.is_pwl())
        self.rows = conic_rows([self.surplus <= excess], [z, excess])
        self.domain = [constraint for constraint in expression.domain if constraint.variables()]

    def lift(self, frame: Frame) -> Lift:
        count, start = self.surplus.size, 1 + frame.rank
        rows, width = balanced_rows(self.rows, frame)
        return Lift(rows, [Rows(NONNEG, Affine(-sp.eye_array(count, start + count, k=start)))], width)

    def own_axes(self, frame: Frame) -> Array | None:
        return np.arange(frame.rank) if self._is_entrywise and frame.is_diagonal else None

    def scalar_moments(self) -> Sequence[Moment]:
        def entry(index: int) -> Moment:
            def surplus(z: Array) -> Array:
                return evaluate_at(self.surplus, self.z, z[:, None])[:, index]

            return Moment("The excess over an ExpectationBound", surplus, -np.inf, 0.0)

        return [entry(index) for index in range(self.surplus.size)]
