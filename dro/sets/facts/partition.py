"""The first two moments of the parts above and below the mean."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from dro._typing import Array
from dro.sets.facts.base import Fact, Layout
from dro.sets.facts.fitting import LARGEST_SIDE, factor, fit, to_atoms
from dro.sets.facts.frame import Atoms, Frame, whiten
from dro.sets.facts.supports import Region
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, ZERO, Rows, pack, psd, unpack, unpacking

# Up to this many parts, a program is written in whitened coordinates, in which its rows are dense.
DENSE_PARTS = 12


def parts_of(displacements: Array) -> Array:
    """The rows ``[d+, d-]`` (n, 2 N)."""
    return np.hstack([np.maximum(displacements, 0), np.maximum(-displacements, 0)])


@dataclass(frozen=True, eq=False)
class Partition(Fact):
    """The parts ``x = [(z - mean)+, (mean - z)+]`` have the mean ``first`` (2 N,) and the covariance ``cov``."""

    mean: Array
    first: Array
    cov: Array
    has_cells = True

    @cached_property
    def whitening(self) -> tuple[Array, Array, Array]:
        """Coordinates w with ``x = first + basis @ w``, ``E w = 0`` and ``E w w' = I``."""
        basis, inverse, null = whiten(self.cov)
        return (basis, inverse, null) if len(inverse) else (np.zeros((len(basis), 1)), np.zeros((1, len(basis))), null)

    def lifted(self, frame: Frame, facts: Sequence[Fact]) -> tuple[Array, Array]:
        """The matrix that takes w to u, and faces over ``[1, w]`` that hold at every outcome."""
        return self._in_coordinates(frame, facts, self.first, self.whitening[0])

    def _in_coordinates(self, frame: Frame, facts: Sequence[Fact], origin: Array, basis: Array) -> tuple[Array, Array]:
        """`lifted` for ``x = origin + basis @ w``. A bound on a coordinate limits one of its parts alone."""
        size = len(self.mean)
        turn = frame.inverse @ (basis[:size] - basis[size:])
        room, others = np.full(2 * size, np.inf), []
        for fact in facts:
            hint = fact.hint()
            if hint.upper is not None and hint.lower is not None:
                room = np.minimum(room, np.append(hint.upper - self.mean, self.mean - hint.lower))
            else:
                others.append(fact)
        parts, bounded = np.column_stack([origin, basis]), np.isfinite(room)
        limits = room[bounded, None] * np.eye(1, parts.shape[1]) - parts[bounded]
        faces = np.vstack([parts, limits, Region.of(frame, others).faces @ la.block_diag(1, turn)])
        faces = faces[faces[:, 1:].any(axis=1)]
        return turn, faces / np.linalg.norm(faces, axis=1, keepdims=True)

    def layouts(self, frame: Frame, facts: Sequence[Fact], kinks: Array) -> Sequence[Layout]:
        """Each piece has a positive semidefinite ``E [1, x] [1, x]'``, and these add up to the known matrix.

        The product of any two faces, ``x >= 0`` among them, is non-negative in each. That no coordinate has
        both parts positive follows from the zeros in the known matrix. This is exact for one coordinate. For
        more it is the doubly non-negative relaxation of a completely positive program, and so safe.
        """
        basis, inverse, _ = self.whitening
        origin, total = self.first, np.diag(np.append(1.0, basis.any(axis=0)))
        to_white = np.eye(len(total))
        if len(inverse) == len(origin) > DENSE_PARTS:
            basis, origin = np.diag(np.sqrt(np.diag(self.cov) + self.first**2)), np.zeros(len(origin))
            to_white = np.vstack([np.eye(1, len(total)), np.column_stack([-inverse @ self.first, inverse @ basis])])
            total = np.linalg.inv(to_white.T @ to_white)
        turn, faces = self._in_coordinates(frame, facts, origin, basis)
        side = len(total)
        squares, out = unpacking(side), sp.csr_array(la.block_diag(1, turn))
        rows = sp.csr_array(np.vstack([np.eye(1, side), faces]))
        first, second = np.triu_indices(rows.shape[0], 1)
        products = sp.kron(rows, rows, format="csr")[first * rows.shape[0] + second] @ squares
        pointwise = [Rows(NONNEG, Affine(sp.hstack([sp.csr_array((len(first), 1)), products])))] if len(first) else []
        expected = sp.hstack([pack(total)[:, None], -sp.eye_array(psd(side).size)], format="csr")[1:]
        return [
            Layout(
                [(psd(side), 1)],
                out @ squares[:side],
                partial(self._realise, *self.lifted(frame, facts), to_white),
                sp.kron(out, out, format="csr") @ squares,
                pointwise,
                [Rows(ZERO, Affine(expected))],
            )
        ]

    def _realise(self, turn: Array, faces: Array, to_white: Array, values: Array) -> Iterator[Atoms]:
        """Split each piece's matrix into atoms with non-negative parts, and move them to restore the total."""
        if len(to_white) > LARGEST_SIDE:
            return
        region = Region(faces, ())
        eigenvalues, vectors = np.linalg.eigh(to_white @ unpack(values) @ to_white.T)
        for floor in (1e-6, 1e-9):
            cleaned = (vectors * np.where(eigenvalues > floor, eigenvalues, 0)[:, None]) @ vectors.swapaxes(1, 2)
            rows = np.vstack([factor(matrix, region) for matrix in cleaned if matrix.any()])
            atoms = to_atoms(fit(rows, np.eye(len(to_white)), region)[0])
            yield atoms.moved(atoms.points @ turn.T)

    def violation(self, frame: Frame, atoms: Atoms) -> float:
        """The largest error in a first or second moment of the parts, in each coordinate's standard deviations."""
        size = len(self.mean)
        second = self.cov + np.outer(self.first, self.first)
        std = np.tile(np.sqrt(np.diag(second)[:size] + np.diag(second)[size:]), 2)
        scales = np.append(1, np.where(std > 0, std, np.inf))
        parts = parts_of(frame.centre - self.mean + atoms.points @ frame.basis.T)
        known = np.block([[1, self.first], [self.first[:, None], second]])
        errors = (Atoms(parts, atoms.probabilities).second_moments() - known) / np.outer(scales, scales)
        return float(np.nan_to_num(np.abs(errors), nan=np.inf).max())
