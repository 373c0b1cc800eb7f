"""From CVXPY constraints to conic rows."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from itertools import groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro.errors import UnsupportedModelError
from dro.solving.affine import Affine
from dro.solving.cones import EXP, NONNEG, ZERO, Rows, power, psd, soc


def flat(expression: cp.Expression) -> cp.Expression:
    return cp.reshape(expression, (expression.size,), order="C")


def conic_rows(constraints: Sequence[cp.Constraint], variables: Sequence[cp.Variable]) -> list[Rows]:
    """DCP constraints as conic rows over ``[1, variables (flattened), CVXPY's auxiliaries]``.

    The variables must be continuous, with a column for each entry (so not symmetric or sparse).
    Their columns are found without CVXPY's internals, by giving each entry its own cost.
    """
    if any(
        isinstance(constraint, cp.FiniteSet) for constraint in constraints
    ):  # CVXPY would relax it silently
        raise UnsupportedModelError(
            "FiniteSet is not supported. Write x == values @ pick, with boolean variables and cp.sum(pick) == 1."
        )
    entries = cp.hstack([flat(variable) for variable in variables])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # advice on compile time, about trees that we made
            problem = cp.Problem(cp.Minimize(np.arange(1.0, entries.size + 1) @ entries), list(constraints))
            data = problem.get_problem_data(cp.SCS)[0]
    except cp.SolverError as error:
        raise UnsupportedModelError(
            f"The constraints have no continuous conic form ({error}). Write any discrete choice "
            "with integer or boolean variables."
        ) from error
    cost, dims = data["c"], data["dims"]
    order = np.argsort(np.where(cost > 0, cost, np.inf), kind="stable")
    matrix = sp.hstack([data["b"][:, None], -sp.csc_array(data["A"])[:, order]], format="csr")
    cones = [ZERO] * dims.zero + [NONNEG] * dims.nonneg + [soc(size) for size in dims.soc]
    cones += [psd(side) for side in dims.psd] + [EXP] * dims.exp + [power(alpha) for alpha in dims.p3d]
    rows, start = [], 0
    for cone, group in groupby(cones):
        stop = start + cone.size * len(list(group))
        rows.append(Rows(cone, Affine(matrix[start:stop])))
        start = stop
    if start != matrix.shape[0]:
        raise UnsupportedModelError(
            "The constraints use a cone that is not supported, such as a complex one."
        )
    return rows
