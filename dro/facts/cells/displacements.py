"""A layout of moment matrices for each sample's displacement, which lets a ball take quadratic losses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.facts.coordinates import StandardAtoms
from dro.facts.supports.fitting import factor, to_atoms
from dro.facts.supports.regions import Region
from dro.solving import clock
from dro.solving.affine import repeated
from dro.solving.cones import pack, unpack, unpacking
from dro.solving.program import require_entries
from dro.tolerances import NOISE_FLOORS

FEWER = "Use fewer samples or dimensions."


@dataclass(frozen=True, eq=False)
class Displacements:
    """v packs ``E [1, m] [1, m]'`` for each sample i, whose outcomes are ``u = starts[i] + strides * m``.

    The squared length of a move is ``|offsets[i] + steps @ m|^2``. The support is ``region``.
    """

    starts: Array
    strides: Array
    offsets: Array
    steps: Array
    region: Region

    @property
    def side(self) -> int:
        return 1 + len(self.strides)

    @cached_property
    def squares(self) -> sp.csr_array:
        """From v to each sample's flattened ``E [1, u] [1, u]'``."""
        count, side = len(self.starts), self.side
        require_entries(4 * count * side**2, "Moving each sample", FEWER)
        # Entry j of [1, u] takes two entries of [1, m]: the first, and its own.
        weights = np.stack(
            np.broadcast_arrays(np.insert(self.starts, 0, 1, axis=1), np.append(0, self.strides))
        )
        places = np.outer([0, 1], np.arange(side))
        values = np.einsum("aij,bik->ijkab", weights, weights)
        columns = places.T[:, None, :, None] * side + places.T[None, :, None, :]
        columns = columns + side**2 * np.arange(count).reshape(-1, 1, 1, 1, 1)
        size = count * side**2
        turn = sp.csr_array((values.ravel(), (np.arange(size).repeat(4), columns.ravel())), (size, size))
        turn.eliminate_zeros()
        return sp.csr_array(turn @ repeated(unpacking(side), count))

    @property
    def moments(self) -> sp.csr_array:
        """From v to each sample's ``E [1, u]``."""
        rows = np.arange(len(self.starts))[:, None] * self.side**2 + np.arange(self.side)
        return self.squares[rows.ravel()]

    @cached_property
    def _moves(self) -> Array:
        """(n, N, 1 + r): from ``[1, m]`` to each sample's move."""
        steps = np.broadcast_to(self.steps, (len(self.starts), *self.steps.shape))
        return np.concatenate([self.offsets[:, :, None], steps], axis=2)

    @property
    def costs(self) -> Array:
        """(n, the length of a packed matrix): from each sample's part of v to its expected squared length."""
        return pack(self._moves.mT @ self._moves)

    @property
    def products(self) -> sp.csr_array:
        """Rows over v that the support keeps at least 0."""
        rows, count = self.region.products(), len(self.starts)
        require_entries(4 * count * int(np.count_nonzero(rows)), "The support at each sample", FEWER)
        return sp.csr_array(repeated(rows, count) @ self.squares)

    def laws(self, values: Array, weights: Array, is_bounded: bool) -> Iterator[StandardAtoms]:
        """Laws of m, from v for each piece: conditional means, and then atoms with the second moments too.

        With ``is_bounded``, no move may be longer than 1.
        """
        count = len(weights)
        cells = np.tile(np.arange(count), len(values))
        matrices = unpack(values.reshape(len(cells), -1)) / weights[cells, None, None]
        kept = np.flatnonzero(matrices[:, 0, 0] > NOISE_FLOORS[0])
        masses = matrices[kept, 0, 0]
        yield StandardAtoms(matrices[kept, 0, 1:] / masses[:, None], masses, cells[kept])
        eigenvalues, vectors = np.linalg.eigh(matrices)
        for floor in NOISE_FLOORS[:2]:
            cleaned = (vectors * np.where(eigenvalues > floor, eigenvalues, 0)[:, None]) @ vectors.mT
            used = np.flatnonzero(cleaned.any(axis=(1, 2)))
            parts = [factor(cleaned[index], self._region(cells[index], is_bounded)) for index in used]
            owners = cells[used].repeat([len(rows) for rows in parts])
            rows = np.vstack(parts)
            is_used = np.linalg.norm(rows, axis=1) > floor**0.5
            law = to_atoms(rows[is_used] * np.where(rows[is_used, :1] < 0, -1, 1))
            yield StandardAtoms(law.points, law.probabilities, owners[is_used])

    def _region(self, cell: int, is_bounded: bool) -> Region:
        """Where one sample's m may lie."""
        clock.check()
        turn = np.diag(np.append(1, self.strides))
        turn[1:, 0] = self.starts[cell]
        faces, balls = self.region.faces @ turn, [ball @ turn for ball in self.region.balls]
        balls += [np.vstack([np.eye(1, self.side), self._moves[cell]])] * is_bounded
        return Region(faces / np.linalg.norm(faces, axis=1, keepdims=True), tuple(balls))
