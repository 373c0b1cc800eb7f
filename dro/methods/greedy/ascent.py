"""Move a worst case uphill within the set itself, by gradient steps on its atoms and their probabilities.

A superset's worst case escapes between the cuts, and takes many rounds to pin down. The ascent ends near the set's
own worst case, and its prices name the cuts that bind there. It only proposes: its cuts are valid like any others,
and its law is no member until that is proven.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

from dro._typing import Array
from dro.compiling.scaled import Scaled
from dro.facts.coordinates import StandardAtoms
from dro.facts.families.base import Family
from dro.facts.families.penalties import Penalty
from dro.solving import clock
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, ZERO
from dro.solving.program import Solution

# The least root of a piece's probability. A piece with none could never gain any.
LEAST_ROOT = 1e-3
# The share of the first law that is spread over all the pieces.
SPREAD = 0.1
# The stiffness of the penalties on the families and on the support, for slopes of order 1.
STIFFNESS, FACE_STIFFNESS = 4.0, 40.0
# The length of a step in the decisions.
STRIDE = 3.0
# The cost of moving in one descent. Without it, atoms run off between the constraints that are held so far.
INERTIA = 3.0
# A descent is short, since the prices and the constraints change after it.
DESCENT = {"maxfun": 30, "maxcor": 8, "ftol": 1e-13, "gtol": 1e-9}
FIT = DESCENT | {"maxfun": 200}
# A singular value of the slopes is rounding below this share of the largest.
NO_DIRECTION = 1e-6


@dataclass(frozen=True)
class Surroundings:
    """The rest of the model as one term sees it, to first order about a round's decision ``point``.

    The term's expectation E enters the Lagrangian ``E(x) - multipliers @ rows @ x - gradient @ x``, which is
    stationary at the round's worst case. ``rows`` are the model's linear constraints, whose multipliers may
    change, down to ``floors``. Those of its other constraints and terms are fixed, as part of ``gradient``.
    """

    point: Array
    rows: sp.csr_array
    floors: Array
    gradient: Array

    @staticmethod
    def of(scaled: Scaled, solution: Solution, weight: float, slopes: Array) -> Surroundings:
        """``weight`` is the term's multiplier, and ``slopes`` the gradient of E under the round's worst case."""
        linear = {key: rows for key, rows in enumerate(scaled.rows) if rows.cone in (ZERO, NONNEG)}
        matrix = Affine.stack([Affine.of(0.0), *(rows.affine for rows in linear.values())]).padded(
            len(slopes)
        )
        multipliers = np.concatenate([[0], *map(solution.multipliers, linear)]) / weight
        floors = [
            np.full(len(rows.affine), 0 if rows.cone == NONNEG else -np.inf) for rows in linear.values()
        ]
        point, gradient = solution.point[: len(slopes)], slopes - multipliers @ matrix
        return Surroundings(point, matrix, np.concatenate([[0], *floors]), gradient)


class Ascent:
    """One term's law, with an atom for each of its K pieces, and the prices of its constraints. Both outlast a round.

    The variables are the roots s of the probabilities, the rows ``v_k = s_k u_k``, in which a covariance is ``v' v``,
    and the multipliers of the `Surroundings`. The decisions answer each law by a proximal step. So the ascent tends
    to a saddle point, whose law is the worst for the best decision, and lets no other decision do better.

    ``pieces`` takes the decisions to each piece's coefficients on ``[1, u]``, and ``faces @ [1, u] >= 0`` is the
    support. The first law has about the ``probabilities``, and the whitened slopes at ``point`` for its atoms.
    """

    def __init__(
        self,
        pieces: sp.csr_array,
        faces: Array,
        penalties: Mapping[Family, Penalty],
        probabilities: Array,
        point: Array,
    ) -> None:
        self.penalties, self._faces, self._count = penalties, faces, len(probabilities)
        self._face_prices = np.zeros((self._count, len(faces)))
        shares = np.maximum(probabilities, 0)
        shares = (1 - SPREAD) * shares / shares.sum() + SPREAD / self._count
        slopes, roots = (pieces @ point).reshape(self._count, -1)[:, 1:], np.sqrt(shares)[:, None]
        left, sizes, right = np.linalg.svd(roots * (slopes - shares @ slopes), full_matrices=False)
        kept = sizes > NO_DIRECTION * sizes[0]
        self.law = StandardAtoms(left[:, kept] @ right[kept] / roots, shares)
        # The loss is measured in its typical slope, and s is kept as long as v, so that one step suits both.
        self._unit, self._length = float(sizes.mean()) or 1.0, np.sqrt(max(kept.sum(), 1))
        self._pieces, self._transposed = pieces / self._unit, (pieces.T / self._unit).tocsr()

    def climb(self, around: Surroundings, descents: int, rng: np.random.Generator) -> dict[Family, float]:
        """Move the law. Returns the largest load that was found on each family."""
        point, multipliers = around.point, self._fitted_multipliers(around)
        least = np.full(self._count, LEAST_ROOT * self._length)
        bounds = Bounds(np.concatenate([least, np.full(self.law.points.size, -np.inf), around.floors]))
        for _ in range(descents):
            clock.check()
            self._extend(rng)
            roots = np.sqrt(self.law.probabilities)
            start = np.concatenate(
                [self._length * roots, (roots[:, None] * self.law.points).ravel(), multipliers]
            )
            arguments = start, point, around
            end = minimize(self.cost, start, arguments, "L-BFGS-B", True, bounds=bounds, options=DESCENT).x
            lifted, _, multipliers = self._unpacked(end)
            self.law = StandardAtoms(lifted[:, 1:] / lifted[:, :1], lifted[:, 0] ** 2)
            point = point - STRIDE * self._imbalance(lifted, multipliers, around)
            self._face_prices = self._next_face_prices(lifted)
            for penalty, points in self._in_own_coordinates(self.law.homogeneous):
                penalty.reprice(points, self.law.probabilities, STIFFNESS)
        return dict(zip(self.penalties, self._extend(rng), strict=True))

    def _fitted_multipliers(self, around: Surroundings) -> Array:
        """The best for the law as it is. The round's own suit a worst case that may lie far outside the set."""
        lifted, slacks = (
            np.sqrt(self.law.probabilities)[:, None] * self.law.homogeneous,
            around.rows @ around.point,
        )

        def cost(multipliers: Array) -> tuple[float, Array]:
            imbalance = self._imbalance(lifted, multipliers, around)
            value = multipliers @ slacks + STRIDE * imbalance @ imbalance / 2
            return value, slacks - STRIDE * (around.rows @ imbalance)

        first = np.zeros(len(slacks))
        return minimize(cost, first, jac=True, method="L-BFGS-B", bounds=Bounds(around.floors), options=FIT).x

    def _extend(self, rng: np.random.Generator) -> list[float]:
        pairs = self._in_own_coordinates(self.law.homogeneous)
        return [penalty.extend(points, self.law.probabilities, rng) for penalty, points in pairs]

    def _in_own_coordinates(self, homogeneous: Array) -> Iterator[tuple[Penalty, Array]]:
        return ((penalty, homogeneous @ penalty.rows.T) for penalty in self.penalties.values())

    def _unpacked(self, variables: Array) -> tuple[Array, Array, Array]:
        """The rows ``[s, v]`` with s at length 1 and v orthogonal to it, for the mean 0; v as given; the rest."""
        roots, raw, multipliers = np.split(variables, [self._count, self._pieces.shape[0]])
        roots, raw = roots / np.linalg.norm(roots), raw.reshape(self._count, -1)
        return np.column_stack([roots, raw - np.outer(roots, roots @ raw)]), raw, multipliers

    def _imbalance(self, lifted: Array, multipliers: Array, around: Surroundings) -> Array:
        """The Lagrangian's gradient in the decisions."""
        gradient = self._transposed @ (lifted[:, :1] * lifted).ravel() - around.gradient / self._unit
        gradient -= multipliers @ around.rows
        gradient[0] = 0
        return gradient

    def _next_face_prices(self, lifted: Array) -> Array:
        return np.maximum(self._face_prices - FACE_STIFFNESS * lifted @ self._faces.T, 0)

    def cost(self, variables: Array, start: Array, point: Array, around: Surroundings) -> tuple[float, Array]:
        """The penalties less the Lagrangian after the decisions' step from ``point``, and the gradient of that."""
        lifted, raw, multipliers = self._unpacked(variables)
        roots, imbalance = lifted[:, 0], self._imbalance(lifted, multipliers, around)
        moved, homogeneous = point - STRIDE * imbalance, lifted / lifted[:, :1]
        table, slacks = (self._pieces @ moved).reshape(lifted.shape), around.rows @ moved
        losses, face_prices = np.sum(table * lifted, axis=1), self._next_face_prices(lifted)
        value = multipliers @ slacks + around.gradient[1:] @ moved[1:] / self._unit - roots @ losses
        value += np.sum(face_prices**2) / (2 * FACE_STIFFNESS) - STRIDE * imbalance @ imbalance / 2

        by_lifted = -roots[:, None] * table - face_prices @ self._faces
        by_roots, by_rows = by_lifted[:, 0] - losses, by_lifted[:, 1:]
        for penalty, points in self._in_own_coordinates(homogeneous):
            more, by_points, by_probabilities = penalty.evaluate(points, roots**2, STIFFNESS)
            by_points = by_points @ penalty.rows[:, 1:] / roots[:, None]
            value, by_rows = value + more, by_rows + by_points
            by_roots += 2 * roots * by_probabilities - np.sum(by_points * homogeneous[:, 1:], axis=1)

        # Back through the two projections of `_unpacked`.
        by_roots -= by_rows @ (roots @ raw) + raw @ (roots @ by_rows)
        by_roots = (by_roots - roots * (roots @ by_roots)) / np.linalg.norm(variables[: self._count])
        by_raw, step = by_rows - np.outer(roots, roots @ by_rows), variables - start
        step[self._pieces.shape[0] :] = 0  # the multipliers move freely
        gradient = np.concatenate([by_roots, by_raw.ravel(), slacks]) + INERTIA * step
        return float(value + INERTIA * step @ step / 2), gradient
