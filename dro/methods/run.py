"""From a problem to its result: read it, run a method, and report."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro.compiling.domains import assign
from dro.compiling.model import Model, read_model
from dro.compiling.outcome import Outcome, relative_gap
from dro.distribution import Distribution
from dro.duality.standardized import StandardizedSet
from dro.errors import DROError, UnsupportedModelError
from dro.losses import find
from dro.methods import registry as choice
from dro.methods.options import Options, Progress
from dro.modeling.terms import Term
from dro.result import Result
from dro.solving.clock import OutOfTime, until


def decisions_of(roots: Any) -> list[cp.Variable]:
    return find(roots, cp.Variable)


def run(
    objective: cp.Minimize | cp.Maximize,
    constraints: Sequence[cp.Constraint],
    options: Options,
    fixed: bool = False,
) -> tuple[Result, Sequence[StandardizedSet] | None]:
    """Solve, set the variables unless they are ``fixed``, and return the result with the last finite sets."""
    try:
        roots = [objective, *constraints]
        terms = find(roots, Term)
        known = _constant_terms(roots, terms, options, fixed)
        model = read_model(
            objective, constraints, fixed, {term: result.value for term, result in known.items()}
        )
        options.progress.sign = model.sign
        with until(options.settings.deadline):
            outcome = _solve(model, options, list(known.values()))
        if not options.progress.history and np.isfinite(outcome.upper):
            options.progress.record(outcome.lower, outcome.upper, outcome.floor)
    except RecursionError as error:
        raise UnsupportedModelError(
            "An expression outside the terms is nested too deeply for CVXPY. Build it from vectors, not in a loop."
        ) from error
    finally:
        options.progress.close()
    worst_cases: dict[Any, Distribution | None] = dict.fromkeys(terms) | {
        t: r.worst_case for t, r in known.items()
    }
    if outcome.values is not None:
        for variable, value in zip(model.variables, outcome.values, strict=True):
            assign(variable, value)
        worst_cases |= _settle_terms(model, outcome, options, fixed)
        for term, result in known.items():
            term.remember(result.value)
        outcome = _with_their_gaps(outcome, objective, known)
    first = next(iter(find(objective, Term)), None)
    return _result(model, outcome, options, worst_cases, first), outcome.sets


def _solve(model: Model, options: Options, known: Sequence[Result]) -> Outcome:
    if model.terms or not known:
        return choice.solve(model, options)
    # The terms were the work, so the method that was asked for, and its report, are theirs.
    outcome = choice.solve(model, replace(options, method="auto", start=None, cuts=None))
    lead = known[0]
    return (
        outcome
        if model.variables
        else replace(outcome, method=lead.method, cone=lead.cone, solver=lead.solver)
    )


def _alone(term: Term, options: Options, tol: float) -> Result:
    """A term's own worst case at the current decisions."""
    settings = replace(options.settings, accuracy=min(options.settings.accuracy, tol / 5))
    quiet = replace(options, tol=tol, settings=settings, progress=Progress())
    return run(cp.Minimize(term) if term.risk.sign > 0 else cp.Maximize(term), (), quiet, fixed=True)[0]


def _constant_terms(roots: list[Any], terms: list[Term], options: Options, fixed: bool) -> dict[Term, Result]:
    """Evaluate apart the terms that have no decisions, where that is exact. They may then stand anywhere."""
    constant = [
        term for term in terms if (fixed or not decisions_of(term)) and not term.risk.measure.is_restriction
    ]
    if len(terms) == 1 and (fixed or not decisions_of(roots)) and all(root.is_dcp() for root in roots):
        return {}
    results = {}
    for index, term in enumerate(constant):  # each may take its share of the time, and must leave some
        share = options.settings.seconds_left / (len(constant) - index + 1)
        settings = replace(options.settings, deadline=time.monotonic() + share)
        with suppress(OutOfTime):
            results[term] = _alone(term, replace(options, settings=settings), options.tol / 10)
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


def _settle_terms(
    model: Model, outcome: Outcome, options: Options, fixed: bool
) -> dict[Term, Distribution | None]:
    """Each term's worst case at the decision; a term that did not bind is evaluated apart."""
    worst_cases = {}
    is_bare = fixed and len(model.terms) == 1  # evaluating it apart would only repeat this solve
    automatic = replace(options, method="auto", start=None, cuts=None, settings=options.settings.automatic())
    for read, case, value in zip(model.terms, outcome.worst_cases, outcome.term_values, strict=True):
        if (term := read.written) is None:
            continue
        if value is not None:
            term.remember(term.risk.sign * value)
        elif not outcome.interrupted and options.settings.seconds_left > 0 and not is_bare:
            try:
                result = _alone(term, automatic, options.tol)
                case = result.worst_case
                term.remember(result.value)
            except DROError:  # the decision and its guarantee stand without it
                case = None
        worst_cases[term] = case
    return worst_cases


def _result(
    model: Model,
    outcome: Outcome,
    options: Options,
    worst_cases: dict[Any, Distribution | None],
    first: Term | None,
) -> Result:
    lower, upper = float(min(outcome.lower, outcome.upper)), float(outcome.upper)
    gap = float(relative_gap(lower, upper, outcome.floor))
    status = outcome.status or ("optimal" if gap <= options.tol else "conservative")
    opening = {
        "optimal": [f"The bounds meet to within {options.tol:g}."],
        "conservative": ["The value is safe."],
    }
    return Result(
        value=model.sign * upper + 0.0,
        lower=lower if model.sign > 0 else -upper,
        upper=upper if model.sign > 0 else -lower,
        gap=gap,
        status=status,
        message=" ".join([*opening.get(status, []) * bool(np.isfinite(upper)), *outcome.notes]),
        method=outcome.method,
        cone=outcome.cone,
        solver=outcome.solver,
        history=tuple(options.progress.history),
        worst_case=worst_cases.get(first),
        worst_cases=worst_cases,
        multipliers=outcome.multipliers,
    )
