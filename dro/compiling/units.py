"""Choose an origin and a unit for every column, so that the program is of order 1 near its solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from dro._typing import Array
from dro.compiling.decisions import Decisions
from dro.compiling.model import WorstCaseTerm
from dro.compiling.slopes import slope_units
from dro.losses import Loss
from dro.solving.affine import Affine, repeated, row_maxima
from dro.solving.balance import column_scales
from dro.solving.cones import NONNEG, ZERO, Rows
from dro.solving.program import require_entries

# A solution this many units from its origin was computed too coarsely.
FAR = 1e3


@dataclass(frozen=True)
class Units:
    """Column j of the user's ``[1, y]`` is ``origin[j] + unit[j] * v[j]``.

    ``rough`` says that some unit reflects a distance from the origin, rather than the loss's spread.
    """

    origin: Array
    unit: Array
    rough: bool = False

    @property
    def change(self) -> sp.csr_array:
        """The matrix that takes ``[1, v]`` to ``[1, y]``."""
        return sp.csr_array(sp.diags_array(self.unit) + Affine.of(self.origin).padded(len(self.unit)))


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
        whitened = [None if term.table is not None else _whitened(term, features) for term, features in pairs]
        self.slopes, self.levels = np.zeros((2, decisions.width), dtype=bool)
        for loss in filter(None, whitened):
            self.slopes[_spreads(loss).indices] = self.levels[_intercepts(loss).indices] = True
        self.slopes[0] = self.levels[0] = False
        self.levels &= ~self.slopes
        self.levels[1 + sum(variable.size for variable in decisions.model.variables) :] = False
        self._equalities = self._slope_equalities()
        self.losses = [loss and self._with_reduced_intercepts(loss) for loss in whitened]
        self.cost = self._reduced(sp.csr_array(decisions.cost[None])).toarray()[0]
        sizes = [
            (decisions.columns(term.stand_in).start, _spreads(loss), _intercepts(loss))
            for term, loss in zip(decisions.model.terms, self.losses, strict=True)
            if loss is not None and self.slopes.any()
        ]
        self._slope_units = slope_units(decisions.rows, self.slopes, sizes)

    def first_guess(self) -> Units:
        return self._units(self._meeting_point(), self._slope_units[0])

    def coarse(self) -> Units:
        """Units as large as the data itself, for when the solution is far from the first guess."""
        return replace(
            self._units(np.zeros(self.decisions.width), self._slope_units[1], coarse=True), rough=True
        )

    def around(self, units: Units, point: Array) -> Units | None:
        """Better units at a solution ``point = [1, v]``, or None if these were good."""
        point = point[: self.decisions.width]
        origin = np.append(0, (units.change @ point)[1:])
        origin[self.decisions.integers] = np.round(origin[self.decisions.integers])
        unit = units.unit.copy()
        for variable in self.decisions.model.variables:
            columns = self.decisions.columns(variable)
            size = np.max(np.abs(origin[columns]) / unit[columns] * self.slopes[columns])
            if size <= 1e-8:  # too small to tell from 0
                unit[columns] = np.where(self.slopes, np.minimum(unit, self._slope_units[0]), unit)[columns]
            elif not 1 / FAR <= size <= FAR:
                unit[columns] *= size
        if not units.rough and np.abs(point).max() <= FAR and np.array_equal(unit, units.unit):
            return None
        return self._units(origin, unit, at_solution=True)

    def _units(self, origin: Array, prior: Array, coarse: bool = False, at_solution: bool = False) -> Units:
        decisions, origin = self.decisions, origin.copy()
        unit, known = prior.copy(), self.slopes.copy()
        known[0] = True
        point, per_slope = np.append(1, origin[1:]), np.where(self.slopes, prior, 0)
        logs, counts = np.zeros((2, decisions.width))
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
            intercepts = _intercepts(loss)
            own = _spread_at(loss, point) + row_maxima(
                (_spreads(loss) + abs(intercepts)) @ sp.diags_array(per_slope)
            )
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
            weights = np.where(loss.owner[entries.row] < 0, 1e-9, 1) * (reach > 0) * (entries.data != 0)
            with np.errstate(all="ignore"):
                np.add.at(logs, entries.col, np.nan_to_num(weights * np.log(reach / np.abs(entries.data))))
            np.add.at(counts, entries.col, weights)
        sized = self.levels & (counts > 0)
        unit[sized], known[sized] = np.exp(logs[sized] / counts[sized]), True

        rows = [*decisions.rows, Rows(NONNEG, Affine.stack([Affine(tie) for tie in ties]))]
        unit = unit * column_scales(_changed(rows, Units(origin, unit)), known, constants=not at_solution)
        rough = (
            not at_solution
            and column_scales(_changed(rows, Units(origin, unit)), known, False).min() < 1 / FAR
        )
        return Units(origin, unit, rough)

    def _meeting_point(self) -> Array:
        """Levels at which the arguments of each maximum agree at the centre, in least squares.

        The innermost maxima decide first; the outer ones then place the levels that are left.
        """
        point, free = np.eye(1, self.decisions.width)[0], self.levels.copy()
        for innermost in (True, False):
            systems, targets = [], []
            for term, loss in zip(self.decisions.model.terms, self.losses, strict=True):
                if loss is None or not free.any():
                    continue
                intercepts, rows = _intercepts(loss), np.arange(len(loss.owner))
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
        return with_intercepts(loss, self._reduced(_intercepts(loss))) if len(self._equalities) else loss


def _changed(rows: Sequence[Rows], units: Units) -> list[Rows]:
    change = units.change
    return [Rows(block.cone, Affine(block.affine.padded(change.shape[0]) @ change)) for block in rows]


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


def _whitened(term: WorstCaseTerm, features: sp.csr_array) -> Loss:
    """The term's loss as a function of u, over the user's ``[1, y]``."""
    loss, basis = term.network, sp.csr_array(term.set.frame.basis)

    def turned(table: sp.csr_array, turn: sp.csr_array) -> sp.csr_array:
        """``kron(I, turn.T) @ table``, by one product on a reshaped table."""
        entries, (old, new) = table.tocoo(), turn.shape
        rows, monomials = np.divmod(entries.row.astype(np.int64), old)
        cells, positions = np.unique(rows * width + entries.col, return_inverse=True)
        work = np.diff(turn.indptr)[monomials].sum()
        require_entries(
            int(min(work, len(cells) * new)), "The loss", "Use fewer pieces, decisions or dimensions."
        )
        result = (sp.csr_array((entries.data, (positions, monomials)), (len(cells), old)) @ turn).tocoo()
        where = cells[result.row] // width * new + result.col, cells[result.row] % width
        return sp.csr_array((result.data, where), (table.shape[0] // old * new, width))

    width, rank = features.shape[1], basis.shape[1]
    linear = turned(loss.coefficients @ features, sp.block_diag([sp.eye_array(1), basis], format="csr"))
    quadratic = None
    if loss.quadratic is not None:  # one side at a time: the Kronecker product would not fit in memory
        half = turned(loss.quadratic @ features, basis)
        transposed = np.arange(half.shape[0]).reshape(len(loss.owner), -1, rank).swapaxes(1, 2).ravel()
        quadratic = turned(half[transposed], basis)
    # The centre only tells the expansion how much rounding the constants carry.
    centre = np.abs(term.set.frame.inverse) @ np.abs(loss.centre)
    return Loss((), np.zeros(width), rank, linear, quadratic, loss.links, loss.owner, centre)


def _intercepts(loss: Loss) -> sp.csr_array:
    return loss.coefficients[:: 1 + loss.dimension]


def with_intercepts(loss: Loss, intercepts: sp.csr_array) -> Loss:
    """The loss with each row's constant part replaced."""
    side, count = 1 + loss.dimension, len(loss.owner)
    slopes = sp.diags_array(np.tile(np.arange(side) > 0, count), dtype=float) @ loss.coefficients
    return replace(loss, coefficients=sp.csr_array(slopes + repeated(np.eye(side, 1), count) @ intercepts))


