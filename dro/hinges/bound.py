"""The semidefinite bound on a sum of hinges, and the exactly safe bound that any rough solution of it gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from dro._typing import Array
from dro.hinges.cuts import Cuts
from dro.hinges.setting import Setting
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, pack, packed_positions, psd, soc, unpack
from dro.solving.program import Program, Solution
from dro.solving.solve import require_block


@dataclass(frozen=True, eq=False)
class Block:
    """One relaxed term's part of a program. Its last ``len(cuts)`` columns are the cuts' prices."""

    cuts: Cuts
    scales: Array
    columns: slice
    diagonal: Affine
    prices: Affine
    matrix_key: int
    price_key: int
    key: int

    def weight(self, solution: Solution) -> float:
        return float(solution.multipliers(self.key)[0])

    def moments(self, solution: Solution) -> Array | None:
        """M; None if the term does not matter to the program."""
        matrix = unpack(solution.multipliers(self.matrix_key)) / np.outer(self.scales, self.scales)
        if self.weight(solution) < 1e-7 or matrix[0, 0] < 1e-7:
            return None
        return matrix / matrix[0, 0]


def balanced(setting: Setting, point: Array) -> tuple[Setting, Array]:
    """The setting along the principal axes of its slopes, and a scale for each row of M.

    The diagonal of M is 1, while that of its price is about the size of each hinge or axis. A first-order
    solver needs far fewer steps when a congruence gives both the same size.
    """
    setting = setting.turned(np.linalg.svd(setting.table(point)[1:, 1:])[2].T)
    table = setting.table(point)[1:]
    sizes = np.concatenate([np.linalg.norm(table, axis=0), np.linalg.norm(table, axis=1)])
    sizes[0] = np.abs(table[:, 0]).sum()
    typical = sizes[setting.side :].mean() or 1.0
    return setting, np.maximum(sizes, typical / 100) ** 0.25


def add_relaxation(program: Program, epigraph: Affine, setting: Setting, scales: Array, cuts: Cuts) -> Block:
    """Constrain ``epigraph`` to be at least a bound on the worst-case expected loss.

    Let m be the monomials of the signs that attain the loss at each outcome, and ``M = E [1, w, m] [1, w, m]'``.
    The expected loss is ``C_00 + <K, M>``, where K is symmetric and holds half of C's other rows in the
    block of m against ``[1, w]``. So the worst case is at most

        max  C_00 + <K, M>   s.t.  M >= 0,  E w = 0,  E w w' <= I,  diag(E m m') = 1,  b_k + <A_k, M> >= 0,

    for any valid `Cuts` (b_k, A_k). Its dual, which joins the program, is

        min  C_00 + tr Y + sum(d) + b' p   s.t.  blockdiag(Y, diag(d)) - K - sum_k p_k A_k >= 0,  p >= 0.

    With the cuts on pairs and faces this is the bound of Govindarajan, Sinha and Uichanco, "Distribution-Free
    Inventory Risk Pooling in a Multilocation Newsvendor", in signs instead of zeros and ones.
    """
    side, size, start = setting.side, len(scales), program.width
    require_block(size)
    places, weights = packed_positions(size)
    # Takes the coefficients of a linear form in M to its packed symmetric matrix, after the congruence.
    shrink = (1 / (weights * np.outer(scales, scales))).ravel()
    packing = sp.csr_array((shrink, (places.ravel(), np.arange(size * size))))
    own = np.concatenate([places[:side, :side][np.triu_indices(side)], np.diag(places)[side:]])
    free, prices = program.variable(len(own)), program.variable(len(cuts))
    below = (np.arange(side, size)[:, None] * size + np.arange(side)).ravel()
    matrix = free.mapped(sp.eye_array(psd(size).size, format="csc")[:, own])
    matrix -= setting.coefficients[side:].mapped(packing[:, below])
    bound = setting.coefficients[0] + free.mapped(pack(np.diag(scales**2))[own])
    if len(cuts):
        matrix -= prices.mapped(packing @ cuts.matrix.T)
        bound += prices.mapped(cuts.constants)
    return Block(
        cuts,
        scales,
        slice(start, program.width),
        free[-setting.count :] * scales[side:] ** 2,
        prices,
        program.constrain(psd(size), matrix),
        program.constrain(NONNEG, prices[np.flatnonzero(~cuts.is_equality)]),
        program.constrain(NONNEG, epigraph - bound),
    )


def add_separate(program: Program, epigraph: Affine, setting: Setting) -> int:
    """Bound each hinge alone, as Scarf does: ``E m_i C_i [1, w] <= |C_i|``. Returns the key of the bound's row."""
    rows = np.arange(len(setting.coefficients)).reshape(-1, setting.side)[1:]
    constants = setting.table(np.eye(1, program.width)[0])[1:]
    lengths = program.variable(setting.count)
    entries = [lengths, Affine.of(np.linalg.norm(constants[:, ~setting.moving], axis=1))]
    entries += [setting.coefficients[column] for column in rows.T[setting.moving]]
    program.constrain(soc(len(entries)), Affine.interleave(entries))
    return program.constrain(NONNEG, epigraph - setting.coefficients[0] - lengths.sum())


