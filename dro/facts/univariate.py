"""Facts about one scalar, restated as moment functions on an interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dro._typing import Array
from dro.errors import SolverError, UnsupportedModelError
from dro.facts.base import Fact, Moment
from dro.facts.cells.base import cells_in
from dro.facts.coordinates import Frame
from dro.facts.expectations.moments import means_in
from dro.facts.supports.base import supports_in
from dro.tolerances import LAST_DIGITS
from dro.univariate import MomentProblem, MomentSolver


@dataclass(frozen=True)
class Statement:
    """A set as a moment ``problem``, which is larger than the set unless ``unstated`` is empty."""

    problem: MomentProblem
    moments: Sequence[Moment]
    unstated: Sequence[Fact]

    def in_user_terms(self, multipliers: Array) -> Array:
        """The coefficients of 1 and of the user's own functions."""
        slopes = multipliers[1:] / [moment.unit for moment in self.moments]
        shift = sum(y * m.offset for y, m in zip(slopes, self.moments, strict=True) if m.offset)
        return np.append(multipliers[0] - shift, slopes)


def state(frame: Frame, facts: Sequence[Fact]) -> Statement:
    """Write a set of one scalar as a moment problem. A fact with no such form gives those it implies."""
    if len(frame.centre) != 1:
        raise UnsupportedModelError(
            f"The moments method is for one scalar, but the random variable has {len(frame.centre)} entries."
        )
    moments: list[Moment] = []
    unstated = []
    for fact in facts:
        forms = [fact.scalar_moments()]
        if forms[0] is None:
            unstated.append(fact)
            forms = [implied.scalar_moments() for implied in fact.finite()]
        if any(form is None for form in forms):
            raise UnsupportedModelError("It needs a set that is given by moments and a support.")
        moments += [moment for form in forms for moment in form or ()]
    located = bool(means_in(facts))
    problem = MomentProblem(
        [moment.function for moment in moments],
        [moment.lower for moment in moments],
        [moment.upper for moment in moments],
        interval(frame, facts),
        [point for moment in moments for point in moment.breaks],
        frame.centre.item() if located else None,
        (abs(frame.basis.item()) or None) if located else None,
        [moment.name for moment in moments],
    )
    return Statement(problem, moments, unstated)


def has_member(frame: Frame, facts: Sequence[Fact]) -> bool:
    """Whether the solver finds a member. It raises `EmptySetError`, with a range, if there is none."""
    try:
        statement = state(frame, facts)
        MomentSolver(np.zeros_like, statement.problem).solve(most_rounds=1)
    except (SolverError, UnsupportedModelError):
        return False
    return not statement.unstated


def is_alone_with_mean(fact: Fact, mean: float, facts: Sequence[Fact]) -> bool:
    """Whether the set holds nothing but this fact, this mean and supports."""
    expected = [fact, *supports_in(facts), *(known for known in means_in(facts) if known.mean.item() == mean)]
    return all(other in expected for other in facts)


def interval(frame: Frame, facts: Sequence[Fact]) -> tuple[float, float]:
    """The ends of the support, in the user's units."""
    if any(cells.outcomes() is not None for cells in cells_in(facts)):
        raise UnsupportedModelError("This support cannot be read as an interval. Write it as a Box.")
    ends = np.array([(-np.inf, np.inf), *(support.ends(frame) for support in supports_in(facts))])
    left, right = float(ends[:, 0].max()), float(ends[:, 1].min())
    # Two sides of one point can pass each other by rounding.
    return (right, left) if 0 < left - right <= LAST_DIGITS * abs(left) else (left, right)
