"""A bound on the cost of moving the samples' mass."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from dro._typing import Array
from dro.facts.auxiliaries import Auxiliaries
from dro.facts.base import Fact, Hint, conic_in
from dro.facts.cells.base import CellFact, Layout
from dro.facts.cells.displacements import Displacements
from dro.facts.cells.masses import MassLimit, TransportLimit
from dro.facts.coordinates import Frame, StandardAtoms, by_cell, conditional_means
from dro.facts.supports.regions import Region
from dro.solving.affine import Affine, repeated
from dro.solving.cones import NONNEG, ZERO, Rows, psd, soc
from dro.solving.program import require_entries
from dro.tolerances import COINCIDENT, MULTIPLIER_NOISE, NOISE_FLOORS, TINY

# The probability of the atom that stands for a vanishing share of a sample, moved very far.
FAR_SHARE = 1e-10
# Overspending is judged against at least this share of the longest step, to stay above the cost's rounding.
LEAST_BUDGET = 1e-8


@dataclass(frozen=True, eq=False)
class Transport(CellFact):
    """``E |z - samples[i]|^order <= radius^order`` for some coupling with the samples (n, N).

    Cell i is sample i's mass. The order is 1, 2 or infinity, which bounds every move. Without ``keeps_weights`` the
    cells may have any masses, so that the fact says only where the outcomes lie.
    """

    samples: Array
    weights: Array
    radius: float
    norm: float
    order: float = 1.0
    keeps_weights: bool = True

    def hint(self) -> Hint:
        centre = self.weights @ self.samples
        return Hint(centre=centre, spread=np.sqrt(self.weights @ (self.samples - centre) ** 2) + self.radius)

    def on_points(self, points: Array) -> Sequence[MassLimit]:
        TransportLimit.require_size(len(points), len(self.samples))
        distances = cdist(points, self.samples, "minkowski", p=self.norm)
        if self.order == np.inf:
            return [TransportLimit((distances > (1 + COINCIDENT) * self.radius) * 1.0, self.weights, 0.0)]
        return [TransportLimit(distances**self.order, self.weights, self.radius**self.order)]

    def transport(self) -> Transport:
        return self

    def transport_order(self) -> float | None:
        return self.order if self.keeps_weights else None

    def narrowed(self, share: float) -> Transport:
        return replace(self, radius=(1 - share) * self.radius)

    def support(self) -> Sequence[Fact]:
        return (replace(self, keeps_weights=False),) if self.order == np.inf else ()

    def _unit(self, frame: Frame) -> float:
        """The unit of displacements: the radius; in order 1, the shortest standard step if that is more."""
        if self.order > 1:
            return self.radius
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
        if self.order > 1 and (self.norm == 2 or self.samples.shape[1] == 1):
            yield self._with_squares(frame, facts)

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
        layout = self._layout(
            frame, moments, columns, moved * (1 / self._unit(frame)), partial(self._own_moves, frame)
        )
        return replace(layout, auxiliaries=partial(self._auxiliaries, self._unit(frame), size))

    def _auxiliaries(self, unit: float, size: int) -> list[Auxiliaries]:
        """The last of `_by_sample`'s variables: the distances from each sample, and in order 2 their squares."""
        count, side = self.samples.shape
        entries = np.tile(
            np.eye(side, dtype=bool) if self.norm == 1 else np.ones(side, dtype=bool), (count, 1)
        )
        entries = np.vstack([entries, np.ones((count * (self.order == 2), side), dtype=bool)])
        rows = sp.eye_array(len(entries), size, k=size - len(entries), format="csr")
        return [Auxiliaries(rows, partial(self._distances, unit), entries)]

    def _distances(self, unit: float, outcomes: Array) -> Array:
        moves = np.abs(outcomes[:, None] - self.samples) / unit
        lengths = np.linalg.norm(moves, self.norm, axis=2)
        bounds = moves.reshape(len(outcomes), -1) if self.norm == 1 else lengths
        return np.hstack([bounds, lengths**2]) if self.order == 2 else bounds

    def _with_squares(self, frame: Frame, facts: Sequence[Fact]) -> Layout:
        """v packs the moment matrix of each sample's displacement, in which a squared length is linear.

        That is exact for quadratic losses, in order infinity by the S-lemma. With a support it is safe.
        """
        starts, strides, count = frame.to_standard(self.samples), self._strides(frame), len(self.samples)
        offsets, steps = (
            (frame.to_user(starts) - self.samples) / self.radius,
            frame.basis * strides / self.radius,
        )
        moved = Displacements(
            starts, strides, offsets * ~frame.holds(self.samples)[:, None], steps, Region.of(frame, facts)
        )
        cone = psd(moved.side)
        columns = Affine.columns(1 + np.arange(count * cone.size))
        masses, costs = columns[:: cone.size], columns.mapped(by_cell(moved.costs).T)
        pointwise, expected = [Rows(NONNEG, columns.mapped(moved.products))], self._weighted(masses)
        if self.order == 2:
            expected.append(Rows(NONNEG, 1 - costs.sum()))
        else:
            pointwise.append(Rows(NONNEG, masses - costs))

        def realise(values: Array) -> Iterator[StandardAtoms]:
            return (self._placed(frame, law) for law in moved.laws(values, self.weights, self.order > 2))

        exact = not any(
            fact.lift(frame).pointwise for fact in conic_in(facts) if fact.on_squares(frame) is None
        )
        pointwise = [rows for rows in pointwise if rows.count]
        return Layout(
            [(cone, count)], moved.moments, realise, moved.squares, pointwise, expected, exact=exact
        )

    @property
    def _lifted(self) -> int:
        """The variables that bound one displacement's length, and in order 2 its square."""
        return (self.samples.shape[1] if self.norm == 1 else 1) + (self.order == 2)

    def _weighted(self, masses: Affine) -> list[Rows]:
        """The masses add up to 1 already, so the first sample's needs no row."""
        return [Rows(ZERO, (self.weights - masses)[1:])] if len(masses) > 1 and self.keeps_weights else []

    def _layout(
        self,
        frame: Frame,
        moments: sp.csr_array,
        columns: Affine,
        moved: Affine,
        realise: partial,
        alone: bool = False,
    ) -> Layout:
        """A mass p that is displaced by d in all, of length t, costs t in order 1 and ``t^2 / p`` in order 2."""
        (count, size), lifted = self.samples.shape, columns[moments.shape[1] :]
        moves = len(moved) // size
        bounds, masses = lifted[: len(lifted) - moves * (self.order == 2)], columns[:count].folded(moves)
        lengths = bounds.mapped(np.ones(len(bounds) // moves), moves)
        if self.norm == 2:
            pointwise = [Rows(soc(1 + size), Affine.interleave([bounds, moved], moves))]
        else:
            bounds = bounds if self.norm == 1 else bounds[np.repeat(np.arange(moves), size)]
            pointwise = [Rows(NONNEG, Affine.stack([bounds - moved, bounds + moved]))]
        if self.order == 1:
            budget = [Rows(NONNEG, self.radius / self._unit(frame) - lengths.sum())]
        elif self.order == 2:
            costs = lifted[len(lifted) - moves :]
            pointwise.append(Rows(soc(3), Affine.interleave([costs + masses, costs - masses, lengths * 2])))
            budget = [Rows(NONNEG, 1 - costs.sum())]
        else:
            pointwise, budget = [*pointwise, Rows(NONNEG, masses - lengths)], []
        cones, expected = (
            [(NONNEG, count), (ZERO, len(columns) - count)],
            budget + self._weighted(columns[:count]),
        )
        moments = Affine(moments).padded(len(columns))
        return Layout(cones, moments, realise, pointwise=pointwise, expected=expected, alone=alone)

    def _shared_moves(self, frame: Frame, values: Array) -> Iterator[StandardAtoms]:
        count = len(self.samples)
        masses, moves = values[:, :count], values[:, count : count + frame.rank]
        kept = np.where(masses > NOISE_FLOORS[0] * self.weights, masses, 0)
        # A piece with no mass may still take the budget: a vanishing share of one sample, moved very far.
        is_moved = (np.linalg.norm(moves, axis=1) > MULTIPLIER_NOISE) & (self.order == 1)
        idle = np.flatnonzero(~kept.any(axis=1) & is_moved)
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
        # A sample whose weight is below the solver's accuracy cannot carry a displacement, so the heaviest does.
        is_resolved = self.weights > MULTIPLIER_NOISE / count
        cells = np.tile(np.where(is_resolved, np.arange(count), self.weights.argmax()), len(values))
        # Judged against its sample's weight, a mass is noise or not whatever the number of samples.
        for moves in conditional_means(masses / self.weights[cells, None] / 10, cells):
            yield self._placed(frame, moves)

    def _placed(self, frame: Frame, moves: StandardAtoms) -> StandardAtoms:
        """Displacements from the samples as atoms, with each sample's mass and the budget made exact."""
        cells, masses = np.asarray(moves.cells), moves.probabilities
        if self.keeps_weights:
            masses = masses * (self.weights / np.maximum(self._masses(moves), TINY))[cells]
        points = frame.to_standard(self.samples)[cells] + moves.points * self._strides(frame)
        return self.repair(frame, StandardAtoms(points, masses / masses.sum(), cells))

    def _masses(self, atoms: StandardAtoms) -> Array:
        return np.bincount(np.asarray(atoms.cells), atoms.probabilities, len(self.samples))

    def _lengths(self, frame: Frame, atoms: StandardAtoms) -> Array:
        moves = atoms.points @ frame.basis.T - (self.samples - frame.centre)[atoms.cells]
        return np.linalg.norm(moves, self.norm, axis=1)

    def _cost(self, frame: Frame, atoms: StandardAtoms) -> float:
        lengths = self._lengths(frame, atoms)
        if self.order == np.inf:
            return float(lengths.max())
        return float(atoms.probabilities @ lengths**self.order) ** (1 / self.order)

    def violation(self, frame: Frame, atoms: StandardAtoms) -> float:
        """Judged by the coupling that the atoms' cells give, which costs no less than the best one."""
        if atoms.cells is None:
            return np.inf
        size = max(
            np.clip(0.1 * self._unit(frame), self.radius, 10 * self.radius),
            LEAST_BUDGET * self._steps(frame).max(),
        )
        overspent = (self._cost(frame, atoms) - self.radius) / size
        return max(overspent, float(np.abs(self._masses(atoms) - self.weights).sum()) * self.keeps_weights)

    def repair(self, frame: Frame, atoms: StandardAtoms) -> StandardAtoms:
        if atoms.cells is None or (cost := self._cost(frame, atoms)) <= self.radius:
            return atoms
        starts = frame.to_standard(self.samples)[atoms.cells]
        costs = (
            np.maximum(self._lengths(frame, atoms), self.radius)[:, None] if self.order == np.inf else cost
        )
        return atoms.moved(starts + (atoms.points - starts) * (self.radius / costs))
