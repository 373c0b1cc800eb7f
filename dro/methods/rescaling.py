"""Run a search in good units, and again in better ones if its answer shows that they were not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro.certifying.diagnosis import CONTRADICTORY, UNDECIDED
from dro.compiling.ceilings import hides_constants
from dro.compiling.outcome import Outcome, relative_gap
from dro.compiling.penalties import Penalties
from dro.compiling.scaled import Scaled, scale
from dro.compiling.units import UnitEstimator, Units
from dro.duality.payoffs import Event
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.methods.driver import Driver
from dro.methods.search import ScaledSearch
from dro.solving.balance import column_scales, normalised
from dro.solving.clock import OutOfTime
from dro.solving.program import Program
from dro.solving.solve import Settings, solve
from dro.tolerances import PROOF_ACCURACY

# How often the units may be moved to the answer.
RECENTRINGS = 3
# An answer in better units may be this much worse, relatively, and still be the truer one.
HIDDEN_VIOLATION = 1e-3
TOO_COARSE = (
    "One part of the model dwarfs the rest, so the bounds are wide. Use smaller penalties and limits."
)


def run_in_good_units(driver: Driver, search: ScaledSearch, estimator: UnitEstimator) -> Outcome:
    """The search's outcome. Every round that it takes, in any units, is in the driver's history."""
    if _is_contradictory(search.scaled):
        verdict = CONTRADICTORY
        return Outcome(search.method, np.inf, np.inf, search.floor, verdict=verdict, notes=[verdict.note])
    outcome, search = _first_outcome(driver, search, estimator)
    relaxed, is_exact = _without_penalties(driver, search, estimator, outcome)
    if relaxed is not None and is_exact:
        return relaxed
    outcome = _refined(driver, search, estimator, outcome)[0]
    if relaxed is not None and outcome.lower < relaxed.lower <= outcome.upper:
        return replace(outcome, lower=relaxed.lower, members=relaxed.members)
    return outcome


def _refined(
    driver: Driver, search: ScaledSearch, estimator: UnitEstimator, outcome: Outcome
) -> tuple[Outcome, ScaledSearch]:
    """The outcome, or a later one in the units that it suggests."""
    for _ in range(RECENTRINGS):
        units = search.scaled.units
        if (
            outcome.point is None
            or (better := estimator.around(units, outcome.point, outcome.members)) is None
        ):
            break
        scaled, earlier = scale(estimator, better), outcome
        if driver.limit is None:
            outcome, search = _again(driver, search, scaled, outcome)
        if outcome is earlier:
            if np.any(better.ceilings < units.ceilings):
                # These units are too coarse: they excuse no gap, and may have hidden a slope from the proof.
                upper = outcome.upper + PROOF_ACCURACY * search.scaled.unit
                outcome = replace(outcome, lower=-np.inf, upper=upper, floor=min(outcome.floor, scaled.floor))
                outcome = replace(outcome, notes=[TOO_COARSE, *outcome.notes])
            break
    return _with_true_floor(driver, search, outcome)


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
    estimator = penalties.relaxed()
    try:
        search = search.in_units(scale(estimator, estimator.first_guess()))
        outcome, search = _first_outcome(driver, search, estimator)
        outcome, search = _refined(driver, search, estimator, outcome)
    except SolverError:
        return None, False
    if outcome.point is None:
        return outcome, outcome.proven_status == "infeasible"
    return outcome, penalties.are_idle(search.scaled.units.to_user(outcome.point))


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


def _with_true_floor(driver: Driver, search: ScaledSearch, outcome: Outcome) -> tuple[Outcome, ScaledSearch]:
    """The floor is a guess from the loss's slopes. One that never acts must excuse no gap in a value other than 0."""
    lower, upper, tol = outcome.lower, outcome.upper, driver.options.tol
    if not (0 < lower * upper < outcome.floor**2 and relative_gap(lower, upper, 0) > tol):
        return outcome, search
    units = replace(search.scaled.units, corrective=False)
    narrower = replace(search.scaled, units=units, spread=_spread(search.scaled, outcome))
    if narrower.floor >= outcome.floor / 10:
        return outcome, search
    outcome = replace(outcome, floor=narrower.floor)
    return (
        _again(driver, search, narrower, outcome)
        if outcome.gap > tol and driver.limit is None
        else (outcome, search)
    )


def _again(
    driver: Driver, search: ScaledSearch, scaled: Scaled, outcome: Outcome
) -> tuple[Outcome, ScaledSearch]:
    """The answer in other units; or ``outcome``, if that fails or is clearly worse.

    An ``outcome`` that may break a constraint is never preferred.
    """
    try:
        refined = driver.run(rescaled := search.in_units(scaled))
    except SolverError:
        if scaled.units.corrective:
            raise
        return outcome, search
    if (
        refined.proven_status == "infeasible" or scaled.units.corrective
    ):  # coarser units had hidden the violation
        return refined, rescaled
    limit = outcome.upper + HIDDEN_VIOLATION * abs(outcome.upper) + outcome.floor
    was_cut_short = driver.limit is not None and refined.gap > max(outcome.gap, driver.options.tol)
    if refined.point is None or refined.upper > limit or was_cut_short:
        return outcome, search
    return refined, rescaled


def _spread(scaled: Scaled, outcome: Outcome) -> float:
    """The standard deviation that the worst cases bring to the objective; infinite if they do not tell."""
    total, count = 0.0, scaled.decisions.model.leading
    for term, case in zip(scaled.terms[:count], outcome.worst_cases, strict=False):
        if (
            case is None
            or outcome.point is None
            or term.original.table is not None
            or term.original.network.is_averaged
            or isinstance(term.payoff, Event)
        ):
            return np.inf
        shares = case.probabilities
        losses = term.payoff.values(
            StandardAtoms(term.set.frame.to_standard(case._table), shares), outcome.point
        )
        weight = abs(scaled.objective.matrix[0, scaled.decisions.columns(term.original.stand_in).start])
        total += (weight or 1.0) * np.sqrt(shares @ (losses - shares @ losses) ** 2)
    return scaled.unit * total if count and outcome.worst_cases else np.inf
