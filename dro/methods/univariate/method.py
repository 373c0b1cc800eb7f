"""The moments method: the primal-dual solver for terms of one scalar."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro.compiling.model import Model, WorstCaseTerm
from dro.compiling.outcome import Outcome, relative_gap
from dro.errors import SolverError, UnsupportedModelError
from dro.facts.coordinates import StandardAtoms
from dro.facts.expectations.functions import BlackBoxes, Growth
from dro.facts.univariate import Statement, moments_of, state
from dro.losses import evaluate_at, substitute
from dro.methods import conic
from dro.methods.options import Options
from dro.methods.rescaling import solve_scaled
from dro.methods.univariate.curves import Curve, fixed_curve
from dro.methods.univariate.cuts import CuttingPlanes
from dro.methods.univariate.worst_case import worst_cvar, worst_expectation


def is_preferred(model: Model) -> bool:
    """Whether some term of one scalar has no conic form, or one that is less exact or less accurate."""
    statements = _statements(model)
    fixed = _is_fixed(model) and len(statements) == len(model.terms)
    return any(_is_better(model.terms[index], statement, fixed) for index, statement in statements.items())


def _is_better(term: WorstCaseTerm, statement: Statement, fixed: bool) -> bool:
    facts = term.set.facts
    if any(not fact.conic and moments_of(fact) is not None for fact in facts) or (
        fixed and not term.is_readable
    ):
        return True
    if statement.unstated or not term.is_readable:
        return False
    growths = [fact for fact in facts if isinstance(fact, Growth)]
    if fixed:
        special = bool(growths) or term.set.cell_fact is not None
        return special or term.measure.is_event or not term.network.is_convex
    alone = len(statement.moments) == 2 and term.network.quadratic is None
    return any(not (alone and fact.suits_cones(statement.problem.support)) for fact in growths)


def solve(model: Model, options: Options) -> Outcome:
    """Run the method. If ``auto`` chose it and it leaves a gap, a conic form gets its turn."""
    finite = all(term.set.is_conic and term.is_readable for term in model.terms)
    if options.method != "auto" or not finite or options.max_iters or options.progress.callback:
        return _solve(model, options)
    try:
        first = _solve(model, options)
    except SolverError as error:
        options.progress.restart()
        second = conic.solve(model, options)
        return replace(second, notes=[*second.notes, f"The moments method was tried first. {error}"])
    if first.status or _gap(first) <= options.tol:
        return first
    history = options.progress.restart()
    with suppress(SolverError, UnsupportedModelError):
        second = conic.solve(model, options)
        if not second.status and _gap(second) < _gap(first):
            return replace(
                second, notes=[*second.notes, "The moments method was tried first, and left a gap."]
            )
    options.progress.history = history
    return first


def _gap(outcome: Outcome) -> float:
    return relative_gap(outcome.lower, outcome.upper, outcome.floor)


def _solve(model: Model, options: Options) -> Outcome:
    statements = _statements(model)
    if _is_fixed(model) and len(statements) == len(model.terms):
        return _at_fixed_decisions(model, statements, options)
    statements = {i: s for i, s in statements.items() if not model.terms[i].measure.is_event}
    if not statements:
        for term in model.terms:
            state(term.set.frame, term.set.facts)  # it says why the set does not qualify
        raise UnsupportedModelError("The moments method needs an expectation or a CVaR to optimise against.")
    members: list[list[StandardAtoms]] = [[] for _ in model.terms]
    return solve_scaled(
        model, options, lambda scaled: CuttingPlanes(scaled, statements, members, options).run()
    )


def _statements(model: Model) -> dict[int, Statement]:
    """The moment problem of each term that has one, by its position."""
    statements = {}
    for index, term in enumerate(model.terms):
        if term.written is not None and term.variable.size == 1:
            try:
                statements[index] = state(term.set.frame, term.set.facts)
            except UnsupportedModelError as error:
                if any(isinstance(fact, BlackBoxes) for fact in term.set.facts):  # no other method takes it
                    raise UnsupportedModelError(
                        f"The set of {term} is not supported: GeneralizedMoments joins only with an interval and "
                        "with other moments, not with a set around samples such as KullbackLeibler or Wasserstein. "
                        "Keep one of the two, or state the moments with Mean, MeanCovariance or ExpectationBound."
                    ) from error
    return statements


def _is_fixed(model: Model) -> bool:
    """Whether the model only evaluates terms: its one kind of variable is a CVaR's threshold."""
    thresholds = {id(term.threshold) for term in model.terms}
    return not model.constraints and all(id(variable) in thresholds for variable in model.variables)


def _at_fixed_decisions(model: Model, statements: dict[int, Statement], options: Options) -> Outcome:
    terms = model.terms
    curves = [fixed_curve(term) for term in terms]
    floors = [_floor(term, statements[i], curves[i]) for i, term in enumerate(terms)]
    floor = abs(_objective(model, floors) - _objective(model, [0.0] * len(terms))) or 1e-300

    def record(lower: float, upper: float, atoms: int) -> bool:
        return options.progress.record(_objective(model, [lower]), _objective(model, [upper]), floor, atoms)

    recorder = record if len(terms) == 1 else None
    cases, thresholds = [], {}
    for index, term in enumerate(terms):
        if term.threshold is None:
            case = worst_expectation(term, statements[index], curves[index], options, recorder)
        else:
            case, threshold = worst_cvar(
                term, statements[index], curves[index], options, floors[index], recorder
            )
            thresholds[id(term.threshold)] = np.array(threshold)
        if case.lower == np.inf:
            notes = [f"The worst case of {term} is infinite.", case.message]
            return Outcome("moments", np.inf, np.inf, floor, "unbounded", notes=notes)
        cases.append(case)
    limits = [(0, 1) if term.measure.is_event else (-np.inf, np.inf) for term in terms]
    uppers = [float(np.clip(case.upper, *limit)) for case, limit in zip(cases, limits, strict=True)]
    return Outcome(
        "moments",
        _objective(model, [case.lower for case in cases]),
        _objective(model, uppers),
        floor,
        values=[thresholds[id(variable)] for variable in model.variables],
        worst_cases=[
            case.distribution(term, options.tol * max(abs(case.lower), least))
            for case, term, least in zip(cases, terms, floors, strict=True)
        ],
        term_values=uppers,
        notes=list(dict.fromkeys(case.message for case in cases)),
        multipliers=cases[0].multipliers if cases else None,
    )


def _objective(model: Model, values: list[float]) -> float:
    """The objective, which rises with every term, when the terms have these values."""
    if not np.isfinite(values).all():
        return -np.inf if -np.inf in values else np.inf
    known = {id(term.stand_in): cp.Constant(value) for term, value in zip(model.terms, values, strict=True)}
    return evaluate_at(
        substitute(model.objective, lambda node: known.get(id(node))), None, np.zeros((1, 0))
    ).item()


def _floor(term: WorstCaseTerm, statement: Statement, curve: Curve) -> float:
    """A thousandth of the loss's spread near the centre, or failing that near its kinks."""
    if term.measure.is_event:
        return 1e-3
    centre, spread = term.set.frame.centre.item(), abs(term.set.frame.basis.item())
    for marks, support in (([centre], statement.problem.support), (curve.breaks, (-np.inf, np.inf))):
        points = np.clip(np.add.outer(marks, spread * np.linspace(-1, 1, 5)).ravel(), *support)
        with np.errstate(all="ignore"):
            values = curve.function(points)
        values = values[np.isfinite(values)]
        if values.size and (size := np.median(np.abs(values - np.median(values))) or np.ptp(values)):
            return 1e-3 * float(size)
    return 0.0
