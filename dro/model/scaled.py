"""A model in the units that the solvers work in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.duality.payoffs import Event, Payoff, Piecewise, Tabulated
from dro.duality.space import Space
from dro.errors import SolverError
from dro.losses import Loss
from dro.model.decisions import Decisions, read_decisions
from dro.model.model import Entry, Model
from dro.model.outcome import Options, Outcome, relative_gap
from dro.model.units import Survey, Units, propagate, with_intercepts
from dro.sets.facts.frame import Atoms
from dro.solving.affine import Affine, row_maxima
from dro.solving.balance import normalised, shifted_exponents
from dro.solving.cones import NONNEG, ZERO, Kind, Rows
from dro.solving.program import Program
from dro.solving.solve import OutOfTime

# Integers closer together than this, in their column's unit, are below a solver's tolerance: it is enough to round.
FINEST_STEP = 1e-8


@dataclass(frozen=True, eq=False)
class ScaledTerm:
    """``epigraph >= sup E payoff`` over ``space``. The user's term is ``origin + unit * epigraph``."""

    entry: Entry
    space: Space
    payoff: Payoff
    epigraph: Affine
    origin: float
    unit: float


@dataclass(frozen=True, eq=False)
class Scaled:
    """The model over columns v of order 1. The user's objective is ``offset + unit * objective``.

    A ``point`` is ``[1, v]``, and may go on with a program's further columns. Bounds are on ``objective``.
    """

    decisions: Decisions
    units: Units
    rows: Sequence[Rows]
    objective: Affine
    offset: float
    unit: float
    terms: Sequence[ScaledTerm]
    spread: float = np.inf  # the loss's own, where it is known to be below ``unit``

    def program(self, integer: bool = False) -> Program:
        """A new program with the deterministic part alone; its continuous relaxation unless ``integer``."""
        program = Program()
        program.width, program.rows, program.objective = self.decisions.width, list(self.rows), self.objective
        if integer:
            steps = {int(column): 1 / self.units.unit[column] for column in self.decisions.integers}
            program.steps = {column: step for column, step in steps.items() if step > FINEST_STEP}
        return program

    def with_integers_at(self, point: Array) -> Scaled:
        """The continuous model that is left when the integer decisions are fixed."""
        columns = self.decisions.integers
        pinned = Affine.columns(columns) - point[columns]
        return replace(self, rows=[*self.rows, Rows(ZERO, pinned)])

    def elastic(self) -> Scaled:
        """The model that minimises the largest violation of its cones and worst cases. It is feasible."""
        column = 1 + sum(variable.size for variable in self.decisions.variables)  # the one spare column
        slack = Affine.columns([column])
        rows = [
            Rows(b.cone, b.affine + slack * np.tile(b.cone.interior(), b.count))
            if b.cone.kind > Kind.NONNEG
            else b
            for b in self.rows
        ]
        terms = [replace(term, epigraph=term.epigraph + slack) for term in self.terms]
        return replace(
            self, rows=[*rows, Rows(NONNEG, slack + 1)], objective=slack, offset=1.0, unit=1.0, terms=terms
        )

    def with_spaces(self, spaces: Sequence[Space]) -> Scaled:
        return replace(self, terms=[replace(t, space=s) for t, s in zip(self.terms, spaces, strict=True)])

    @property
    def floor(self) -> float:
        """The size, in the user's units, below which a gap is no longer relative to the value."""
        return 1e-3 * min(self.unit, self.spread)

    def in_user_units(self, bound: float) -> float:
        return self.offset + self.unit * bound

    def gap(self, lower: float, upper: float) -> float:
        return relative_gap(self.in_user_units(lower), self.in_user_units(upper), self.floor)

    def allowance(self, bound: float, tol: float) -> float:
        """The distance from ``bound`` that makes a gap of ``tol``."""
        return tol * max(abs(self.in_user_units(bound)), self.floor) / self.unit

    def outcome(
        self,
        method: str,
        lower: float,
        upper: float,
        point: Array | None,
        members: Sequence[Atoms | None] = (),
    ) -> Outcome:
        """Bounds, a decision and each term's member in the user's terms. Add the rest with `replace`."""
        outcome = Outcome(
            method, self.in_user_units(lower), self.in_user_units(upper), self.floor, point=point
        )
        if point is None:
            return outcome
        values = self.units.change @ point[: self.decisions.width]
        values[self.decisions.integers] = np.round(values[self.decisions.integers])
        return replace(
            outcome,
            values=[
                values[self.decisions.columns(v)].reshape(v.shape) for v in self.decisions.model.variables
            ],
            worst_cases=[
                None if atoms is None else term.entry.distribution(atoms)
                for term, atoms in zip(self.terms, members, strict=True)
            ],
            term_values=[
                term.origin + term.unit * float(term.epigraph.value(point)[0]) for term in self.terms
            ],
        )


