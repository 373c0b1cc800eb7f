"""Vectors of affine functions of a program's columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dro._typing import Array


class Affine:
    """The vector ``matrix @ [1, v]``, where ``v`` holds a program's columns.

    Column 0 of the sparse matrix is the constant. A matrix narrower than the program has zeros
    for the columns added since, so vectors made at different times combine freely.
    """

    __array_ufunc__ = None  # makes ``ndarray + Affine`` reach the reflected operators

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)

    @staticmethod
    def of(value: Affine | Array | float, size: int = 1) -> Affine:
        """An affine vector as it is, or a constant as one; a scalar is repeated ``size`` times."""
        if isinstance(value, Affine):
            return value if len(value) != 1 or size == 1 else value[np.zeros(size, dtype=int)]
        values = np.asarray(value, dtype=float).ravel()
        return Affine((np.full(size, values[0]) if values.size == 1 else values)[:, None])

    @staticmethod
    def stack(parts: Sequence[Affine]) -> Affine:
        """The parts end to end."""
        width = max(part.matrix.shape[1] for part in parts)
        return Affine(sp.vstack([part.padded(width) for part in parts], format="csr"))

    @staticmethod
    def interleave(parts: Sequence[Affine]) -> Affine:
        """Entry 0 of each part, then entry 1 of each, and so on: the row order of repeated cones."""
        stacked = Affine.stack(parts)
        return stacked[np.arange(len(stacked)).reshape(len(parts), -1).T.ravel()]

    def padded(self, width: int) -> sp.csr_array:
        """The matrix, widened with zeros."""
        matrix = self.matrix
        if matrix.shape[1] == width:
            return matrix
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(len(self), width))

    def mapped(self, matrix: Any) -> Affine:
        """``matrix @ self``, for a dense or sparse matrix, or one row."""
        return Affine(sp.csr_array(matrix if sp.issparse(matrix) else np.atleast_2d(matrix)) @ self.matrix)

    def sum(self) -> Affine:
        return self.mapped(np.ones(len(self)))

    def value(self, point: Array) -> Array:
        """The entries at ``point = [1, v]``."""
        return self.matrix @ point[: self.matrix.shape[1]]

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __getitem__(self, key: Any) -> Affine:
        return Affine(self.matrix[np.arange(len(self))[key].ravel()])

    def __add__(self, other: Affine | Array | float) -> Affine:
        right = Affine.of(other, len(self))
        left = Affine.of(self, len(right))
        width = max(left.matrix.shape[1], right.matrix.shape[1])
        return Affine(left.padded(width) + right.padded(width))

    __radd__ = __add__

    def __neg__(self) -> Affine:
        return Affine(-self.matrix)

    def __sub__(self, other: Affine | Array | float) -> Affine:
        return self + (-other)

    def __rsub__(self, other: Array | float) -> Affine:
        return -self + other

    def __mul__(self, factors: Array | float) -> Affine:
        """The entrywise product with constants."""
        factors = np.asarray(factors, dtype=float).ravel()
        matrix = Affine.of(self, factors.size).matrix
        if factors.size != 1:
            factors = np.repeat(factors, np.diff(matrix.indptr))
        return Affine(sp.csr_array((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape))

    __rmul__ = __mul__


def row_maxima(matrix: sp.csr_array) -> Array:
    """The largest absolute entry of each row."""
    maxima = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        maxima[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return maxima


def repeated(matrix: Any, copies: int) -> sp.csr_array:
    """``kron(I, matrix)``: the block diagonal of ``copies`` copies."""
    matrix = sp.csr_array(matrix)
    if copies == 1:
        return matrix
    height, width = matrix.shape
    offsets = np.arange(copies)[:, None]
    indptr = np.append((matrix.indptr[:-1] + matrix.nnz * offsets).ravel(), copies * matrix.nnz)
    indices = (matrix.indices + width * offsets).ravel()
    return sp.csr_array((np.tile(matrix.data, copies), indices, indptr), (copies * height, copies * width))
