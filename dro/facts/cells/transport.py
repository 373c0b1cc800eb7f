"""A bound on the cost of moving the samples' mass."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from dro._typing import Array
from dro.facts.base import Fact, Hint
from dro.facts.cells.base import CellFact, Layout
from dro.facts.cells.masses import MassLimit, TransportLimit
from dro.facts.coordinates import Frame, StandardAtoms, by_cell, conditional_means
from dro.solving.affine import Affine, repeated
from dro.solving.cones import NONNEG, ZERO, Rows, soc
from dro.solving.program import require_entries
from dro.tolerances import MULTIPLIER_NOISE, NOISE_FLOORS, TINY

# The probability of the atom that stands for a vanishing share of a sample, moved very far.
FAR_SHARE = 1e-10
# Overspending is judged against at least this share of the longest step, to stay above the cost's rounding.
LEAST_BUDGET = 1e-8


@dataclass(frozen=True, eq=False)
class Transport(CellFact):
    """``E |z - samples[i]| <= radius`` for some coupling with the samples (n, N). Cell i is sample i's mass."""

    samples: Array
    weights: Array
    radius: float
    norm: float

    def hint(self) -> Hint:
        centre = self.weights @ self.samples
        return Hint(centre=centre, spread=np.sqrt(self.weights @ (self.samples - centre) ** 2) + self.radius)

    def on_points(self, points: Array) -> Sequence[MassLimit]:
        TransportLimit.require_size(len(points), len(self.samples))
        distances = cdist(points, self.samples, "minkowski", p=self.norm)
        return [TransportLimit(distances, self.weights, self.radius)]

    def narrowed(self, share: float) -> Transport:
        return replace(self, radius=(1 - share) * self.radius)

    def _unit(self, frame: Frame) -> float:
        """The unit of displacements: the shortest standard step, or the radius if that is more."""
        return max(float(self._steps(frame).min()), min(self.radius, self._steps(frame).max())) or self.radius

    def _steps(self, frame: Frame) -> Array:
        return np.linalg.norm(frame.basis, self.norm, axis=0)

    def _strides(self, frame: Frame) -> Array:
        """A displacement's variables, times these, are in standard coordinates."""
        return self._unit(frame) / np.maximum(self._steps(frame), self._unit(frame))

    def _shifts(self, frame: Frame) -> sp.csr_array:
        """From a displacement's variables to what they add to ``E [1, u]``."""
        return sp.eye_array(1 + frame.rank, frame.rank, k=-1, format="csr") @ sp.diags_array(
            self._strides(frame)
        )

    def layouts(self, frame: Frame, facts: Sequence[Fact], kinks: Array) -> Iterator[Layout]:
        yield self._pooled(frame)
        yield self._by_sample(frame)

    def _pooled(self, frame: Frame) -> Layout:
        """``v = (each sample's mass, one displacement d, its length)``.

        With no support, all of a piece's mass moves in the piece's steepest direction, so one norm
        constraint serves every sample. The displacement is a last cell, with no mass of its own.
        """
        count, rank = len(self.samples), frame.rank
        starts = np.column_stack([np.ones(count), frame.to_standard(self.samples)])
        moments = sp.block_diag([by_cell(starts), self._shifts(frame)], format="csr")
        columns = Affine.columns(1 + np.arange(count + rank + self._lifted))
        moved = columns[count : count + rank].mapped(frame.basis * self._strides(frame) / self._unit(frame))
        return self._layout(frame, moments, columns, moved, partial(self._shared_moves, frame), alone=True)

    def _by_sample(self, frame: Frame) -> Layout:
        """``v = (each sample's mass, each sample's displacement, their lengths)``."""
        count, rank = len(self.samples), frame.rank
        require_entries(
            count * int(np.count_nonzero(frame.basis)),
            "Moving each sample",
            "Use fewer samples or dimensions.",
        )
        points = frame.to_standard(self.samples)
        masses = by_cell(np.column_stack([np.ones(count), points]))
        moments = sp.hstack([masses, repeated(self._shifts(frame), count)], format="csr")
        size = count * (1 + rank + self._lifted)
        columns = Affine.columns(1 + np.arange(size))
        moved = columns[count : count * (1 + rank)].mapped(
            repeated(frame.basis * self._strides(frame), count)
        )
        if rank < len(frame.centre):  # a sample outside the frame's range has to travel to it first
            moved += columns[:count].mapped(by_cell(frame.to_user(points) - self.samples))
        return self._layout(
            frame, moments, columns, moved * (1 / self._unit(frame)), partial(self._own_moves, frame)
        )

    @property
    def _lifted(self) -> int:
        """The variables that bound one displacement's length."""
        return self.samples.shape[1] if self.norm == 1 else 1

    def _layout(
        self,
        frame: Frame,
        moments: sp.csr_array,
        columns: Affine,
        moved: Affine,
        realise: partial,
        alone: bool = False,
    ) -> Layout:
        count, size = self.samples.shape
        lengths = columns[moments.shape[1] :]
        if self.norm == 2:
            order = np.column_stack(
                [np.arange(len(lengths)), len(lengths) + np.arange(len(moved)).reshape(-1, size)]
            )
            norms = Rows(soc(1 + size), Affine.stack([lengths, moved])[order])
        else:
            bounds = lengths if self.norm == 1 else lengths[np.repeat(np.arange(len(lengths)), size)]
            norms = Rows(NONNEG, Affine.stack([bounds - moved, bounds + moved]))
        # The masses add up to 1 already, so the first sample's needs no row.
        expected = [Rows(NONNEG, self.radius / self._unit(frame) - lengths.sum())]
        expected += [Rows(ZERO, self.weights[1:] - columns[1:count])] if count > 1 else []
        cones = [(NONNEG, count), (ZERO, len(columns) - count)]
        moments = Affine(moments).padded(len(columns))
        return Layout(cones, moments, realise, pointwise=[norms], expected=expected, alone=alone)

    def _shared_moves(self, frame: Frame, values: Array) -> Iterator[StandardAtoms]:
        count = len(self.samples)
        masses, moves = values[:, :count], values[:, count : count + frame.rank]
        kept = np.where(masses > NOISE_FLOORS[0] * self.weights, masses, 0)
        # A piece with no mass may still take the budget: a vanishing share of one sample, moved very far.
        idle = np.flatnonzero(~kept.any(axis=1) & (np.linalg.norm(moves, axis=1) > MULTIPLIER_NOISE))
        kept[idle, np.argmax(masses[idle], axis=1)] = FAR_SHARE * np.minimum(
            1, np.linalg.norm(moves[idle], axis=1)
        )
        pieces, cells = np.nonzero(kept)
        yield self._placed(
            frame, StandardAtoms(moves[pieces] / kept.sum(axis=1)[pieces, None], kept[pieces, cells], cells)
        )

    def _own_moves(self, frame: Frame, values: Array) -> Iterator[StandardAtoms]:
        count = len(self.samples)
        masses = np.column_stack(
            [values[:, :count].ravel(), values[:, count : count * (1 + frame.rank)].reshape(-1, frame.rank)]
        )
        cells = np.tile(np.arange(count), len(values))
        # Judged against its sample's weight, a mass is noise or not whatever the number of samples.
        for moves in conditional_means(masses / self.weights[cells, None] / 10, cells):
            yield self._placed(frame, moves)

    def _placed(self, frame: Frame, moves: StandardAtoms) -> StandardAtoms:
        """Displacements from the samples as atoms, with each sample's mass and the budget made exact."""
        cells = np.asarray(moves.cells)
        masses = moves.probabilities * (self.weights / np.maximum(self._masses(moves), TINY))[cells]
        points = frame.to_standard(self.samples)[cells] + moves.points * self._strides(frame)
        return self.repair(frame, StandardAtoms(points, masses / masses.sum(), cells))

    def _masses(self, atoms: StandardAtoms) -> Array:
        return np.bincount(np.asarray(atoms.cells), atoms.probabilities, len(self.samples))

    def _cost(self, frame: Frame, atoms: StandardAtoms) -> float:
        moves = atoms.points @ frame.basis.T - (self.samples - frame.centre)[atoms.cells]
        return float(atoms.probabilities @ np.linalg.norm(moves, self.norm, axis=1))

    def violation(self, frame: Frame, atoms: StandardAtoms) -> float:
        """Judged by the coupling that the atoms' cells give, which costs no less than the best one."""
        if atoms.cells is None:
            return np.inf
        size = max(
            np.clip(0.1 * self._unit(frame), self.radius, 10 * self.radius),
            LEAST_BUDGET * self._steps(frame).max(),
        )
        overspent = (self._cost(frame, atoms) - self.radius) / size
        return max(overspent, float(np.abs(self._masses(atoms) - self.weights).sum()))

    def repair(self, frame: Frame, atoms: StandardAtoms) -> StandardAtoms:
        if atoms.cells is None or (cost := self._cost(frame, atoms)) <= self.radius:
            return atoms
        starts = frame.to_standard(self.samples)[atoms.cells]
        return atoms.moved(starts + (atoms.points - starts) * (self.radius / cost))