def scale(survey: Survey, units: Units) -> Scaled:
    decisions, change = survey.decisions, units.change
    everything = np.ones(decisions.width, dtype=bool)
    rows = [
        Rows(block.cone, Affine(block.affine.padded(decisions.width) @ change)) for block in decisions.rows
    ]
    rows = [
        normalised(shifted_exponents(block, everything) if units.origin.any() else block) for block in rows
    ]
    terms, columns = [], []
    for entry, loss, features in zip(decisions.model.entries, survey.losses, decisions.features, strict=True):
        columns.append(column := decisions.columns(entry.stand_in).start)
        origin, unit = float(units.origin[column]), float(units.unit[column])
        payoff: Payoff
        if loss is None:
            payoff = Tabulated((Affine(features @ change) - origin) * (1 / unit))
        elif entry.measure == "probability":
            payoff = Event(_rescaled(loss, change, 0, row_maxima(loss.coefficients).max() or 1.0))
        else:
            payoff = Piecewise(_rescaled(loss, change, origin, unit))
        epigraph = Affine.columns([column])
        terms.append(ScaledTerm(entry, entry.space, payoff, epigraph, origin, unit))
    cost = survey.cost @ change
    largest, of_terms = np.abs(cost[1:]).max(initial=0), np.abs(cost[columns]).max(initial=0)
    unit = (max(of_terms, largest / 1e3) if of_terms else largest) or 1.0
    return Scaled(decisions, units, rows, Affine(np.append(0, cost[1:] / unit)[None]), cost[0], unit, terms)


def _rescaled(loss: Loss, change: sp.csr_array, origin: float, unit: float) -> Loss:
    """``(loss - origin) / unit`` over ``[1, v]``, with every maximum shifted to be 0 at the origin."""
    quadratic = None if loss.quadratic is None else loss.quadratic @ change / unit
    loss = replace(loss, coefficients=loss.coefficients @ change / unit, quadratic=quadratic)
    intercepts = loss.coefficients[:: 1 + loss.dimension]
    constants = intercepts[:, [0]].toarray()[:, 0]
    rows, nodes = propagate(loss, constants)
    shifted = rows - np.append(nodes, origin / unit)[loss.owner]
    # Rounding at the origin's size is in every constant now, and the expansion must allow for it.
    return with_intercepts(loss, (Affine(intercepts) - constants + shifted).matrix)


def solve_scaled(model: Model, options: Options, run: Callable[[Scaled], Outcome]) -> Outcome:
    """Run a method in good units, and again in better ones if its answer shows that they were not."""
    survey = Survey(read_decisions(model))
    units = survey.first_guess()
    first = current = scale(survey, units)
    try:
        outcome = run(first)
        doubtful = outcome.point is None and (units.origin.any() or units.rough or survey.slopes.any())
    except OutOfTime:
        raise
    except SolverError:
        outcome, doubtful = None, True
    if doubtful or outcome is None:  # the answer may lie so far from the first guess that it looked infinite
        units = survey.coarse()
        options.progress.restart()
        try:
            current = scale(survey, units)
            outcome = replace(run(current), floor=first.floor)  # coarse units excuse no gap
        except SolverError:
            if outcome is None:
                raise
    for _ in range(2):
        better = None if outcome.point is None or outcome.interrupted else survey.around(units, outcome.point)
        if better is None or options.settings.seconds_left <= 0:
            break
        rescaled = scale(survey, better)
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
            or term.entry.table is not None
            or isinstance(term.payoff, Event)
        ):
            return np.inf
        shares = case.probabilities
        losses = term.payoff.values(Atoms(term.space.frame.to_standard(case._table), shares), outcome.point)
        weight = abs(scaled.objective.matrix[0, scaled.decisions.columns(term.entry.stand_in).start])
        total += (weight or 1.0) * np.sqrt(shares @ (losses - shares @ losses) ** 2)
    return scaled.unit * total if count and outcome.worst_cases else np.inf