def separate_moments(setting: Setting, point: Array) -> Array:
    """The M that attains `add_separate`, and also the relaxation with no cuts: each m_i is C_i [1, w] / |C_i|."""
    table = setting.table(point)[1:]
    lengths = np.linalg.norm(table, axis=1, keepdims=True)
    rows = np.vstack([np.eye(setting.side), table / np.maximum(lengths, 1e-6 * lengths.max() + 1e-300)])
    moments = rows @ rows.T
    np.fill_diagonal(moments, 1)
    return moments


@dataclass(frozen=True, eq=False)
class Majorant:
    """At every decision the worst case is at most ``C_00 + constant + |root @ (C[1:] + shift)|^2``."""

    constant: float
    root: Array
    shift: Array

    def value(self, table: Array) -> float:
        return float(table[0, 0] + self.constant + np.sum((self.root @ (table[1:] + self.shift)) ** 2))


def majorant(setting: Setting, block: Block, solution: Solution) -> Majorant:
    """Repair a solution of any accuracy into a bound that is exactly safe.

    Keep the prices p, with any negative one put to 0. The dual's matrix is then ``[[Y, -B' / 2], [-B / 2, W]]``,
    with ``B = C[1:] + shift`` and ``W = diag(d) - (the cuts' part)``. Whenever W is positive definite, the least
    ``tr Y`` is ``tr(B' inv(W) B) / 4``, so only d is left to choose, and no residual is left at all.
    """
    side, cuts, size = setting.side, block.cuts, len(block.scales)
    prices = solution.value(block.prices)
    prices = np.where(cuts.is_equality, prices, np.maximum(prices, 0))
    form = (cuts.matrix.T @ prices).reshape(size, size)[side:]
    shift, coupling = form[:, :side], (form[:, side:] + form[:, side:].T) / 2
    halves = (setting.table(solution.point)[1:] + shift) / 2
    diagonal = _best_diagonal(coupling, halves, solution.value(block.diagonal), max(solution.error, 1e-9))
    lower = np.linalg.cholesky(np.diag(diagonal) - coupling)
    root = la.solve_triangular(lower, np.eye(len(lower)) / 2, lower=True)
    return Majorant(float(diagonal.sum() + cuts.constants @ prices), root, shift)


def _best_diagonal(coupling: Array, halves: Array, start: Array, error: float) -> Array:
    """Minimise ``sum(d) + tr(halves' inv(W) halves)`` with ``W = diag(d) - coupling``, by a barrier method."""
    count = len(start)
    size = max(np.abs(start).mean(), np.linalg.norm(halves, axis=1).mean(), 1e-9)
    error = min(error, 1e-2)

    def value(diagonal: Array, barrier: float) -> tuple[float, Array]:
        try:
            lower = np.linalg.cholesky(np.diag(diagonal) - coupling)
        except np.linalg.LinAlgError:
            return np.inf, coupling
        spread = np.sum(la.solve_triangular(lower, halves, lower=True) ** 2)
        return diagonal.sum() + spread - 2 * barrier * np.log(np.diag(lower)).sum(), lower

    diagonal = start + max(-2 * np.linalg.eigvalsh(np.diag(start) - coupling)[0], 0) + error * size
    for barrier in size * error * np.array([1, 1e-1, 1e-2]):
        current, lower = value(diagonal, barrier)
        for _ in range(12):
            inverse = la.cho_solve((lower, True), np.eye(count))
            pulled = inverse @ halves
            moments = pulled @ pulled.T
            gradient = 1 - np.diag(moments) - barrier * np.diag(inverse)
            hessian = inverse * (2 * moments + barrier * inverse)
            step = -np.linalg.solve(hessian + 1e-13 * np.diag(np.diag(hessian)), gradient)
            if -gradient @ step < 0.1 * barrier * count:
                break
            for length in 0.5 ** np.arange(30):
                trial, factor = value(diagonal + length * step, barrier)
                if trial <= current + 0.2 * length * gradient @ step:
                    diagonal, current, lower = diagonal + length * step, trial, factor
                    break
    return diagonal


def add_majorant(program: Program, epigraph: Affine, setting: Setting, bound: Majorant, point: Array) -> int:
    """Constrain ``epigraph`` to lie above a `Majorant`, expanded about ``point``. Returns the key of its row."""
    moving, table = setting.moving, setting.table(point)
    level = bound.value(table) - table[0, 0]
    if not moving.any():
        return program.constrain(NONNEG, epigraph - setting.coefficients[0] - level)
    rows = np.arange(table.size).reshape(table.shape)[1:, moving]
    change = setting.coefficients[rows] - table[1:, moving].ravel()
    change = change.mapped(sp.kron(bound.root, sp.eye_array(rows.shape[1])))
    slope = 2 * bound.root @ (table[1:] + bound.shift)[:, moving]
    square = program.variable()
    program.constrain(soc(2 + len(change)), Affine.stack([square + 0.01, square - 0.01, change * 0.2]))
    return program.constrain(
        NONNEG, epigraph - setting.coefficients[0] - level - change.mapped(slope.ravel()) - square
    )
