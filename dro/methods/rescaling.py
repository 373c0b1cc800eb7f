"""Run a method in good units, and again in better ones if its answer shows that they were not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dro.compiling.decisions import read_decisions
from dro.compiling.model import Model
from dro.compiling.outcome import Outcome, relative_gap
from dro.compiling.scaled import Scaled, scale
from dro.compiling.units import UnitEstimator
from dro.duality.payoffs import Event
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.methods.options import Options
from dro.solving.clock import OutOfTime


def solve_scaled(model: Model, options: Options, run: Callable[[Scaled], Outcome]) -> Outcome:
    """Run a method in good units, and again in better ones if its answer shows that they were not."""
    estimator = UnitEstimator(read_decisions(model))
    units = estimator.first_guess()
    first = current = scale(estimator, units)
    try:
        outcome = run(first)
        doubtful = outcome.point is None and (units.origin.any() or units.rough or estimator.slopes.any())
    except OutOfTime:
        raise
    except SolverError:
        outcome, doubtful = None, True
    if doubtful or outcome is None:  # the answer may lie so far from the first guess that it looked infinite
        units = estimator.coarse()
        options.progress.restart()
        try:
            current = scale(estimator, units)
            outcome = replace(run(current), floor=first.floor)  # coarse units excuse no gap
        except SolverError:
            if outcome is None:
                raise
    for _ in range(2):
        better = (
            None if outcome.point is None or outcome.interrupted else estimator.around(units, outcome.point)
        )
        if better is None or options.settings.seconds_left <= 0:
            break
        rescaled = scale(estimator, better)
        if (refined := _again(run, rescaled, outcome, options)) is outcome:
            break
        outcome, units, current = refined, better, rescaled
    # The floor is a guess from the loss's slopes. One that never acts must not excuse a gap in a value that is not 0.
    lower, upper = float(outcome.lower), float(outcome.upper)
    if 0 < lower * upper < outcome.floor**2 and relative_gap(lower, upper, 0) > options.tol:
        current = replace(current, spread=_spread(current, outcome))
        if current.floor < outcome.floor / 10:
            outcome = replace(outcome, floor=current.floor)
            if (
                relative_gap(outcome.lower, outcome.upper, outcome.floor) > options.tol
                and not outcome.interrupted
            ):
                outcome = _again(run, current, outcome, options)
    return outcome


def _again(run: Callable[[Scaled], Outcome], scaled: Scaled, outcome: Outcome, options: Options) -> Outcome:
    """The method's answer in other units; or ``outcome``, if that fails or is clearly worse."""
    history = options.progress.restart()
    try:
        refined = run(scaled)
    except SolverError:
        refined = None
    if refined is not None and refined.status == "infeasible":  # coarser units had hidden the violation
        return refined
    limit = outcome.upper + 1e-3 * abs(outcome.upper) + outcome.floor
    if refined is None or refined.point is None or refined.upper > limit:
        options.progress.history = history
        return outcome
    return refined


def _spread(scaled: Scaled, outcome: Outcome) -> float:
    """The standard deviation that the worst cases bring to the objective; infinite if they do not tell."""
    total, count = 0.0, scaled.decisions.model.leading
    for term, case in zip(scaled.terms[:count], outcome.worst_cases, strict=False):
        if (
            case is None
            or outcome.point is None
            or term.original.table is not None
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
