"""The moments method: the primal-dual solver for terms of one scalar."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro.errors import SolverError, UnsupportedModelError
from dro.losses import evaluate_at, substitute
from dro.model.methods import conic
from dro.model.model import Entry, Model
from dro.model.outcome import Options, Outcome, relative_gap
from dro.model.scalar.curves import Curve, fixed_curve
from dro.model.scalar.cuts import CuttingPlanes
from dro.model.scalar.worst_case import worst_cvar, worst_expectation
from dro.model.scaled import solve_scaled
from dro.sets.facts.frame import Atoms
from dro.sets.facts.functions import BlackBoxes, Growth
from dro.sets.facts.line import Statement, moments_of, state


def is_preferred(model: Model) -> bool:
    """Whether some term of one scalar has no conic form, or one that is less exact or less accurate."""
    statements = _statements(model)
    fixed = _is_fixed(model) and len(statements) == len(model.entries)
    return any(_is_better(model.entries[index], statement, fixed) for index, statement in statements.items())


def _is_better(entry: Entry, statement: Statement, fixed: bool) -> bool:
    facts = entry.space.facts
    if any(not fact.conic and moments_of(fact) is not None for fact in facts) or (
        fixed and not entry.is_readable
    ):
        return True
    if statement.unstated or not entry.is_readable:
        return False
    growths = [fact for fact in facts if isinstance(fact, Growth)]
    if fixed:
        special = bool(growths) or entry.space.cell_fact is not None
        return special or entry.measure == "probability" or not entry.network.is_convex
    alone = len(statement.moments) == 2 and entry.network.quadratic is None
    return any(not (alone and fact.suits_cones(statement.problem.support)) for fact in growths)


def solve(model: Model, options: Options) -> Outcome:
    """Run the method. If ``auto`` chose it and it leaves a gap, a conic form gets its turn."""
    finite = all(entry.space.is_conic and entry.is_readable for entry in model.entries)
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
    if _is_fixed(model) and len(statements) == len(model.entries):
        return _at_fixed_decisions(model, statements, options)
    statements = {i: s for i, s in statements.items() if model.entries[i].measure != "probability"}
    if not statements:
        for entry in model.entries:
            state(entry.space.frame, entry.space.facts)  # it says why the set does not qualify
        raise UnsupportedModelError("The moments method needs an expectation or a CVaR to optimise against.")
    members: list[list[Atoms]] = [[] for _ in model.entries]
    return solve_scaled(
        model, options, lambda scaled: CuttingPlanes(scaled, statements, members, options).run()
    )


def _statements(model: Model) -> dict[int, Statement]:
    """The moment problem of each term that has one, by its position."""
    statements = {}
    for index, entry in enumerate(model.entries):
        if entry.term is not None and entry.variable.size == 1:
            try:
                statements[index] = state(entry.space.frame, entry.space.facts)
            except UnsupportedModelError as error:
                if any(
                    isinstance(fact, BlackBoxes) for fact in entry.space.facts
                ):  # no other method takes it
                    raise UnsupportedModelError(
                        f"The set of {entry} is not supported: GeneralizedMoments joins only with an interval and "
                        "with other moments, not with a set around samples such as KullbackLeibler or Wasserstein. "
                        "Keep one of the two, or state the moments with Mean, MeanCovariance or ExpectationBound."
                    ) from error
    return statements


def _is_fixed(model: Model) -> bool:
    """Whether the model only evaluates terms: its one kind of variable is a CVaR's threshold."""
    thresholds = {id(entry.threshold) for entry in model.entries}
    return not model.constraints and all(id(variable) in thresholds for variable in model.variables)


def _at_fixed_decisions(model: Model, statements: dict[int, Statement], options: Options) -> Outcome:
    entries = model.entries
    curves = [fixed_curve(entry) for entry in entries]
    floors = [_floor(entry, statements[i], curves[i]) for i, entry in enumerate(entries)]
    floor = abs(_objective(model, floors) - _objective(model, [0.0] * len(entries))) or 1e-300

    def record(lower: float, upper: float, atoms: int) -> bool:
        return options.progress.record(_objective(model, [lower]), _objective(model, [upper]), floor, atoms)

    recorder = record if len(entries) == 1 else None
    cases, thresholds = [], {}
    for index, entry in enumerate(entries):
        if entry.threshold is None:
            case = worst_expectation(entry, statements[index], curves[index], options, recorder)
        else:
            case, threshold = worst_cvar(
                entry, statements[index], curves[index], options, floors[index], recorder
            )
            thresholds[id(entry.threshold)] = np.array(threshold)
        if case.lower == np.inf:
            notes = [f"The worst case of {entry} is infinite.", case.message]
            return Outcome("moments", np.inf, np.inf, floor, "unbounded", notes=notes)
        cases.append(case)
    limits = [(0, 1) if entry.measure == "probability" else (-np.inf, np.inf) for entry in entries]
    uppers = [float(np.clip(case.upper, *limit)) for case, limit in zip(cases, limits, strict=True)]
    return Outcome(
        "moments",
        _objective(model, [case.lower for case in cases]),
        _objective(model, uppers),
        floor,
        values=[thresholds[id(variable)] for variable in model.variables],
        worst_cases=[
            case.distribution(entry, options.tol * max(abs(case.lower), least))
            for case, entry, least in zip(cases, entries, floors, strict=True)
        ],
        term_values=uppers,
        notes=list(dict.fromkeys(case.message for case in cases)),
        multipliers=cases[0].multipliers if cases else None,
    )


def _objective(model: Model, values: list[float]) -> float:
    """The objective, which rises with every term, when the terms have these values."""
    if not np.isfinite(values).all():
        return -np.inf if -np.inf in values else np.inf
    known = {
        id(entry.stand_in): cp.Constant(value) for entry, value in zip(model.entries, values, strict=True)
    }
    return evaluate_at(
        substitute(model.objective, lambda node: known.get(id(node))), None, np.zeros((1, 0))
    ).item()


def _floor(entry: Entry, statement: Statement, curve: Curve) -> float:
    """A thousandth of the loss's spread near the centre, or failing that near its kinks."""
    if entry.measure == "probability":
        return 1e-3
    centre, spread = entry.space.frame.centre.item(), abs(entry.space.frame.basis.item())
    for marks, support in (([centre], statement.problem.support), (curve.breaks, (-np.inf, np.inf))):
        points = np.clip(np.add.outer(marks, spread * np.linspace(-1, 1, 5)).ravel(), *support)
        with np.errstate(all="ignore"):
            values = curve.function(points)
        values = values[np.isfinite(values)]
        if values.size and (size := np.median(np.abs(values - np.median(values))) or np.ptp(values)):
            return 1e-3 * float(size)
    return 0.0
