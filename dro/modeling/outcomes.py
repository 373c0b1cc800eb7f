"""Constraints that are written out once for each outcome of a random variable that has finitely many."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np

from dro._typing import Array
from dro.cvxpy_internals import Seeing, renumbered
from dro.errors import UnsupportedModelError
from dro.losses import find, shorten, substitute
from dro.modeling.random_variable import RandomVariable
from dro.solving import clock

# Each copy is a CVXPY constraint of its own, which takes about a millisecond to compile.
MAX_COPIES = 100_000


def at_each_outcome(constraints: Sequence[cp.Constraint]) -> list[cp.Constraint]:
    """The same constraints, with a copy for each outcome in place of those that are not a worst case.

    An inequality with one random variable bounds a worst case, and stays. An equality, a cone, a matrix
    inequality, or a constraint with several random variables is copied, unless it holds a decision that waits.
    """
    return [copy for constraint in constraints for copy in _copies(constraint)]


def _copies(constraint: cp.Constraint, count: int = 1) -> Iterator[cp.Constraint]:
    variables = find(constraint, RandomVariable)
    finite = [variable for variable in variables if variable._standardized.outcomes is not None]
    is_inequality = isinstance(constraint, cp.constraints.Inequality | cp.NonPos | cp.NonNeg)
    if not finite or (is_inequality and len(variables) == 1) or find(constraint, Seeing):
        yield constraint
        return
    variable, outcomes = finite[0], np.unique(finite[0]._standardized.possible_outcomes(), axis=0)
    if (count := count * len(outcomes)) > MAX_COPIES:
        raise UnsupportedModelError(
            f"The constraint {shorten(constraint)} would be written out for {count:,} outcomes, and the limit is "
            f"{MAX_COPIES:,}. Use fewer points."
        )
    for outcome in outcomes:
        clock.check()
        yield from _copies(_at(constraint, variable, outcome), count)


def _at(constraint: cp.Constraint, variable: RandomVariable, outcome: Array) -> cp.Constraint:
    value = cp.Constant(outcome.reshape(variable.shape))
    return renumbered(substitute(constraint, lambda node: value if node is variable else None))
