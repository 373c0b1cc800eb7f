"""Facts about one scalar, restated as moment functions on an interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from dro._typing import Array
from dro.errors import SolverError, UnsupportedModelError
from dro.facts.base import Fact
from dro.facts.coordinates import Frame
from dro.facts.expectations.moments import MeanIs, MeanWithin, SecondMoment
from dro.facts.expectations.ridges import Ridges
from dro.facts.expressions import Constraints, Expectations
from dro.facts.supports.regions import Ball, Linear
from dro.losses import evaluate_at
from dro.univariate import MomentProblem, MomentSolver
from dro.univariate.problem import Function


@dataclass(frozen=True)
class Moment:
    """``lower <= E function(z) <= upper``, with the function's known ``breaks``.

    The user's own function is ``offset + unit * function``, where centring or scaling saves digits.
    """

    name: str
    function: Function
    lower: float
    upper: float
    breaks: Sequence[float] = ()
    offset: float = 0.0
    unit: float = 1.0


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


@singledispatch
def moments_of(fact: Fact) -> Sequence[Moment] | None:
    """A fact about expectations as moments of a scalar, or None if it has no such form."""
    return None


@moments_of.register
def _mean(fact: MeanIs) -> Sequence[Moment]:
    mean = fact.mean.item()
    return [Moment(f"E (z - {mean:g})", lambda z: z - mean, 0.0, 0.0, offset=mean)]


@moments_of.register
def _mean_within(fact: MeanWithin) -> Sequence[Moment]:
    centre, slope = fact.centre.item(), float(np.linalg.norm(fact.matrix))
    reach = fact.radius / slope if slope else np.inf
    return [Moment(f"E (z - {centre:g})", lambda z: z - centre, -reach, reach, offset=centre)]


@moments_of.register
def _second_moment(fact: SecondMoment) -> Sequence[Moment]:
    centre, variance = fact.centre.item(), fact.cov.item()
    lower = variance if fact.equal else -np.inf
    return [Moment(f"E (z - {centre:g})^2", lambda z: (z - centre) ** 2, lower, variance)]


@moments_of.register
def _ridges(fact: Ridges) -> Sequence[Moment]:
    origin = np.asarray(fact.origin).item()

    def ridge(slope: float, offset: float, bound: float) -> Moment:
        def function(z: Array) -> Array:
            return fact.profile.function(slope * (z - origin) + offset)

        return Moment("A scaled moment", function, -np.inf, bound)

    table = np.column_stack(np.broadcast_arrays(fact.directions[:, 0], fact.offsets, fact.bounds))
    return [ridge(*row) for row in table.tolist()]


@moments_of.register
def _written(fact: Expectations) -> Sequence[Moment]:
    def entry(index: int) -> Moment:
        def surplus(z: Array) -> Array:
            return evaluate_at(fact.surplus, fact.z, z[:, None])[:, index]

        return Moment("The excess over an ExpectationBound", surplus, -np.inf, 0.0)

    return [entry(index) for index in range(fact.surplus.size)]


def state(frame: Frame, facts: Sequence[Fact]) -> Statement:
    """Write a set of one scalar as a moment problem. A fact with no such form gives those it implies."""
    if len(frame.centre) != 1:
        raise UnsupportedModelError(
            f"The moments method is for one scalar, but the random variable has {len(frame.centre)} entries."
        )
    moments: list[Moment] = []
    unstated = []
    for fact in (fact for fact in facts if not fact.pointwise):
        forms = [moments_of(fact)]
        if forms[0] is None:
            unstated.append(fact)
            forms = [moments_of(implied) for implied in fact.finite() if not implied.pointwise]
        if any(form is None for form in forms):
            raise UnsupportedModelError("It needs a set that is given by moments and a support.")
        moments += [moment for form in forms for moment in form or ()]
    located = any(isinstance(fact, MeanIs) for fact in facts)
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


def interval(frame: Frame, facts: Sequence[Fact]) -> tuple[float, float]:
    """The ends of the support, in the user's units."""
    ends = np.array([(-np.inf, np.inf), *(_ends(part, frame) for fact in facts for part in fact.support())])
    left, right = float(ends[:, 0].max()), float(ends[:, 1].min())
    # Two sides of one point can pass each other by rounding.
    return (right, left) if 0 < left - right <= 1e-14 * abs(left) else (left, right)


@singledispatch
def _ends(fact: Fact, frame: Frame) -> tuple[float, float]:
    raise UnsupportedModelError("This support cannot be read as an interval. Write it as a Box.")


@_ends.register
def _linear_ends(fact: Linear, frame: Frame) -> tuple[float, float]:
    slopes = fact.matrix[:, 0]
    roots = np.asarray(fact.origin).item() + fact.limits / np.where(slopes == 0, 1, slopes)
    below, above = (slopes != 0, slopes != 0) if fact.equal else (slopes < 0, slopes > 0)
    return roots[below].max(initial=-np.inf), roots[above].min(initial=np.inf)


@_ends.register
def _ball_ends(fact: Ball, frame: Frame) -> tuple[float, float]:
    radius = np.sqrt(fact.extent.item())
    return fact.centre.item() - radius, fact.centre.item() + radius


@_ends.register
def _written_ends(fact: Constraints, frame: Frame) -> tuple[float, float]:
    """Walk out from the centre, and narrow the first failure down to neighbouring floats."""
    centre = frame.centre.item()

    def surplus(z: Array) -> Array:
        return evaluate_at(fact.surplus, fact.z, z[:, None]).max(axis=1)

    # The centre is inside only to a solver's accuracy when the support is one point.
    level = max(surplus(frame.centre).item(), 0.0)
    steps = np.append(0, (abs(frame.basis.item()) or 1.0) * np.geomspace(1e-18, 1e100, 237))

    def end(sign: int) -> float:
        points = centre + sign * steps
        for _ in range(9):
            outside = ~(surplus(points) <= level)
            if not outside.any():
                return sign * np.inf
            inner, outer = points[max(int(outside.argmax()), 1) - 1 :][:2]
            points = np.linspace(inner, outer, 257)
        return 0.0 if abs(inner) <= 1e-18 * abs(centre) else float(inner)

    return end(-1), end(1)
