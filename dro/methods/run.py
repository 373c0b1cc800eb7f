"""From a problem to its result: read it, run a method, and report."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro.compiling import dual_values
from dro.compiling.domains import assign
from dro.compiling.model import Model, read_model
from dro.compiling.outcome import Outcome
from dro.distribution import Distribution
from dro.duality.standardized import StandardizedSet
from dro.errors import DROError, UnsupportedModelError
from dro.losses import find
from dro.methods import registry
from dro.methods.driver import Driver, Stop
from dro.methods.options import Options, accuracy_for
from dro.modeling.terms import Term
from dro.result import Result
from dro.solving import clock


def decisions_of(roots: Any) -> list[cp.Variable]:
    return find(roots, cp.Variable)


def run(
    objective: cp.Minimize | cp.Maximize,
    constraints: Sequence[cp.Constraint],
    options: Options,
    fixed: bool = False,
) -> tuple[Result, Sequence[StandardizedSet] | None]:
    """Solve, set the variables unless they are ``fixed``, and return the result with the last finite sets."""
    with clock.started(options.time_limit):
        try:
            return _run(objective, constraints, options, fixed)
        except clock.OutOfTime:
            if clock.was_interrupted():
                raise KeyboardInterrupt from None
            raise
        except RecursionError as error:
            raise UnsupportedModelError(
                "An expression outside the terms is nested too deeply for CVXPY. Build it from vectors, not in a loop."
            ) from error


def _run(
    objective: cp.Minimize | cp.Maximize, constraints: Sequence[cp.Constraint], options: Options, fixed: bool
) -> tuple[Result, Sequence[StandardizedSet] | None]:
    roots = [objective, *constraints]
    terms = find(roots, Term)
    with closing(Driver(options, 1 if isinstance(objective, cp.Minimize) else -1)) as driver:
        known = _constant_terms(roots, terms, options, fixed)
        model = read_model(
            objective, constraints, fixed, {term: result.value for term, result in known.items()}
        )
        outcome = _solve(model, options, driver, list(known.values()))
    worst_cases: dict[Any, Distribution | None] = dict.fromkeys(terms) | {
        t: r.worst_case for t, r in known.items()
    }
    if outcome.guarantee is not None:
        units = outcome.guarantee.units or [np.ones(())] * len(model.variables)
        for variable, value, unit in zip(model.variables, outcome.guarantee.decisions, units, strict=True):
            assign(variable, value, unit)
        is_called_off = driver.limit is Stop.CALLBACK and outcome.gap > options.tol
        is_bare = fixed and len(model.terms) == 1  # evaluating it apart would only repeat this solve
        worst_cases |= _settle_terms(model, outcome, None if is_called_off or is_bare else options)
        for term, result in known.items():
            term.remember(result.value)
        outcome = _with_their_gaps(outcome, objective, known)
    result = _result(outcome, driver, worst_cases, next(iter(find(objective, Term)), None))
    if result.status == "optimal" and not fixed:
        dual_values.publish(constraints, model, outcome.dual_values)
    return result, outcome.guarantee.sets if outcome.guarantee else None


def _solve(model: Model, options: Options, driver: Driver, known: Sequence[Result]) -> Outcome:
    if model.terms or not known:
        return registry.solve(model, options, driver)
    # The terms were the work, so the method that was asked for, and its report, are theirs.
    outcome, lead = registry.solve(model, options.automatic(), driver), known[0]
    return (
        outcome
        if model.variables
        else replace(outcome, method=lead.method, cone=lead.cone, solver=lead.solver)
    )


def _alone(term: Term, options: Options, tol: float) -> Result:
    """A term's own worst case at the current decisions."""
    settings = replace(options.settings, accuracy=min(options.settings.accuracy, accuracy_for(tol)))
    objective = cp.Minimize(term) if term.risk.sign > 0 else cp.Maximize(term)
    return _run(objective, (), options.quiet(tol=tol, settings=settings), fixed=True)[0]


def _constant_terms(roots: list[Any], terms: list[Term], options: Options, fixed: bool) -> dict[Term, Result]:
    """Evaluate apart the terms that have no decisions, where that is exact. They may then stand anywhere."""
    constant = [
        term for term in terms if (fixed or not decisions_of(term)) and not term.risk.measure.is_restriction
    ]
    if len(terms) == 1 and (fixed or not decisions_of(roots)) and all(root.is_dcp() for root in roots):
        return {}
    results = {}
    for index, term in enumerate(constant):  # each may take its share of the time, and must leave some
        with suppress(clock.OutOfTime), clock.until(clock.after(1 / (len(constant) - index + 1))):
            results[term] = _alone(term, options, options.tol / 10)
    return {term: result for term, result in results.items() if result.status == "optimal"}


def _with_their_gaps(
    outcome: Outcome, objective: cp.Minimize | cp.Maximize, known: dict[Term, Result]
) -> Outcome:
    """Widen the bounds by what the objective would move if a term that was evaluated apart were at its other bound."""
    lower, upper, sign = outcome.lower, outcome.upper, 1 if isinstance(objective, cp.Minimize) else -1
    for term in (term for term in find(objective, Term) if term in known):
        result = known[term]
        with suppress(UnsupportedModelError):  # another term has no value, so neither has the objective
            level = objective.value
            term.remember(result.lower + result.upper - result.value)
            change = sign * float(objective.value - level)
            term.remember(result.value)
            lower, upper = lower + min(change, 0), upper + max(change, 0)
    return replace(outcome, lower=lower, upper=upper)


def _settle_terms(model: Model, outcome: Outcome, options: Options | None) -> dict[Term, Distribution | None]:
    """Each term's worst case at the decision. With ``options``, a term that did not bind is evaluated apart."""
    assert outcome.guarantee is not None
    worst_cases, bounds, tight = {}, outcome.guarantee.term_bounds, outcome.guarantee.tight
    for read, case, bound, is_tight in zip(model.terms, outcome.worst_cases, bounds, tight, strict=True):
        if (term := read.written) is None:
            continue
        worst_cases[term] = case
        if is_tight:
            term.remember(term.risk.sign * bound)
        elif options is not None and not clock.is_late():
            worst_cases[term] = None
            with suppress(DROError), clock.interruptible():  # the decision and its guarantee stand without it
                automatic = replace(options.automatic(), settings=options.settings.automatic())
                result = _alone(term, automatic, options.tol)
                worst_cases[term] = result.worst_case
                term.remember(result.value)
    return worst_cases


def _result(
    outcome: Outcome, driver: Driver, worst_cases: dict[Any, Distribution | None], first: Term | None
) -> Result:
    lower, upper, sign, tol = float(outcome.lower), float(outcome.upper), driver.sign, driver.options.tol
    status = outcome.proven_status or ("optimal" if upper < np.inf and outcome.gap <= tol else "conservative")
    opening = f"The bounds meet to within tol ({tol:g})." if status == "optimal" else "The value is safe."
    notes = [
        opening * bool(np.isfinite(upper)),
        *outcome.notes,
        Stop.INTERRUPTED.value * clock.was_interrupted(),
    ]
    return Result(
        value=sign * upper + 0.0,
        lower=lower if sign > 0 else -upper,
        upper=upper if sign > 0 else -lower,
        gap=outcome.gap,
        status=status,
        message=" ".join(dict.fromkeys(filter(None, notes))),
        method=outcome.method,
        cone=outcome.cone,
        solver=outcome.solver,
        history=tuple(driver.history),
        worst_case=worst_cases.get(first),
        worst_cases=worst_cases,
        multipliers=outcome.guarantee.multipliers if outcome.guarantee else None,
    )
