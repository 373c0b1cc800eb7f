"""Run a search in good units, and again in better ones if its answer shows that they were not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro.certifying.diagnosis import CONTRADICTORY, UNDECIDED
from dro.compiling.ceilings import hides_constants
from dro.compiling.escape import falls_for_ever
from dro.compiling.outcome import Guarantee, Outcome
from dro.compiling.penalties import Penalties
from dro.compiling.scaled import Scaled, scale
from dro.compiling.units import UnitEstimator, Units
from dro.errors import SolverError
from dro.methods.driver import Driver
from dro.methods.resolution import resolved, size_of
from dro.methods.search import ScaledSearch
from dro.solving.balance import column_scales, normalised
from dro.solving.clock import OutOfTime
from dro.solving.program import Program
from dro.solving.solve import Settings, solve
from dro.tolerances import FAR, FLOOR_SHARE

# How often the units may be moved to the answer.
RECENTRINGS = 4
# An answer in better units may be this much worse, relatively, and still be the truer one.
HIDDEN_VIOLATION = 1e-3
TOO_COARSE = (
    "One part of the model dwarfs the rest, so the bounds are wide. Use smaller penalties and limits."
)
FAINT_DESCENT = "The objective improves without limit, though too slowly for a solver. Bound the decisions."


def run_in_good_units(driver: Driver, search: ScaledSearch, estimator: UnitEstimator) -> Outcome:
    """The search's outcome. Every round that it takes, in any units, is in the driver's history."""
    if _is_contradictory(search.scaled):
        verdict = CONTRADICTORY
        return Outcome(search.method, np.inf, np.inf, search.floor, verdict=verdict, notes=[verdict.note])
    outcome, search = _first_outcome(driver, search, estimator)
    if outcome.point is not None and falls_for_ever(estimator):
        if (outcome := _refined(driver, search, estimator, outcome)).point is None:
            return outcome  # in better units, a solver saw it too
        return replace(outcome, lower=-np.inf, notes=[FAINT_DESCENT, *outcome.notes])
    relaxed, is_exact = _without_penalties(driver, search, estimator, outcome)
    if relaxed is not None and is_exact:
        return relaxed
    outcome = _refined(driver, search, estimator, outcome)
    if relaxed is not None and outcome.lower < relaxed.lower <= outcome.upper:
        return replace(outcome, lower=relaxed.lower, members=relaxed.members)
    return outcome


def _refined(driver: Driver, search: ScaledSearch, estimator: UnitEstimator, outcome: Outcome) -> Outcome:
    """The best of the outcome and of later ones, each in the units that the one before suggests."""
    best = outcome = resolved(search.scaled, outcome)
    tol = driver.options.tol
    for _ in range(RECENTRINGS):
        if (scaled := _rescaled(search, estimator, outcome, tol)) is None:
            break
        search, is_doubted = search.in_units(scaled), scaled.units.corrective
        try:
            if driver.limit is not None:
                return replace(best, lower=-np.inf, notes=[TOO_COARSE, *best.notes]) if is_doubted else best
            outcome = resolved(scaled, driver.run(search))
            if outcome.proven_status == "unbounded" and outcome.upper > 0:
                raise SolverError(
                    f"The worst case is finite in some units and infinite in others. {TOO_COARSE}"
                )
        except SolverError:
            if scaled.units.needed:
                raise
            break
        best = _better(best, outcome, tol, is_doubted)
        if best.guarantee is not outcome.guarantee and best.gap <= tol:
            break
    if best.point is not None and best.gap > tol and FAR * size_of(best) < search.scaled.unit:
        return replace(best, notes=[TOO_COARSE, *best.notes])
    return best


def _rescaled(search: ScaledSearch, estimator: UnitEstimator, outcome: Outcome, tol: float) -> Scaled | None:
    """The model in better units, or with a lower floor to aim at; None if the outcome suggests neither."""
    if (point := outcome.point) is None:
        return None
    scaled, size, is_open = search.scaled, size_of(outcome), outcome.gap > tol
    if is_open and 0 < FAR * size < scaled.unit:
        units = estimator.around(scaled.units, point, outcome.members, size=size)
    else:
        units = estimator.around(scaled.units, point, outcome.members, least=outcome.floors)
    if units is not None:
        return scale(estimator, units)
    if is_open and outcome.floor < search.floor / 10:
        return replace(
            scaled,
            spread=outcome.floor / FLOOR_SHARE,
            units=replace(scaled.units, corrective=False, needed=False),
        )
    return None


def _better(earlier: Outcome, later: Outcome, tol: float, is_doubted: bool) -> Outcome:
    """The better decision, with the better lower bound. ``is_doubted``: the earlier one may break a constraint."""
    if later.point is None:  # the earlier units may have hidden a violation, or a slope
        is_news = later.proven_status == "infeasible" or later.upper == earlier.lower
        return later if is_doubted or is_news else earlier
    margin = (HIDDEN_VIOLATION if later.gap <= tol else tol / 10) * size_of(earlier)
    best, other = (
        (later, earlier) if is_doubted or later.upper <= earlier.upper + margin else (earlier, later)
    )
    if best.gap > tol and best.lower < other.lower <= best.upper:
        return replace(best, lower=other.lower, dual_values=other.dual_values)
    return best


def _without_penalties(
    driver: Driver, search: ScaledSearch, estimator: UnitEstimator, outcome: Outcome
) -> tuple[Outcome | None, bool]:
    """The outcome without the big-M pieces that did not act, if there are any; and whether it is the model's own."""
    if outcome.point is None or driver.limit is not None:
        return None, False
    units = search.scaled.units
    penalties = Penalties.at(estimator, units.to_user(outcome.point), units.unit, outcome.members)
    if not penalties.rows:
        return None, False

    def is_safe(guarantee: Guarantee) -> bool:
        scaling, point = guarantee.scaling, guarantee.point
        return scaling is not None and point is not None and penalties.are_idle(scaling.to_user(point))

    estimator = penalties.relaxed()
    try:
        with driver.relaxed(is_safe):
            search = search.in_units(scale(estimator, estimator.first_guess()))
            outcome, search = _first_outcome(driver, search, estimator)
            outcome = _refined(driver, search, estimator, outcome)
    except SolverError:
        return None, False
    if outcome.guarantee is None:
        return outcome, outcome.proven_status == "infeasible"
    return outcome, is_safe(outcome.guarantee)


