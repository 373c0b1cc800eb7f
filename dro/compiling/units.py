"""Choose an origin and a unit for every column, so that the program is of order 1 near its solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from dro._typing import Array
from dro.compiling import ceilings
from dro.compiling.decisions import Decisions
from dro.compiling.idle import without_idle_rows
from dro.compiling.model import Members, WorstCaseTerm
from dro.compiling.slopes import slope_units
from dro.compiling.standard_loss import (
    intercepts_of,
    propagate,
    spread_at,
    spreads_of,
    standard_loss,
    with_intercepts,
)
from dro.losses import Loss
from dro.solving.affine import Affine, row_maxima
from dro.solving.balance import column_scales
from dro.solving.cones import NONNEG, ZERO, Kind, Rows
from dro.solving.intervals import Inequalities

# A solution this many units from its origin was computed too coarsely.
FAR = 1e3
# A unit may be this many times its ceiling, which costs two of the solvers' spare digits.
LEEWAY = 100
# One part of the objective this many times the rest leaves too few digits for them.
DOMINANT = 1e4
# A slope below this many units is the solver's noise, and says nothing of its size.
NOISE = 1e-8
# A level that is only added to the whole loss is sized by that, but any maximum that holds it overrules this.
ROOT_WEIGHT = 1e-9


@dataclass(frozen=True)
class Units:
    """Column j of the user's ``[1, y]`` is ``origin[j] + unit[j] * v[j]``.

    ``rough`` says that some unit reflects a distance from the origin, rather than the loss's spread.
    ``ceilings`` are the largest units that suit the columns, as far as is known. ``corrective`` says that the
    earlier units may have hidden a violation, so that their answer is no rival to the one in these.
    """

    origin: Array
    unit: Array
    ceilings: Array | float = np.inf
    rough: bool = False
    corrective: bool = False

    @property
    def change(self) -> sp.csr_array:
        """The matrix that takes ``[1, v]`` to ``[1, y]``."""
        return sp.csr_array(sp.diags_array(self.unit) + Affine.of(self.origin).padded(len(self.unit)))

    def applied_to(self, rows: Sequence[Rows]) -> list[Rows]:
        """Rows over ``[1, y]`` as rows over ``[1, v]``."""
        change = self.change
        return [Rows(block.cone, Affine(block.affine.padded(len(self.unit)) @ change)) for block in rows]


class UnitEstimator:
    """What the losses and constraints say of the columns' sizes.

    ``losses[i]`` is term i's loss in standard coordinates over the user's ``[1, y]``, or None if it is a
    table. A decision that multiplies the random variable is a *slope*, and takes its unit from the
    constraints. One that is only added to it is a *level*, such as a stock: its origin is where the
    pieces meet at the centre, and its unit is the random part's spread.
    """

    def __init__(self, decisions: Decisions) -> None:
        self.decisions = decisions
        pairs = zip(decisions.model.terms, decisions.features, strict=True)
        self.lower, self.upper = Inequalities.implied_by(decisions.rows, decisions.width).bounds
        whitened = [
            None if term.table is not None else self._loss(term, features) for term, features in pairs
        ]
        self._stand_ins = [decisions.columns(term.stand_in).start for term in decisions.model.terms]
        self.slopes, self.levels = np.zeros((2, decisions.width), dtype=bool)
        for loss in filter(None, whitened):
            self.slopes[spreads_of(loss).indices] = self.levels[intercepts_of(loss).indices] = True
        self.slopes[0] = self.levels[0] = False
        self.levels &= ~self.slopes
        self.levels[1 + sum(variable.size for variable in decisions.model.variables) :] = False
        self._equalities = self._slope_equalities()
        self.losses = [loss and self._with_reduced_intercepts(loss) for loss in whitened]
        self.cost = self._reduced(sp.csr_array(decisions.cost[None])).toarray()[0]
        sizes = [
            (decisions.columns(term.stand_in).start, spreads_of(loss), intercepts_of(loss))
            for term, loss in zip(decisions.model.terms, self.losses, strict=True)
            if loss is not None and self.slopes.any()
        ]
        self._slope_units = slope_units(decisions.rows, self.slopes, sizes)

    def _loss(self, term: WorstCaseTerm, features: sp.csr_array) -> Loss:
        lower, upper = (bound[features.indices] for bound in (self.lower, self.upper))
        loss = term.network
        if (lower <= upper).all():
            loss = without_idle_rows(loss, term.set, lower, upper)
        return standard_loss(loss, term.set.frame, features)

    def first_guess(self) -> Units:
        limits, prior = ceilings.of_ranges(self.lower, self.upper), self._slope_units[0]
        units = self._below(limits, None, prior)
        parts = np.abs(self.cost * units.unit)
        if 0 < DOMINANT * parts[self._stand_ins].max(initial=0) < parts[1:].max():
            # A level may owe its unit to a negligible coefficient. In a constraint, even that may have to act.
            others = self._without_losses(units)
            for loss in filter(None, self.losses[self.decisions.model.leading :]):
                others[intercepts_of(loss).indices] = np.inf
            if np.isfinite(others).any():
                limits = np.minimum(limits, others)
                units = self._below(limits, None, prior)
        # A unit taken from a negligible constant would hide what the decision can do for the objective.
        wanted = np.minimum(self._effective_units(units), limits)
        grown = np.isfinite(wanted) & (wanted > FAR * units.unit) & ~self.levels
        return self._below(limits, None, np.where(grown, wanted, prior), held=grown) if grown.any() else units

    def _effective_units(self, units: Units) -> Array:
        """For each decision that has any effect on the objective or a term, the least change that has a plain one.

        That may also be an effect on a linear constraint which it shares with a decision that matters already.
        """
        unit, count = units.unit, 1 + sum(variable.size for variable in self.decisions.model.variables)
        weights = np.abs(self.cost) / (np.abs(self.cost * unit)[1:].max() or 1.0)
        effects = weights.copy()
        for loss, column in zip(self.losses, self._stand_ins, strict=True):
            if loss is not None:
                sizes = sp.diags_array(ceilings.row_weights(loss)) @ (
                    spreads_of(loss) + abs(intercepts_of(loss))
                )
                sizes = row_maxima(sp.csr_array(sizes.T))
                # A term's own unit may come from the very decision in question.
                limit = abs(self.upper[column]) if np.isfinite(self.upper[column]) else 0
                effects = np.maximum(effects, sizes * (weights[column] or 1 / max(unit[column], limit)))
        effects[0] = 0
        is_hidden = (effects > 0) & (effects * unit < 1 / FAR) & (np.arange(len(unit)) < count)
        plain = unit * (effects * unit >= 1 / FAR)
        for block in self.decisions.rows if is_hidden.any() else ():
            if block.cone.kind <= Kind.NONNEG:
                rows, columns, values = block.affine.entries()
                sizes = np.zeros(block.count)
                np.maximum.at(sizes, rows, np.abs(values) * plain[columns])
                np.maximum.at(effects, columns, np.abs(values) / np.where(sizes > 0, sizes, np.inf)[rows])
        return np.divide(1, effects, out=np.zeros(len(unit)), where=is_hidden)

    def coarse(self) -> Units:
        """Units as large as the data itself, for when the solution is far from the first guess."""
        limits, origin = ceilings.of_ranges(self.lower, self.upper), np.zeros(self.decisions.width)
        return replace(self._below(limits, origin, self._slope_units[1], coarse=True), rough=True)

    def around(self, units: Units, point: Array, members: Members) -> Units | None:
        """Better units at a solution ``point = [1, v]``, or None if these were good."""
        point = point[: self.decisions.width]
        origin = np.append(0, (units.change @ point)[1:])
        origin[self.decisions.integers] = np.round(origin[self.decisions.integers])
        unit = units.unit.copy()
        for variable in self.decisions.model.variables:
            columns = self.decisions.columns(variable)
            size = np.max(np.abs(origin[columns]) / unit[columns] * self.slopes[columns])
            if size <= NOISE:
                unit[columns] = np.where(self.slopes, np.minimum(unit, self._slope_units[0]), unit)[columns]
            elif not 1 / FAR <= size <= FAR:
                unit[columns] *= size
        solution = np.append(1, origin[1:])
        of_rows = ceilings.of_broken_rows(self.decisions.rows, solution, units.unit)
        of_terms = self._term_ceilings(solution, units, members)
        limits = np.minimum.reduce([of_rows, of_terms, self._cost_ceilings(solution, units, of_terms)])
        is_hidden = units.unit > LEEWAY * limits
        is_good = not units.rough and np.abs(point).max() <= FAR and np.array_equal(unit, units.unit)
        if is_good and not is_hidden.any():
            return None
        of_terms[self._stand_ins[: self.decisions.model.leading]] = np.inf
        limits = np.minimum(units.ceilings, np.where(is_hidden, limits, np.inf))
        return replace(
            self._below(limits, origin, unit, at_solution=True),
            corrective=bool((units.unit > LEEWAY * np.minimum(of_rows, of_terms)).any()),
        )

    def _term_ceilings(self, solution: Array, units: Units, members: Members) -> Array:
        """A term's unit should be the size of the pieces that act, where others are far larger."""
        limits, model = np.full(len(solution), np.inf), self.decisions.model
        for index, (term, loss) in enumerate(zip(model.terms, self.losses, strict=True)):
            if loss is None or term.measure.is_event or loss.links.shape[1] == 0:
                continue
            own, column = self._row_sizes(loss, solution, units.unit), self._stand_ins[index]
            weighted = own * ceilings.row_weights(loss) * term.tail
            if units.unit[column] > FAR * weighted[weighted > 0].min(initial=np.inf):
                found = [*(members[index] if members else ()), term.set.point_mass()]
                size = ceilings.acting_size(loss, own, np.vstack([m.points for m in found]), solution)
                limits[column] = size * term.tail if units.unit[column] > FAR * size * term.tail else np.inf
        return limits

    def _cost_ceilings(self, solution: Array, units: Units, of_terms: Array) -> Array:
        """No column should cost, at one unit, far more than the objective's value and its terms' spread."""
        parts = np.abs(self.cost * np.minimum(units.unit, of_terms))
        parts[0] = 0
        spread = parts[self._stand_ins].max(initial=0) or parts[parts > 0].min(initial=np.inf)
        size = max(abs(self.cost @ solution), spread)
        if parts.max() <= DOMINANT * size:
            return np.full(len(solution), np.inf)
        limits = np.divide(size, np.abs(self.cost), out=np.full(len(solution), np.inf), where=parts > 0)
        return np.minimum(limits, self._without_losses(units))

    def _without_losses(self, units: Units) -> Array:
        """The units that the constraints and the objective alone give the levels, where those are far smaller."""
        known = self.slopes.copy()
        known[[0, *self._stand_ins]] = True
        cost = Rows(NONNEG, Affine(np.append(0, self.cost[1:])[None]))
        scales = column_scales(
            Units(0 * units.origin, units.unit).applied_to([*self.decisions.rows, cost]), known
        )
        return np.where(self.levels & (scales < 1 / FAR), scales * units.unit, np.inf)

    def _below(
        self,
        limits: Array,
        origin: Array | None,
        prior: Array,
        coarse: bool = False,
        at_solution: bool = False,
        held: Array | None = None,
    ) -> Units:
        """Units that keep to these ceilings, about ``origin`` or else the meeting point.

        A column that is ``held`` at its prior, or to its ceiling, has no say in where the pieces meet, and starts
        within its bounds.
        """
        held = np.zeros(len(limits), dtype=bool) if held is None else held
        while True:
            start = np.zeros(len(limits)) if origin is None else origin.copy()
            if not at_solution:
                start[held] = np.clip(0, self.lower, self.upper)[held]
                start[self.decisions.integers] = np.round(start[self.decisions.integers])
            start = self._meeting_point(start, self.levels & ~held) if origin is None else start
            units = self._units(start, prior, held, coarse, at_solution)
            if not (over := units.unit > LEEWAY * limits).any():
                return replace(units, ceilings=limits)
            held, prior = held | over, np.where(over, limits, prior)

    def _row_sizes(self, loss: Loss, point: Array, unit: Array) -> Array:
        """The size of each row's random part at ``point``, and of what a unit of any slope adds to the row."""
        per_slope = sp.diags_array(np.where(self.slopes, unit, 0))
        return spread_at(loss, point) + row_maxima((spreads_of(loss) + abs(intercepts_of(loss))) @ per_slope)

    def _units(self, origin: Array, prior: Array, held: Array, coarse: bool, at_solution: bool) -> Units:
        decisions, origin = self.decisions, origin.copy()
        unit, known = prior.copy(), self.slopes.copy()
        known[0] = True
        point, hints = np.append(1, origin[1:]), []
        ties = [self.cost[None] * (np.arange(decisions.width) > 0)]
        for term, loss, features in zip(decisions.model.terms, self.losses, decisions.features, strict=True):
            column = decisions.columns(term.stand_in).start
            if term.measure.is_event:
                origin[column], unit[column], known[column] = 0, 1, True
                continue
            if loss is None:
                origin[column] = np.mean(features @ point) if at_solution or not features.indices.any() else 0
                table = Affine(features) - origin[column]
                ties.append((table - Affine(sp.eye_array(1, decisions.width, k=column))).matrix)
                continue
            intercepts = intercepts_of(loss)
            own = self._row_sizes(loss, point, prior)
            sizes, nodes = propagate(loss, (own + coarse * np.abs(intercepts @ point)) ** 2, squares=True)
            total = np.sqrt(sizes[-1]) * term.tail
            origin[column] = 0 if coarse else propagate(loss, intercepts @ point)[0][-1]
            if total > 0:
                unit[column], known[column] = total, True
            else:
                ties.append(
                    (
                        Affine(intercepts[[-1]])
                        - origin[column]
                        - Affine(sp.eye_array(1, decisions.width, k=column))
                    ).matrix
                )
            # A level's unit moves each maximum that holds it by that maximum's spread; the root counts least.
            entries = intercepts.tocoo()
            reach = np.sqrt(np.append(nodes, sizes[-1]))[loss.owner[entries.row]]
            weights = (
                np.where(loss.owner[entries.row] < 0, ROOT_WEIGHT, 1) * (reach > 0) * (entries.data != 0)
            )
            told = np.flatnonzero(weights)
            hints.append((entries.col[told], reach[told] / np.abs(entries.data[told]), weights[told]))
        averages = _level_units(hints, decisions.width)
        sized = self.levels & (averages > 0)
        unit[sized], known[sized] = averages[sized], True
        unit[held], known[held] = prior[held], True

        rows = [*decisions.rows, Rows(NONNEG, Affine.stack([Affine(tie) for tie in ties]))]
        unit = unit * column_scales(Units(origin, unit).applied_to(rows), known, constants=not at_solution)
        rough = (
            not at_solution
            and column_scales(Units(origin, unit).applied_to(rows), known, False).min() < 1 / FAR
        )
        return Units(origin, unit, rough=rough)

    def _meeting_point(self, start: Array, free: Array) -> Array:
        """Levels at which the arguments of each maximum agree at the centre, in least squares.

        The innermost maxima decide first; the outer ones then place the levels that are left.
        """
        point, free = np.append(1, start[1:]), free.copy()
        for innermost in (True, False):
            systems, targets = [], []
            for term, loss in zip(self.decisions.model.terms, self.losses, strict=True):
                if loss is None or not free.any():
                    continue
                intercepts, rows = intercepts_of(loss), np.arange(len(loss.owner))
                values = propagate(loss, intercepts @ point)[0]
                leaf = np.diff(loss.links.indptr) == 0
                if term.measure.is_pointwise:  # a robust inequality's pieces meet zero
                    systems.append(intercepts[np.flatnonzero(leaf)])
                    targets.append(values[leaf])
                    continue
                first = np.append(np.searchsorted(loss.owner[:-1], loss.owner[:-1]), rows[-1])
                used = np.flatnonzero((first != rows) & ((leaf & leaf[first]) | (not innermost)))
                systems.append(intercepts[used] - intercepts[first[used]])
                targets.append(values[used] - values[first[used]])
            if systems:
                system = sp.vstack(systems, format="csr")
                placed = free & (row_maxima(sp.csr_array(system.T)) > 0)
                point[placed] = _least_squares(system[:, np.flatnonzero(placed)], -np.concatenate(targets))
                free &= ~placed
        point[0], point[self.decisions.integers] = 0, np.round(point[self.decisions.integers])
        return point

    def _slope_equalities(self) -> Array:
        """The equality constraints that hold slopes alone, as dense rows over ``[1, y]``."""
        others = np.append(False, ~self.slopes[1:])
        blocks = [rows.affine.matrix for rows in self.decisions.rows if rows.cone == ZERO]
        pure = [
            m[np.flatnonzero((abs(m) @ others == 0) & (abs(m) @ self.slopes > 0))[:200]].toarray()
            for m in blocks
        ]
        return np.vstack([np.zeros((0, len(others))), *pure])

    def _reduced(self, rows: sp.csr_array) -> sp.csr_array:
        """Rows less the multiples of equality constraints that they mostly consist of.

        With weights that add up to 1, a shift in every mean return is a constant, however large.
        """
        if not len(self._equalities):
            return rows
        columns = np.flatnonzero(self.slopes)
        part, basis = rows[:, columns].toarray(), self._equalities[:, columns]
        multiples = part @ np.linalg.pinv(basis)
        mostly = np.linalg.norm(part - multiples @ basis, axis=1) < 0.1 * np.linalg.norm(part, axis=1)
        return rows - sp.csr_array(multiples * mostly[:, None]) @ sp.csr_array(self._equalities)

    def _with_reduced_intercepts(self, loss: Loss) -> Loss:
        return with_intercepts(loss, self._reduced(intercepts_of(loss))) if len(self._equalities) else loss


