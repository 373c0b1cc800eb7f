"""One square in a ball of order 2: the root mean square of the samples, plus the radius times the slope's dual norm.

Blanchet, Kang and Murthy, "Robust Wasserstein Profile Inference and Applications to Machine Learning", show that
this makes least squares the square-root lasso or ridge regression.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.duality.counterpart import Counterpart
from dro.duality.dual import Dual
from dro.duality.smooth import Smooth
from dro.facts.coordinates import StandardAtoms
from dro.losses import Loss
from dro.losses.softness import Curve
from dro.reductions.base import Reduction, Structure
from dro.reductions.dual_norms import above_norms, steepest_move, steps_of
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, soc
from dro.solving.program import Program
from dro.tolerances import COINCIDENT


def rule(structure: Structure) -> Iterator[Counterpart]:
    standardized, payoff, ball = structure.set, structure.payoff, structure.set.transport
    if not (ball and ball.order == 2 and len(standardized.facts) == 1) or ball.has_flips:
        return
    if not (isinstance(payoff, Smooth) and payoff.convex and _is_one_square(payoff.loss)):
        return
    loss, side = payoff.loss, 1 + payoff.loss.dimension
    assert loss.softness is not None
    # The rows are the error and its negative, the floor and the absolute error, and the loss.
    rows, (inner, outer) = Affine(loss.coefficients), loss.links.data
    error = (rows[:side] - rows[side : 2 * side]) * (inner / 2 * np.sqrt(outer / loss.softness.widths[1]))
    samples = StandardAtoms(
        standardized.frame.to_standard(ball.samples), ball.weights, np.arange(len(ball.weights))
    )
    base = rows[[4 * side]] + rows[[2 * side]] * outer
    yield RootMeanSquare(samples, steps_of(standardized, ball), ball.norm, base, error)


def _is_one_square(loss: Loss) -> bool:
    """Whether its only random part squares the maximum of a row and its negative."""
    if (
        loss.softness is None
        or loss.softness.is_square.tolist() != [False, True]
        or loss.curves[0] != Curve.KINK
    ):
        return False
    if len(loss.owner) != 5 or not loss.is_chain or loss.links.nnz != 2:
        return False
    # The argument of the square is (row 0 - row 1) / 2 in absolute value, plus this.
    weights = np.array([[loss.links.data[0] / 2] * 2 + [-1, 1, 0]])
    rows = Affine(loss.coefficients)
    turn = sp.kron(weights, sp.eye_array(1 + loss.dimension), format="csr")
    rest, sizes = rows.mapped(turn).matrix, abs(rows).mapped(abs(turn)).matrix
    return not (abs(rest) > COINCIDENT * sizes).nnz


@dataclass(frozen=True, eq=False)
class RootMeanSquare(Reduction):
    """``sup E base + (error' [1, u])^2``. By Minkowski's inequality, a sample moves in proportion to its error."""

    samples: StandardAtoms
    steps: Array
    norm: float
    base: Affine
    error: Affine

    def add(self, program: Program, epigraph: Affine) -> Dual:
        triangle = np.linalg.qr(
            np.sqrt(self.samples.probabilities)[:, None] * self.samples.homogeneous, mode="r"
        )
        root, length, square = program.variable(), program.variable(), program.variable()
        program.constrain(soc(1 + len(triangle)), Affine.stack([root, self.error.mapped(triangle)]))
        unit = float(np.linalg.norm(self.steps, axis=1).max())
        above_norms(program, length, self.error[1:].mapped(self.steps / unit), self.norm)
        program.constrain(soc(3), Affine.stack([square + 1, square - 1, (root + length * unit) * 2]))
        key = program.constrain(NONNEG, epigraph - self.base - square)
        return Dual(key, lambda solution, _: [self.worst_case(solution.point)[1]])

    def worst_case(self, point: Array) -> tuple[float, StandardAtoms]:
        error, samples = self.error.value(point), self.samples
        errors, move = (
            samples.homogeneous @ error,
            steepest_move(self.steps @ error[1:], self.norm) @ self.steps,
        )
        root = np.sqrt(samples.probabilities @ errors**2)
        shares = errors / root if root else np.ones(len(errors))
        value = self.base.value(point)[0] + (root + move @ error[1:]) ** 2
        return float(value), samples.moved(samples.points + np.outer(shares, move))