def _is_contradictory(scaled: Scaled) -> bool:
    """Whether the deterministic constraints conflict in their own units, if the data's are too large to tell."""
    rows, width = scaled.decisions.rows, scaled.decisions.width
    if not hides_constants(rows, scaled.units.unit):
        return False
    own = Units(np.zeros(width), column_scales(rows, np.arange(width) == 0))
    program = Program()
    program.width, program.rows = width, [normalised(block) for block in own.applied_to(rows)]
    try:
        return solve(program, Settings()).status == "infeasible"
    except OutOfTime:
        raise
    except SolverError:
        return False


def _first_outcome(
    driver: Driver, search: ScaledSearch, estimator: UnitEstimator
) -> tuple[Outcome, ScaledSearch]:
    """In the units of the first guess; or in coarse ones, if the answer lies so far away that it looks infinite."""
    units, outcome = search.scaled.units, None
    try:
        outcome = driver.run(search)
        if outcome.verdict is CONTRADICTORY:  # coarser units could only hide the conflict
            return outcome, search
        if outcome.point is not None or not (units.origin.any() or units.rough or estimator.slopes.any()):
            return outcome, search
    except OutOfTime:
        raise
    except SolverError:
        if driver.limit is not None:
            raise
    if outcome is not None and driver.limit is not None:
        if outcome.proven_status is not None:  # there is no round left to confirm it
            outcome = replace(outcome, lower=-np.inf, upper=np.inf, verdict=UNDECIDED, notes=[UNDECIDED.note])
        return outcome, search
    try:
        coarse = search.in_units(scale(estimator, estimator.coarse(to_limits=outcome is None)))
        return replace(driver.run(coarse), floor=search.floor), coarse  # coarse units excuse no gap
    except SolverError:
        if outcome is None:
            raise
        return outcome, search
