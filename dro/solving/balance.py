"""Rescale rows that came from CVXPY, so that the data's units do not reach the solver."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from dro._typing import Array
from dro.solving.affine import Affine, repeated, row_maxima
from dro.solving.cones import Kind, Rows


def column_scales(rows: Sequence[Rows], known: Array, constants: bool = True) -> Array:
    """Factors for the columns that are not ``known``, which bring all entries near 1.

    ``known`` (width,) marks the columns that are already of order 1, the constant included. This
    is least squares on the logarithms of the entries (Curtis and Reid, "On the Automatic Scaling
    of Matrices for Gaussian Elimination"), so a change of units cancels exactly. Rows may only be
    scaled in ways that keep their cone, and a row's known entries count as one: the largest.
    With ``constants=False`` the constants of linear rows are not taken as a hint of size.
    """
    free = np.flatnonzero(~known)
    scales = np.ones(len(known))
    if not rows or not len(free):
        return scales
    equations, targets, exponents = [], [], []
    for block in rows:
        matrix, freedom = _freedom(block, len(known))[:2]
        mask = known.astype(float)
        mask[0] = constants or block.cone.kind > Kind.NONNEG
        anchors = row_maxima(matrix @ sp.diags_array(mask))
        if block.cone.kind in (Kind.SOC, Kind.PSD):
            anchors = _largest_of_like_rows(anchors, freedom)
        entries = sp.coo_array(sp.hstack([anchors[:, None], matrix[:, free]]))
        entries.eliminate_zeros()
        exponents.append(freedom[entries.row])
        equations.append(entries.col)
        targets.append(-np.log(np.abs(entries.data)))
    columns = np.concatenate(equations)
    picks = sp.csr_array(
        (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), len(free) + 1)
    )
    system = sp.hstack([picks[:, 1:], sp.block_diag(exponents)], format="csr")
    # The ridge leaves a column that nothing ties to a known one at the scale it has.
    ridge = np.append(np.full(len(free), 1e-6), np.full(system.shape[1] - len(free), 1e-9))
    normal = sp.csc_array(system.T @ system + sp.diags_array(ridge))
    logs = spsolve(normal, system.T @ np.concatenate(targets), permc_spec="MMD_AT_PLUS_A")
    scales[free] = np.exp(np.atleast_1d(logs)[: len(free)])
    return scales


def normalised(block: Rows) -> Rows:
    """The same constraint, with entries of at most about 1."""
    matrix, freedom, back = _freedom(block, block.affine.matrix.shape[1])
    sizes = _largest_of_like_rows(row_maxima(matrix), freedom)
    used = sizes > 0
    fit = freedom[np.flatnonzero(used)]
    normal = sp.csc_array(fit.T @ fit + 1e-9 * sp.eye_array(fit.shape[1]))
    logs = freedom @ np.atleast_1d(spsolve(normal, -fit.T @ np.log(sizes[used])))
    return Rows(block.cone, (Affine(matrix) * np.exp(logs)).mapped(back))


def shifted_exponents(block: Rows, known: Array) -> Rows:
    """Exponential cones with ``exp(c + x) <= z`` rewritten as ``exp(x) <= z exp(-c)``, for known x."""
    if block.cone.kind is not Kind.EXP:
        return block
    x, y, z = (block.affine[i::3] for i in range(3))
    origin = np.eye(1, len(known))[0]
    fixed = (
        (row_maxima(y.matrix[:, 1:]) == 0)
        & (y.value(origin) > 0)
        & (abs(x.matrix) @ ~known[: x.matrix.shape[1]] == 0)
    )
    shift = np.clip(np.where(fixed, x.value(origin) / np.where(fixed, y.value(origin), 1), 0), -300, 300)
    return Rows(block.cone, Affine.interleave([x - y * shift, y, z * np.exp(-shift)]))


def _freedom(block: Rows, width: int) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """Rows in a basis where the cone's scalings are diagonal, their log-weights, and the way back.

    A rotated second-order cone ``a b >= |x|^2``, which CVXPY writes as ``(a + b, a - b, 2x)``, and a
    power cone let their first two rows be scaled apart. Other cones take one factor each.
    """
    cone, count, matrix = block.cone, block.count, block.affine.padded(width)
    back = sp.eye_array(matrix.shape[0], format="csr")
    apart = np.full(count, cone.kind is Kind.POWER)
    if cone.kind is Kind.SOC and cone.size > 2:
        first, second = abs(matrix[0 :: cone.size]), abs(matrix[1 :: cone.size])
        apart = (row_maxima(first) > 0) & (row_maxima(first - second) == 0)
        turn = sp.block_diag([np.array([[1, 1], [1, -1]]) / np.sqrt(2), sp.eye_array(cone.size - 2)])
        chosen = sp.diags_array(np.repeat(apart, cone.size), dtype=float)
        back = sp.csr_array(chosen @ repeated(turn, count) + back - chosen)
    if not apart.any():
        return matrix, repeated(np.ones((cone.size, 1)), count), back
    share = cone.alpha if cone.kind is Kind.POWER else 0.5
    shares = np.where(apart[:, None], np.r_[1, 0, np.full(cone.size - 2, share)], 1).ravel()
    columns = 2 * np.repeat(np.arange(count), cone.size)
    rows = np.tile(np.arange(len(shares)), 2)
    weights = sp.csr_array((np.append(shares, 1 - shares), (rows, np.append(columns, columns + 1))))
    return back @ matrix, weights, back


def _largest_of_like_rows(sizes: Array, freedom: sp.csr_array) -> Array:
    """Zero for all but the largest of each run of rows that must be scaled alike."""
    key = freedom @ np.sqrt(np.arange(2.0, freedom.shape[1] + 2))
    starts = np.flatnonzero(np.diff(key, prepend=0))
    largest = np.zeros(len(sizes))
    largest[starts] = np.maximum.reduceat(sizes, starts)
    return largest
