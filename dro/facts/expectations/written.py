"""Bounds on expectations that the user wrote in CVXPY."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.errors import UnsupportedModelError
from dro.facts.base import Lift, Moment
from dro.facts.coordinates import Frame
from dro.facts.expectations.base import ExpectationFact
from dro.facts.expressions import UserExpressions, balanced_rows, checked
from dro.losses import evaluate_at, shorten
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, Rows
from dro.solving.conic_form import conic_rows, flat


class Expectations(UserExpressions, ExpectationFact):
    """``E expression <= bound``, entry by entry, for a convex CVXPY expression of z."""

    def __init__(self, z: cp.Variable, expression: cp.Expression, bound: Array) -> None:
        expression = flat(checked(expression, z, "ExpectationBound"))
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

    def scalar_moments(self) -> Sequence[Moment]:
        def entry(index: int) -> Moment:
            def surplus(z: Array) -> Array:
                return evaluate_at(self.surplus, self.z, z[:, None])[:, index]

            return Moment("The excess over an ExpectationBound", surplus, -np.inf, 0.0)

        return [entry(index) for index in range(self.surplus.size)]
