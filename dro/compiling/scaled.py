"""A model in the units that the solvers work in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.compiling.decisions import Decisions, read_decisions
from dro.compiling.model import Model, WorstCaseTerm
from dro.compiling.outcome import Guarantee, relative_gap
from dro.compiling.standard_loss import intercepts_of, propagate, spreads_of, with_intercepts
from dro.compiling.units import UnitEstimator, Units
from dro.duality.counterpart import Counterpart, GeneralDual
from dro.duality.dual import Dual
from dro.duality.formulations import Formulation, formulations
from dro.duality.payoffs import Event, Payoff, Tabulated
from dro.duality.smooth import payoff_of
from dro.duality.standardized import StandardizedSet
from dro.losses import Loss
from dro.reductions import rules
from dro.reductions.base import Structure
from dro.solving.affine import Affine, row_maxima
from dro.solving.balance import normalised, shifted_exponents
from dro.solving.cones import NONNEG, ZERO, Kind, Rows
from dro.solving.intervals import Inequalities
from dro.solving.program import Program
from dro.tolerances import FAR, FLOOR_SHARE, LEEWAY

# Integers closer together than this, in their column's unit, are below a solver's tolerance: it is enough to round.
FINEST_STEP = 1e-8
# A decision this many units beyond a bound on it was left there by the solver's error, and is put back.
OVERSHOOT = 1e-7


@dataclass(frozen=True, eq=False)
class ScaledTerm:
    """``epigraph >= sup E payoff`` over ``standardized``. The user's term is ``origin + unit * epigraph``."""

    original: WorstCaseTerm
    set: StandardizedSet
    payoff: Payoff
    epigraph: Affine
    origin: float
    unit: float

    def reductions(self) -> Iterator[Counterpart]:
        """What the rules offer in place of the general dual."""
        return rules.reductions(Structure(self.set, self.payoff, self.original.measure))

    def counterparts(self) -> Iterator[Counterpart]:
        """The ways to bound its worst case, from the cheapest to the tightest. Each is found when it is asked for."""
        for found in self.reductions():
            yield found
            if found.exact and not found.is_partial:
                break  # the general dual can then add only a second opinion, where a solver is in trouble
        yield from (GeneralDual(self.payoff, formulation) for formulation in self.formulations())

    @cached_property
    def exact_reduction(self) -> Counterpart | None:
        return next((found for found in self.reductions() if found.exact and not found.is_partial), None)

    def tightest(self) -> Counterpart:
        """The best single counterpart, for a method that does not work its way up to it."""
        if self.exact_reduction is None and not self.payoff.has_pieces and (found := list(self.reductions())):
            return found[-1]
        return self.exact_reduction or GeneralDual(self.payoff, self.formulations()[-1])

    def formulations(self) -> list[Formulation]:
        """The formulations of the general dual, from the cheapest to the tightest."""
        return formulations(self.set, self.payoff.shape(on_points=self.set.outcomes is not None))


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
    bounds: tuple[Array, Array]  # on the user's ``[1, y]``
    spread: float = np.inf  # the loss's own, where it is known to be below ``unit``

    def program(self, integer: bool = False) -> Program:
        """A new program with the deterministic part alone; its continuous relaxation unless ``integer``."""
        program = Program()
        program.width, program.rows, program.objective = self.decisions.width, list(self.rows), self.objective
        if integer:
            steps = {int(column): 1 / self.units.unit[column] for column in self.decisions.integers}
            program.steps = {column: step for column, step in steps.items() if step > FINEST_STEP}
        return program

    def add_duals(self, program: Program, chosen: Sequence[Counterpart]) -> list[Dual]:
        """Put each term's epigraph above its worst case, by the counterpart chosen for it."""
        return [each.add(program, term.epigraph) for term, each in zip(self.terms, chosen, strict=True)]

    def with_integers_at(self, point: Array) -> Scaled:
        """The continuous model that is left when the integer decisions are fixed."""
        columns = self.decisions.integers
        return self.pinned(columns, point[columns])

    def pinned(self, columns: Array, values: Array) -> Scaled:
        """The model with some columns of ``[1, v]`` held at these values. Its `limits` stay the looser ones."""
        model = replace(self, rows=[*self.rows, Rows(ZERO, Affine.columns(columns) - values)])
        vars(model)["limits"] = self.limits
        return model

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

    @cached_property
    def limits(self) -> Inequalities:
        """The linear consequences of the deterministic constraints."""
        return Inequalities.implied_by(self.rows, self.decisions.width)

    def with_sets(self, sets: Sequence[StandardizedSet]) -> Scaled:
        return replace(self, terms=[replace(t, set=s) for t, s in zip(self.terms, sets, strict=True)])

    @property
    def is_exact(self) -> bool:
        """Whether every term is the user's statement, rather than a safe restriction of it."""
        return all(term.original.is_exact for term in self.terms)

    @property
    def floor(self) -> float:
        """The size, in the user's units, below which a gap is no longer relative to the value."""
        return FLOOR_SHARE * min(self.unit, self.spread)

    def in_user_units(self, bound: float) -> float:
        return self.offset + self.unit * bound

    def gap(self, lower: float, upper: float) -> float:
        return relative_gap(self.in_user_units(lower), self.in_user_units(upper), self.floor)

    def allowance(self, bound: float, tol: float) -> float:
        """The distance from ``bound`` that makes a gap of ``tol``."""
        return tol * max(abs(self.in_user_units(bound)), self.floor) / self.unit

    def guarantee(self, upper: float, point: Array, tight: Sequence[bool], **details: Any) -> Guarantee:
        """A bound and its point in the user's terms. ``details`` are further fields of the `Guarantee`."""
        values = self.units.to_user(point)
        inside = np.clip(values, *self.bounds)
        values = np.where(np.abs(inside - values) <= OVERSHOOT * self.units.unit, inside, values)
        values[self.decisions.integers] = np.round(values[self.decisions.integers])
        decisions, units = (
            [each[self.decisions.columns(v)].reshape(v.shape) for v in self.decisions.model.variables]
            for each in (values, self.units.unit)
        )
        bounds = [term.origin + term.unit * float(term.epigraph.value(point)[0]) for term in self.terms]
        return Guarantee(
            self.in_user_units(upper),
            decisions,
            bounds,
            tight,
            point=point,
            scaling=self.units,
            units=units,
            **details,
        )


