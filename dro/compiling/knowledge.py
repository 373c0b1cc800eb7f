"""What a term's set tells the reading of its loss."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from dro._typing import Array
from dro.compiling.idle import bounding_box
from dro.cvxpy_internals import AdaptiveLeaf, AtomType
from dro.duality.bounded import least_on_support
from dro.duality.standardized import StandardizedSet
from dro.errors import UnsupportedModelError
from dro.inputs import MAX_DIMENSION
from dro.losses import Knowledge, Loss, find, read_loss, substitute
from dro.losses.trees import fold, postorder
from dro.modeling.measures import Measure
from dro.modeling.random_variable import RandomVariable
from dro.tolerances import LAST_DIGITS, PROOF_ACCURACY


def knowledge_of(standardized: StandardizedSet, measure: Measure) -> Knowledge | None:
    """None for a set with finitely many outcomes, on which a table of the loss is simpler than any lifting.

    Nor is anything lifted in more coordinates than a dense matrix may have.
    """
    if standardized.outcomes is not None or standardized.frame.rank > MAX_DIMENSION:
        return None
    is_averaged = _is_mean(measure) and standardized.has_mean and standardized.has_exact_covariance
    is_nonneg = partial(_is_nonneg, standardized)
    order = ball.order if (ball := standardized.transport) and ball.keeps_weights else None
    is_smooth = (
        order is not None
        and len(standardized.facts) == 1 + len(standardized.supports)
        and not measure.is_event
    )
    return Knowledge(standardized.frame.basis, is_averaged, measure.is_pointwise, is_nonneg, is_smooth)


def read_over(
    standardized: StandardizedSet, measure: Measure, loss: cp.Expression, variable: RandomVariable
) -> Loss:
    """The loss, about the set's centre. In a ball that has a formula for its squares, they are kept as soft nodes."""
    knowledge = knowledge_of(standardized, measure)
    if standardized.outcomes is not None and find(loss, AdaptiveLeaf):  # a recourse cannot be a table
        knowledge = Knowledge(standardized.frame.basis, False, False, partial(_is_nonneg, standardized))
    read = partial(read_loss, loss, variable, standardized.frame.centre)
    order = ball.order if (ball := standardized.transport) and ball.keeps_weights else None
    if knowledge is not None and knowledge.is_smooth and order != 1 and len(standardized.facts) == 1:
        with suppress(UnsupportedModelError):
            found = read(knowledge=replace(knowledge, softens_squares=True))
            has_square = found.softness is not None and found.softness.has_square
            if not has_square or (found.is_one_square if order == 2 else found.is_chain):
                return found
    return read(knowledge=knowledge)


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
    squares = find(loss, (cp.Power, AtomType.quad_over_lin, cp.QuadForm))
    if not find(squares, RandomVariable) or standardized.binding or not is_convex_in(variable, loss):
        return standardized
    exact = replace(ceiling, equal=True)
    return standardized.with_facts(exact if fact is ceiling else fact for fact in standardized.facts)


def is_convex_in(variable: RandomVariable, loss: cp.Expression) -> bool:
    """Whether CVXPY's rules show that the loss is convex in the outcome, at every decision."""
    random = {id(variable)}
    for node, parts in postorder(loss):
        if any(id(part) in random for part in parts):
            random.add(id(node))

    def swapped(node: Any) -> Any:
        """The outcome becomes the variable, and each function of the decisions a parameter of its sign."""
        if id(node) in random:
            return cp.Variable(node.shape) if node is variable else None
        if not (isinstance(node, cp.Expression) and find(node, cp.Variable)):
            return node
        return cp.Parameter(
            node.shape, nonneg=node.is_nonneg(), nonpos=node.is_nonpos() and not node.is_nonneg()
        )

    def is_convex(node: Any, _: list[bool]) -> bool:
        """CVXPY remembers both answers, so asking from the leaves up keeps its recursion shallow."""
        return isinstance(node, cp.Expression) and bool((node.is_concave(), node.is_convex())[1])

    try:
        return fold(substitute(loss, swapped), is_convex)
    except ValueError:  # an atom that wants a constant where the outcome stands
        return False


def _is_nonneg(standardized: StandardizedSet, weights: Array) -> Array:
    """Which rows (K, 1 + N) over ``[1, z - centre]`` are at least 0 on the support, up to their own rounding."""
    centre, slopes = standardized.frame.centre, weights[:, 1:]
    lower, upper = (limit - centre for limit in bounding_box(standardized))
    corners = np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0))
    rounding = LAST_DIGITS * (np.abs(weights[:, 0]) + np.abs(slopes) @ np.abs(centre))
    if standardized.outcomes is not None:
        return weights[:, 0] + (slopes @ (standardized.outcomes - centre).T).min(axis=1) >= -rounding
    is_sure = weights[:, 0] + np.sum(slopes * corners, axis=1) >= -rounding
    for index in np.flatnonzero(~is_sure) if standardized.supports else ():
        row = np.append(weights[index, 0], slopes[index] @ standardized.frame.basis)
        is_sure[index] = least_on_support(standardized, row / (np.abs(row).max() or 1.0)) >= -PROOF_ACCURACY
        if not is_sure[index]:  # one is enough to refuse the loss
            break
    return is_sure
