"""Call a user's function on a CVXPY variable, once the variable's shape is known."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from dro.errors import DROError, InputError
from dro.losses.trees import postorder
from dro.sets._snapshot import snapshot

SHAPE_ADVICE = (
    "Write it with CVXPY's functions, and pass `shape` if no other set in the intersection fixes it."
)


def trace(
    function: Callable[[cp.Variable], Any],
    shape: tuple[int, ...],
    name: str,
    advice: str = SHAPE_ADVICE,
    symbol: str = "z",
) -> tuple[cp.Variable, Any]:
    """A new variable, and what the function returns for it."""
    variable = cp.Variable(shape, name=symbol)
    try:
        return variable, function(variable)
    except DROError:
        raise
    except Exception as error:
        raise InputError(f"{name} failed on a CVXPY variable of shape {shape}: {error}. {advice}") from error


def detached(variable: cp.Variable, traced: Any, name: str) -> tuple[cp.Variable, Any]:
    """A copy of both, since CVXPY keeps the caller's arrays. Children go first, or pickle would recurse too deeply."""
    return snapshot((postorder(traced), variable, traced), name)[1:]


def as_constraints(returned: Any, name: str) -> list[cp.Constraint]:
    """One constraint, or several, as a list."""
    constraints = list(returned) if isinstance(returned, list | tuple) else [returned]
    for item in constraints:
        if not isinstance(item, cp.Constraint):
            raise InputError(f"{name} must return constraints, not a {type(item).__name__}.")
    return constraints
