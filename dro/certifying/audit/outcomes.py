"""The outcomes at which a robust inequality is tried."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from dro._typing import Array
from dro.certifying.audit.answer import Answer, values_at
from dro.distribution import Distribution
from dro.duality.standardized import StandardizedSet
from dro.modeling.random_variable import RandomVariable
from dro.tolerances import MEMBER_TOLERANCE

# An outcome is sought against this many of a constraint's rows: those that look the nearest to failing.
PROBED_ROWS = 10
# Where a box has no side, the probe goes this many times the spread.
OPEN_SIDE = 10.0


def telling_outcomes(
    constraint: cp.Constraint,
    variable: RandomVariable,
    support: StandardizedSet,
    worst_cases: Sequence[Distribution],
    answer: Answer,
) -> Array:
    """(n, N) points of the support: the method's worst, the set's data, and the worst that slopes suggest."""
    found = [case._table for case in worst_cases]
    if support.outcomes is not None:
        found.append(_inside(support, support.outcomes))
    elif support.cell_fact is None:
        data = [witness.table for witness in variable._standardized.witnesses]
        found.append(_inside(support, np.vstack([*data, _probes(constraint, variable, support, answer)])))
    return np.vstack([np.zeros((0, variable.size)), *found])


def _inside(support: StandardizedSet, outcomes: Array) -> Array:
    outcomes = outcomes[support.frame.holds(outcomes)]
    for fact in support.supports:
        excess = (
            fact.excess(support.frame, support.frame.to_standard(outcomes)) if len(outcomes) else outcomes
        )
        outcomes = outcomes[excess.max(axis=1, initial=0) <= MEMBER_TOLERANCE / 100]
    return outcomes


def _probes(
    constraint: cp.Constraint, variable: RandomVariable, support: StandardizedSet, answer: Answer
) -> Array:
    """The centre, and for each probed row the worst corner of any box and the worst point of any ellipsoid.

    They are the row's true worst points if it is affine and the support is that one shape.
    """
    centre, steps = support.frame.centre, np.linalg.norm(support.frame.basis, axis=1)
    hints = [fact.hint() for fact in support.supports]
    hints = [hint for hint in hints if hint.lower is not None or hint.covariance is not None]
    if not hints:
        return centre[None]
    rows = values_at(constraint.expr, variable, np.vstack([centre, centre + np.diag(steps)]), answer.given)
    rows = np.nan_to_num(rows.reshape(len(rows), -1)) * (-1 if isinstance(constraint, cp.NonNeg) else 1)
    changes = (rows[1:] - rows[0]).T
    changes = changes[np.argsort(-rows[0] / np.maximum(np.abs(changes).sum(axis=1), 1e-300))[:PROBED_ROWS]]
    probes, slopes = [centre[None]], changes / np.where(steps > 0, steps, 1)
    for hint in hints:
        if hint.lower is not None and hint.upper is not None:
            corners = np.where(slopes > 0, hint.upper, np.where(slopes < 0, hint.lower, centre))
            probes.append(
                np.where(np.isfinite(corners), corners, centre + OPEN_SIDE * steps * np.sign(slopes))
            )
        elif hint.covariance is not None and hint.centre is not None:
            directions = slopes @ hint.covariance
            lengths = np.sqrt(np.maximum(np.sum(directions * slopes, axis=1, keepdims=True), 1e-300))
            probes.append(hint.centre + directions / lengths)
    return np.vstack(probes)
