"""What a term's set tells the reading of its loss."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro._typing import Array
from dro.compiling.idle import bounding_box
from dro.cvxpy_internals import Power
from dro.duality.standardized import StandardizedSet
from dro.losses import Knowledge, find, substitute
from dro.losses.trees import fold, postorder
from dro.modeling.measures import Measure
from dro.modeling.random_variable import RandomVariable
from dro.tolerances import LAST_DIGITS


def knowledge_of(standardized: StandardizedSet, measure: Measure) -> Knowledge | None:
    """None for a set with finitely many outcomes, on which a table of the loss is simpler than any lifting."""
    if standardized.outcomes is not None:
        return None
    is_averaged = _is_mean(measure) and standardized.has_mean and standardized.has_exact_covariance
    is_nonneg = partial(_is_nonneg, standardized)
    return Knowledge(standardized.frame.basis, is_averaged, measure.is_pointwise, is_nonneg)


def _is_mean(measure: Measure) -> bool:
    return not (measure.has_threshold or measure.is_event or measure.is_pointwise)


def with_worst_covariance(variable: RandomVariable, loss: cp.Expression, measure: Measure) -> StandardizedSet:
    """The variable's set; for convex squares under a ceiling alone, its members whose covariance is the ceiling.

    Independent noise brings any member up to the ceiling, and by Jensen's inequality cannot lower a convex loss.
    """
    standardized = variable._standardized
    ceiling = standardized.covariance
    if ceiling is None or ceiling.equal or not (_is_mean(measure) and standardized.has_mean):
        return standardized
    squares = find(loss, (Power, cp.quad_over_lin, cp.QuadForm))
    if not find(squares, RandomVariable) or standardized.binding or not is_convex_in(variable, loss):
        return standardized
    exact = replace(ceiling, equal=True)
    return standardized.with_facts(exact if fact is ceiling else fact for fact in standardized.facts)


def is_convex_in(variable: RandomVariable, loss: cp.Expression) -> bool:
    """Whether CVXPY's rules show that the loss is convex in the outcome, at every decision."""

    def swapped(node: Any) -> cp.Expression | None:
        if node is variable:
            return cp.Variable(node.shape)
        if isinstance(node, cp.Expression) and id(node) not in random and not isinstance(node, cp.Constant):
            if not find(node, cp.Variable):
                return node
            return cp.Parameter(node.shape, **({"nonneg": True} if node.is_nonneg() else {}))
        return None

    random: set[int] = set()
    for node, parts in postorder(loss):
        if node is variable or any(id(part) in random for part in parts):
            random.add(id(node))
    return bool(fold(substitute(loss, swapped), lambda node, _: (node.is_concave(), node.is_convex())[1]))


def _is_nonneg(standardized: StandardizedSet, weights: Array) -> Array:
    """Which rows (K, 1 + N) over ``[1, z - centre]`` are at least 0 on the support, up to their own rounding."""
    centre, slopes = standardized.frame.centre, weights[:, 1:]
    lower, upper = (limit - centre for limit in bounding_box(standardized))
    corners = np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0))
    rounding = LAST_DIGITS * (np.abs(weights[:, 0]) + np.abs(slopes) @ np.abs(centre))
    return weights[:, 0] + np.sum(slopes * corners, axis=1) >= -rounding