class Compiled:
    """A model, with its first units: a guess, or those ``about`` an earlier answer. They are found on request."""

    def __init__(self, model: Model, about: Guarantee | None = None) -> None:
        self.model, self.about = model, about

    @cached_property
    def estimator(self) -> UnitEstimator:
        return UnitEstimator(read_decisions(self.model))

    @cached_property
    def scaled(self) -> Scaled:
        about, units = self.about, None
        if about is not None and about.scaling is not None and about.point is not None:
            units = self.estimator.around(replace(about.scaling, rough=True), about.point, ())
        return scale(self.estimator, units or self.estimator.first_guess())


def scale(estimator: UnitEstimator, units: Units) -> Scaled:
    decisions, change = estimator.decisions, units.change
    everything = np.ones(decisions.width, dtype=bool)
    rows = units.applied_to(decisions.rows)
    rows = [
        normalised(shifted_exponents(block, everything) if units.origin.any() else block) for block in rows
    ]
    terms, columns = [], []
    for term, loss, features in zip(decisions.model.terms, estimator.losses, decisions.features, strict=True):
        columns.append(column := decisions.columns(term.stand_in).start)
        origin, unit = float(units.origin[column]), float(units.unit[column])
        payoff: Payoff
        if loss is None:
            payoff = Tabulated((Affine(features @ change) - origin) * (1 / unit))
        elif term.measure.is_event:
            payoff = Event(_rescaled(loss, change, 0, row_maxima(loss.coefficients).max() or 1.0))
        else:
            payoff = payoff_of(_rescaled(loss, change, origin, unit))
        epigraph = Affine.columns([column])
        terms.append(ScaledTerm(term, term.set, payoff, epigraph, origin, unit))
    cost = estimator.cost @ change
    largest, of_terms = np.abs(cost[1:]).max(initial=0), np.abs(cost[columns]).max(initial=0)
    unit = (max(of_terms, largest / FAR) if of_terms else largest) or 1.0
    objective = Affine(np.append(0, cost[1:] / unit)[None])
    return Scaled(decisions, units, rows, objective, cost[0], unit, terms, (estimator.lower, estimator.upper))


def _rescaled(loss: Loss, change: sp.csr_array, origin: float, unit: float) -> Loss:
    """``(loss - origin) / unit`` over ``[1, v]``, with every maximum shifted to be 0 at the origin."""
    quadratic = None if loss.quadratic is None else loss.quadratic @ change / unit
    softness = loss.softness and loss.softness.scaled(1 / unit)
    loss = replace(
        loss, coefficients=loss.coefficients @ change / unit, quadratic=quadratic, softness=softness
    )
    loss = _with_maxima_of_order_one(loss)
    intercepts = intercepts_of(loss)
    constants = intercepts[:, [0]].toarray()[:, 0]
    rows, nodes = propagate(loss, constants)
    shifted = rows - np.append(nodes, origin / unit)[loss.owner]
    # Rounding at the origin's size is in every constant now, and the expansion must allow for it.
    return with_intercepts(loss, (Affine(intercepts) - constants + shifted).matrix)


def _with_maxima_of_order_one(loss: Loss) -> Loss:
    """The same loss, with ``1e9 * pos(a / 1e9)`` read as ``pos(a)``: each maximum may become a program's column."""
    own = row_maxima(spreads_of(loss)) + row_maxima(intercepts_of(loss)[:, 1:])
    sizes = np.sqrt(propagate(loss, own**2, squares=True)[1])
    sizes[(sizes == 0) | ((sizes >= 1 / LEEWAY) & (sizes <= LEEWAY))] = 1
    if (sizes == 1).all():
        return loss
    by_row = sp.diags_array(1 / np.append(sizes, 1)[loss.owner], format="csr")
    coefficients, quadratic = loss.polynomials(by_row)
    links = sp.csr_array(by_row @ loss.links @ sp.diags_array(sizes))
    softness = loss.softness and loss.softness.scaled(1 / sizes)
    return replace(loss, coefficients=coefficients, quadratic=quadratic, links=links, softness=softness)
