"""The support functions ``sup {a' u : u in U}`` of boxes, balls, budgets and conic sets, for many slopes a at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.solving.affine import Affine, row_maxima
from dro.solving.cones import NONNEG, ZERO, Rows, soc
from dro.solving.program import Program, Solution, require_entries
from dro.tolerances import LAST_DIGITS, TINY

# Points read from multipliers are drawn in by this share, so that rounding leaves none outside to be repaired.
INSIDE = 1 - 1e-12

# From a solution and the pieces' multipliers p (K,), each piece's worst point times its p, (K, n).
Reader = Callable[[Solution, Array], Array]


@dataclass(frozen=True)
class Slopes:
    """Row i of ``matrix``, over a program's columns, is the slope of piece ``owners[i]`` along ``places[i]``.

    The owners ascend. Any other slope of the ``count`` pieces is 0.
    """

    matrix: sp.csr_array
    owners: Array
    places: Array
    count: int

    def totals(self, entries: Affine, weights: Array | float = 1.0) -> Affine:
        """For each piece, the weighted sum of the ``entries`` that belong to its slopes."""
        size = len(self.owners)
        adder = Affine.from_entries(self.owners, np.arange(size), weights * np.ones(size), (self.count, size))
        return entries.mapped(adder)

    def at(self, point: Array) -> Affine:
        """``a_k' point`` for each piece."""
        size = len(self.owners)
        adder = sp.csr_array((point[self.places], (self.owners, np.arange(size))), (self.count, size))
        return Affine(adder @ self.matrix)

    def table(self, values: Array, width: int) -> Array:
        """(K, width), with one of ``values`` in each slope's place."""
        table = np.zeros((self.count, width))
        table[self.owners, self.places] = values
        return table

    def scattered(self, width: int) -> tuple[Array, Affine]:
        """The pieces that have any slope, and ``width`` entries for each, zeros included."""
        pieces, order = np.unique(self.owners, return_inverse=True)
        entries = self.matrix.tocoo()
        rows = (order * width + self.places)[entries.row]
        shape = len(pieces) * width, self.matrix.shape[1]
        return pieces, Affine.from_entries(rows, entries.col.astype(int), entries.data, shape)


@dataclass(frozen=True, eq=False)
class Factor(ABC):
    """A convex set on n of the standard ``coordinates``. A piece with no slope on them takes the point ``centre``."""

    coordinates: Array
    centre: Array

    @abstractmethod
    def add(self, program: Program, slopes: Slopes) -> tuple[Affine, Reader]:
        """K entries that the program can bring down to the support function at each piece's slopes, and no lower."""

    def maximisers(self, slopes: Array) -> Array | None:
        """The points (K, n) that maximise given slopes (K, n), if a formula gives them."""
        return None


@dataclass(frozen=True, eq=False)
class BoxFactor(Factor):
    """``|u - centre| <= radii``, whose support function is ``a' centre + |a|' radii``."""

    radii: Array

    def add(self, program: Program, slopes: Slopes) -> tuple[Affine, Reader]:
        sizes, signs = _absolute_values(program, slopes.matrix)

        def read(solution: Solution, shares: Array) -> Array:
            steps = slopes.table(signs(solution), len(self.radii)) * self.radii
            return shares[:, None] * (self.centre + INSIDE * steps)

        return slopes.at(self.centre) + slopes.totals(sizes, self.radii[slopes.places]), read

    def maximisers(self, slopes: Array) -> Array:
        return self.centre + np.sign(slopes) * self.radii


@dataclass(frozen=True, eq=False)
class BallFactor(Factor):
    """``u = centre + axes @ v`` with ``|v| <= 1``, whose support function is ``a' centre + |axes' a|``."""

    axes: sp.csr_array

    def add(self, program: Program, slopes: Slopes) -> tuple[Affine, Reader]:
        side = len(self.coordinates)
        pieces, dense = slopes.scattered(side)
        matrix = dense.mapped(self.axes.T, len(pieces)).matrix
        used = np.flatnonzero(np.diff(matrix.indptr))
        turned = Slopes(matrix[used], pieces[used // side], used % side, slopes.count)
        lengths, directions = _lengths(program, turned)

        def read(solution: Solution, shares: Array) -> Array:
            steps = turned.table(directions(solution), side)
            steps *= INSIDE / np.maximum(1, np.linalg.norm(steps, axis=1, keepdims=True))
            return shares[:, None] * (self.centre + steps @ self.axes.T)

        return slopes.at(self.centre) + lengths, read

    def maximisers(self, slopes: Array) -> Array:
        turned = slopes @ self.axes
        lengths = np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), TINY)
        return self.centre + (turned / lengths) @ self.axes.T


