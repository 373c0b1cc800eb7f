"""A method's answer, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dro._typing import Array
from dro.distribution import Distribution
from dro.duality.standardized import StandardizedSet


def relative_gap(lower: float, upper: float, floor: float) -> float:
    if lower >= upper:
        return 0.0
    return (upper - lower) / max(abs(lower), abs(upper), floor) if np.isfinite(upper - lower) else np.inf


@dataclass(frozen=True)
class Outcome:
    """A method's answer to a `Model`: bounds on its minimum, in the user's units.

    Attributes
    ----------
    lower, upper : ``upper`` is safe for ``values``; ``lower`` comes from checked members.
    floor : the size below which the gap is no longer relative to the value.
    status : ``infeasible`` or ``unbounded``, if proven; otherwise the gap decides.
    values : an array for each of the model's variables, or None if there is no decision to return.
    worst_cases : for each term, a checked member, or None.
    term_values : for each term, a safe value at ``values``, or None where the method did not find
        the term's own worst case (as in a slack constraint), which is then evaluated apart.
    notes : whole sentences for the message: why it stopped, and any fallback.
    spaces : the finite sets in use at the end, for `Problem.to_cvxpy`.
    point : the solution in scaled columns, if the method used them.
    interrupted : the user stopped it, so no more work should follow.
    """

    method: str
    lower: float
    upper: float
    floor: float
    status: str | None = None
    values: Sequence[Array] | None = None
    worst_cases: Sequence[Distribution | None] = ()
    term_values: Sequence[float | None] = ()
    cone: str | None = None
    solver: str | None = None
    notes: Sequence[str] = ()
    multipliers: Array | None = None
    sets: Sequence[StandardizedSet] | None = None
    point: Array | None = None
    interrupted: bool = False
