"""Units for a model in stages, and its first stage as the start of a program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.compiling.decisions import Decisions
from dro.methods.recourse.stages import Stages
from dro.solving.affine import Affine, repeated, row_maxima
from dro.solving.balance import normalised
from dro.solving.cones import Rows
from dro.solving.program import Program
from dro.tolerances import FAR


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The decisions that do not wait. The model's ``[1, x]`` is ``columns @ [1, v]``, for a program's first columns v.

    ``units`` are those of x, and ``unit`` is the objective's.
    """

    decisions: Decisions
    columns: sp.csr_array
    units: Array
    unit: float
    rows: Sequence[Rows]

    def program(self) -> Program:
        program = Program()
        program.variable(self.columns.shape[1] - 1)
        program.rows, program.objective = list(self.rows), Affine(self.cost)
        whole = self.columns[self.decisions.integers]
        program.steps = dict(zip(whole.indices.tolist(), 1 / whole.data, strict=True))
        return program

    @property
    def cost(self) -> Array:
        return self.decisions.cost @ self.columns / self.unit

    def stand_in(self, place: int) -> int:
        """The program's column for a term."""
        return self._column(self.decisions.model.terms[place].stand_in)

    def _column(self, scalar: cp.Variable) -> int:
        return int(self.columns.indices[self.columns.indptr[self.decisions.columns(scalar).start]])

    def with_low_thresholds(self, point: Array) -> Array:
        """A CVaR is indifferent to a loss below its threshold. A policy that is told a far lower one is not."""
        point, columns = point.copy(), self.decisions.columns
        for term in self.decisions.model.terms:
            if term.threshold is not None and not term.measure.is_restriction:
                ratio = self.units[columns(term.stand_in)] / self.units[columns(term.threshold)]
                point[self._column(term.threshold)] -= FAR * ratio.item()
        return point

    def is_only_a_cost(self, place: int) -> bool:
        """Whether a term is in no constraint, so that raising its bound only adds to the objective."""
        return not any((rows.affine.entries()[1] == self.stand_in(place)).any() for rows in self.rows)

    def values(self, point: Array) -> Array:
        """``[1, x]`` in the user's units."""
        return self.columns @ point[: self.columns.shape[1]]


def in_units(decisions: Decisions, parts: Sequence[Stages]) -> tuple[FirstStage, list[Stages]]:
    """The first stage and the rows, with every column, row and loss of order 1."""
    model, width = decisions.model, decisions.width
    stand_ins = np.array([decisions.columns(term.stand_in).start for term in model.terms] + [0])
    certain = Affine.stack([Affine.of(0.0), *(rows.affine for rows in decisions.rows)]).padded(width)
    ends = np.cumsum([width, *(len(part.units) for part in parts)])
    sizes, randoms = [Affine(abs(certain))], [np.zeros(certain.shape[0])]
    for part, start in zip(parts, ends, strict=False):
        count = len(part.equal)
        gap = sp.csr_array((count * part.side, start - width))
        whole = abs(sp.hstack([part.first, gap, part.later], format="csr"))
        constants = whole[:, [0]].toarray().reshape(count, -1)
        randoms.append(np.linalg.norm(constants[:, 1:], axis=1))
        own = Affine.from_entries(
            part.losses, stand_ins[part.terms], 1.0 * (np.array(part.terms) >= 0), (count, width)
        )
        sizes.append(Affine(repeated(np.ones((1, part.side)), count) @ whole) + own)
    table = Affine.stack(sizes).padded(ends[-1])
    units = _propagated(table, np.concatenate(randoms))
    units[decisions.integers] = np.maximum(units[decisions.integers], 1)

    # A robust inequality is stated in rows, so its stand-in need only satisfy its own limit.
    idle = stand_ins[:-1][[term.measure.is_pointwise for term in model.terms]]
    is_used = (table.sum(axis=0)[:width] > 0) | (decisions.cost != 0)
    is_used[[0, *decisions.integers]], is_used[idle] = True, False
    used = np.flatnonzero(is_used)
    places = np.append(used, idle), np.append(np.arange(len(used)), 0 * idle)
    columns = sp.csr_array((np.append(units[used], -np.ones(len(idle))), places), (width, len(used)))
    costs = np.abs(decisions.cost * units[:width])[1:]
    unit = float(np.exp(np.log(costs[costs > 0]).mean())) if costs.any() else 1.0
    rows = [
        normalised(Rows(each.cone, Affine(each.affine.padded(width) @ columns))) for each in decisions.rows
    ]
    scaled = [
        _scaled(part, columns, np.where(part.is_whole, 1, units[start:end]), units[stand_ins[part.terms]])
        for part, start, end in zip(parts, ends, ends[1:], strict=False)
    ]
    return FirstStage(decisions, columns, units[:width], unit, rows), scaled


def _propagated(table: sp.csr_array, random: Array) -> Array:
    """A unit for each column of the magnitudes ``table``, which spreads from the rows that have a ``random`` part.

    A row is as large as its parts that have a unit, and gives its other columns the unit that matches them. Both
    are geometric means. A constant may be a limit that is never reached, so it counts only when nothing else is left.
    """
    constants, entries = table[:, [0]].toarray()[:, 0], sp.coo_array(table[:, 1:])
    rows, columns, logs = entries.row, entries.col, np.log(entries.data)
    units, count = np.full(table.shape[1] - 1, np.nan), table.shape[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.where(random > 0, np.log(np.maximum(random, constants / FAR)), np.nan)
        while (is_open := np.isnan(units[columns])).any():
            known = ~is_open
            means = np.bincount(rows[known], (logs + units[columns])[known], count) / np.bincount(
                rows, known, count
            )
            sizes = np.where(np.isnan(sizes), means, sizes)
            if not (reached := is_open & ~np.isnan(sizes[rows])).any():
                limits = np.where(is_open & (constants[rows] > 0), np.log(constants[rows]) - logs, np.inf)
                first = np.argmin(limits) if np.isfinite(limits).any() else np.argmax(is_open)
                is_modest = np.isfinite(limits[first])
                sizes[rows[first]] = logs[first] + (limits[first] if is_modest else 0)
                continue
            totals = np.bincount(columns[reached], (sizes[rows] - logs)[reached], len(units))
            units = np.where(np.isnan(units), totals / np.bincount(columns, reached, len(units)), units)
    return np.append(1, np.exp(np.nan_to_num(units)))


def _scaled(part: Stages, columns: sp.csr_array, units: Array, loss_units: Array) -> Stages:
    first, later = sp.csr_array(part.first @ columns), sp.csr_array(part.later @ sp.diags_array(units))
    constants = np.abs(first[:, [0]].toarray().reshape(-1, part.side)) / np.append(
        FAR, np.ones(part.side - 1)
    )
    slopes = np.maximum(row_maxima(first[:, 1:]), row_maxima(later)).reshape(constants.shape)
    sizes = np.maximum(constants, slopes).max(axis=1)
    sizes[part.losses] = loss_units
    factors = sp.diags_array(np.repeat(1 / np.where(sizes > 0, sizes, 1), part.side))
    return replace(
        part, first=sp.csr_array(factors @ first), later=sp.csr_array(factors @ later), units=units
    )