@dataclass(frozen=True, eq=False)
class BudgetFactor(Factor):
    """``u = centre + steps * v`` with ``|v| <= 1`` and ``costs' |v| <= 1``, and ``v >= 0`` where ``one_sided``.

    By Bertsimas and Sim, "The Price of Robustness", the support function is ``a' centre`` plus the least
    ``price + sum_j (g_j - price costs_j)+`` over ``price >= 0``. The gain g is ``|a steps|``, or ``a steps`` where
    v has one side. No cost is above 1.
    """

    steps: Array
    costs: Array
    one_sided: Array

    def add(self, program: Program, slopes: Slopes) -> tuple[Affine, Reader]:
        steps, costs = self.steps[slopes.places], self.costs[slopes.places]
        both = np.flatnonzero(~self.one_sided[slopes.places])
        single = np.flatnonzero(self.one_sided[slopes.places])
        sizes, signs = _absolute_values(program, slopes.matrix[both])
        gains = Affine.stack([sizes * np.abs(steps[both]), Affine(slopes.matrix[single]) * steps[single]])
        gains = gains[np.argsort(np.concatenate([both, single]))]
        pieces, order = np.unique(slopes.owners, return_inverse=True)
        units = np.maximum.reduceat(row_maxima(gains.matrix), np.searchsorted(slopes.owners, pieces))
        units[units == 0] = 1
        prices, budget = program.multipliers(NONNEG, len(pieces)), 1 / self.costs.max()
        capped = np.flatnonzero(costs < 1)  # elsewhere the budget itself keeps v within 1
        surplus = _placed(program.multipliers(NONNEG, len(capped)), capped, len(costs))
        key = program.constrain(
            NONNEG, surplus + prices[order] * (costs * budget) - gains * (1 / units[order])
        )

        def read(solution: Solution, shares: Array) -> Array:
            moves = solution.multipliers(key) / np.maximum(units[order] * shares[slopes.owners], TINY)
            moves = np.minimum(moves, 1)
            moves[both] *= signs(solution) * np.sign(steps[both])
            table = slopes.table(moves, len(self.steps))
            table *= INSIDE / np.maximum(1, np.abs(table) @ self.costs)[:, None]
            return shares[:, None] * (self.centre + table * self.steps)

        top = _placed(prices * (budget * units), pieces, slopes.count) + slopes.totals(surplus, units[order])
        return slopes.at(self.centre) + top, read

    def maximisers(self, slopes: Array) -> Array:
        """A continuous knapsack: spend the budget in the order of gain for cost."""
        gains = slopes * self.steps
        signs = np.where(self.one_sided, gains > 0, np.sign(gains))
        order = np.argsort(-signs * gains / self.costs, axis=1)
        costs, moves = self.costs[order], np.zeros(slopes.shape)
        np.put_along_axis(moves, order, np.clip((1 - costs.cumsum(axis=1)) / costs + 1, 0, 1), axis=1)
        return self.centre + signs * moves * self.steps


@dataclass(frozen=True, eq=False)
class ConicFactor(Factor):
    """``u = origin + signs * v``, with ``v >= 0`` where ``signed``, and ``h + H v + G w`` in the cones of ``rows``.

    The support function is ``a' origin`` plus the least ``h' mu`` over mu in the dual cones with ``G' mu = 0``
    and ``signs * a + H' mu = 0``, or ``<= 0`` where v is signed. The multipliers of those are the worst v.
    """

    origin: Array
    signs: Array
    signed: Array
    rows: Sequence[Rows]
    lifted: int

    def add(self, program: Program, slopes: Slopes) -> tuple[Affine, Reader]:
        side = len(self.coordinates)
        width = side + self.lifted
        pieces, total = slopes.scattered(width)
        count = len(pieces)
        require_entries(
            count * sum(rows.affine.stored for rows in self.rows),
            "The support's dual",
            "Use fewer rows, or a simpler support.",
        )
        total = total * np.tile(np.append(self.signs, np.ones(self.lifted)), count)
        top = Affine.of(0.0, count)
        for rows in self.rows:
            prices = program.multipliers(rows.cone, count * rows.count)
            columns = rows.affine.transposed(1 + width)
            top, total = top + prices.mapped(columns[:1], count), total + prices.mapped(columns[1:], count)
        is_signed = np.tile(np.append(self.signed, np.zeros(self.lifted, dtype=bool)), count)
        is_used = np.diff(total.matrix.indptr) > 0
        groups = np.flatnonzero(is_used & is_signed), np.flatnonzero(is_used & ~is_signed)
        keys = [
            program.constrain(cone, -total[own]) for cone, own in zip((NONNEG, ZERO), groups, strict=True)
        ]
        program.growth += keys

        def read(solution: Solution, shares: Array) -> Array:
            moves, moments = np.zeros(count * width), np.outer(shares, self.centre)
            for key, own in zip(keys, groups, strict=True):
                moves[own] = solution.multipliers(key)
            moves = moves.reshape(count, width)[:, :side]
            moments[pieces] = np.outer(shares[pieces], self.origin) + self.signs * moves
            return moments

        return slopes.at(self.origin) + _placed(top, pieces, slopes.count), read