def _random_parts(loss: Loss) -> list[tuple[sp.csr_array, sp.csr_array]]:
    """Each table of coefficients, with the matrix that adds up a row's random monomials."""
    count, rank = len(loss.owner), loss.dimension
    parts = [(loss.coefficients, repeated(np.append(0, np.ones(rank))[None], count))]
    return parts + (
        [] if loss.quadratic is None else [(loss.quadratic, repeated(np.ones((1, rank**2)), count))]
    )


def _spreads(loss: Loss) -> sp.csr_array:
    """(R, width): the size of the random part that each column brings to each row."""
    first, *rest = (adder @ table.power(2) for table, adder in _random_parts(loss))
    return sp.csr_array(sum(rest, first)).sqrt()


def _spread_at(loss: Loss, point: Array) -> Array:
    return np.sqrt(sum(adder @ (table @ point) ** 2 for table, adder in _random_parts(loss)))


def propagate(loss: Loss, own: Array, squares: bool = False) -> tuple[Array, Array]:
    """The values of the rows and of the nodes, given each row's own part; with ``squares``, of their variances."""
    links = loss.links.power(2) if squares else loss.links
    starts = np.flatnonzero(np.diff(loss.owner[:-1], prepend=-1))
    nodes = np.zeros(len(starts))
    for _ in range(len(starts) + 1):  # each pass settles at least one more level
        rows = own + links @ nodes
        nodes, earlier = np.maximum.reduceat(rows[:-1], starts) if len(starts) else nodes, nodes
        if np.array_equal(nodes, earlier):
            break
    return own + links @ nodes, nodes