def _level_units(hints: Sequence[tuple[Array, Array, Array]], width: int) -> Array:
    """Each column's weighted geometric mean of the units suggested for it, or 0. A hint is (columns, units, weights).

    A suggestion far above another comes from a negligible coefficient, and is left out.
    """
    if not hints:
        return np.zeros(width)
    columns, units, weights = map(np.concatenate, zip(*hints, strict=True))
    least = np.full(width, np.inf)
    np.minimum.at(least, columns, np.where(weights < 1, FAR * units, units))
    weights = weights * (units <= FAR * least[columns])
    totals = np.bincount(columns, weights, width)
    logs = np.bincount(columns, weights * np.log(units), width) / np.where(totals > 0, totals, 1)
    return np.exp(logs) * (totals > 0)


def _least_squares(system: sp.csr_array, target: Array) -> Array:
    """The same answer in any units: the rows and then the columns are normalised first."""
    if not system.shape[1]:
        return np.zeros(0)
    sizes = row_maxima(system)
    weights = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    system = sp.diags_array(weights) @ system
    widths = row_maxima(sp.csr_array(system.T))
    system = system @ sp.diags_array(1 / widths)
    if np.prod(system.shape) <= 1e6:
        return np.linalg.lstsq(system.toarray(), weights * target)[0] / widths
    return lsmr(system, weights * target, atol=1e-12, btol=1e-12)[0] / widths