def _placed(entries: Affine, places: Array, size: int) -> Affine:
    """A vector of ``size`` zeros, but for these entries."""
    count = len(places)
    return entries.mapped(Affine.from_entries(places, np.arange(count), np.ones(count), (size, count)))


def _varying(matrix: sp.csr_array) -> tuple[Array, Array]:
    """Which rows hold a decision, and every row's constant."""
    constants = matrix @ np.eye(1, matrix.shape[1])[0]
    return np.diff(matrix.indptr) > (constants != 0), constants


def _absolute_values(program: Program, matrix: sp.csr_array) -> tuple[Affine, Callable[[Solution], Array]]:
    """Bounds on the rows' absolute values, and the reader of their subgradients, in [-1, 1].

    Rows that are multiples of each other share a column, as do all of ``A[i, j] x[j]`` for one j.
    """
    is_varying, constants = _varying(matrix)
    varying = np.flatnonzero(is_varying)
    distinct, groups, multiples = _up_to_multiples(matrix[varying])
    sizes = program.variable(len(distinct))
    above, below = (program.constrain(NONNEG, sizes + distinct * sign) for sign in (-1, 1))

    def signs(solution: Solution) -> Array:
        up, down, found = solution.multipliers(above), solution.multipliers(below), np.sign(constants)
        found[varying] = np.sign(multiples) * ((up - down) / np.maximum(up + down, TINY))[groups]
        return found

    fixed = Affine((np.abs(constants) * ~is_varying)[:, None])
    return fixed + _placed(sizes[groups] * np.abs(multiples), varying, len(constants)), signs


def _up_to_multiples(matrix: sp.csr_array) -> tuple[Affine, Array, Array]:
    """``distinct``, ``groups`` and ``multiples``, such that row i is ``multiples[i] * distinct[groups[i]]``."""
    matrix = matrix.sorted_indices()
    multiples = row_maxima(matrix) * np.sign(matrix.data[matrix.indptr[:-1]])
    matrix.data /= np.repeat(multiples, np.diff(matrix.indptr))
    # A random combination brings equal rows together, and each is then compared in full with the first of its run.
    marks = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    order = np.argsort(marks)
    is_first = np.diff(marks[order], prepend=-np.inf) > 100 * LAST_DIGITS
    firsts = np.empty(len(order), dtype=int)
    firsts[order] = order[is_first][np.cumsum(is_first) - 1]
    differs = row_maxima(sp.csr_array(abs(matrix - matrix[firsts]) > LAST_DIGITS * abs(matrix))) > 0
    kept, groups = np.unique(np.where(differs, np.arange(len(order)), firsts), return_inverse=True)
    return Affine(matrix[kept]), groups, multiples


def _lengths(program: Program, slopes: Slopes) -> tuple[Affine, Callable[[Solution], Array]]:
    """Bounds on each piece's Euclidean norm, and the reader of their subgradients, one entry for each slope."""
    (is_varying, constants), owners = _varying(slopes.matrix), slopes.owners
    needs_cone = np.bincount(owners, is_varying, slopes.count) > 0
    fixed = np.sqrt(np.bincount(owners, constants**2, slopes.count)) * ~needs_cone
    counts, units = np.bincount(owners, minlength=slopes.count) * needs_cone, np.zeros(slopes.count)
    np.maximum.at(units, owners, row_maxima(slopes.matrix))
    lengths, cones = [Affine(fixed[:, None])], []
    for size in np.unique(counts[needs_cone]).tolist():
        pieces, rows = np.flatnonzero(counts == size), np.flatnonzero(counts[owners] == size)
        heads, entries = (
            program.variable(len(pieces)),
            Affine(slopes.matrix[rows]) * (1 / units[owners[rows]]),
        )
        cones.append((program.constrain(soc(1 + size), Affine.interleave([heads, entries])), rows, size))
        lengths.append(_placed(heads * units[pieces], pieces, slopes.count))

    def directions(solution: Solution) -> Array:
        found = constants / np.where(fixed > 0, fixed, np.inf)[owners]
        for key, rows, size in cones:
            multipliers = solution.multipliers(key).reshape(-1, 1 + size)
            found[rows] = (-multipliers[:, 1:] / np.maximum(multipliers[:, :1], TINY)).ravel()
        return found

    return Affine.stack(lengths).folded(slopes.count), directions
