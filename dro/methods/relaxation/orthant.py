"""A bad distribution with the moments of intermittent demand, whose coordinates are mostly at their bounds.

If two of them never occur together, every member lies on the support's edges, where atoms that are pushed in from
outside never arrive. So here the faces are the coordinates, and each atom keeps to a group that can occur together.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import LinearOperator, cg

from dro._typing import Array
from dro.facts.coordinates import StandardAtoms
from dro.facts.supports.fitting import to_atoms
from dro.methods.relaxation.sign_form import SignForm
from dro.solving import clock
from dro.tolerances import FIT_ACCURACY

ATOMS_PER_FACE = 25
# Two faces of unit length never occur together if their expected product is below this.
NEVER = 1e-12
# A coordinate is intermittent if its squared mean is below this share of its mean square.
SELDOM = 0.25
# Faces whose matrix has a worse condition than this are no basis to compute in.
WORST_CONDITION = 1e5
# The penalty on the moments in each stage, and a stage's steps.
PENALTIES = (3, 3, 10, 10, 10, 30, 30, 100, 300, 1000)
DESCENT = {"maxiter": 100, "maxcor": 5, "ftol": 0, "gtol": 0}
NEWTON_STEPS = 20
# The penalty on the derivatives in the decisions, which need only be near their targets. A multiplier for them
# would swing whole groups of signs back and forth.
MATCHING = 5.0
# Atoms aim this far inside the other faces, so that they stay inside while their moments are made exact.
MARGIN = 1e-2


@dataclass(frozen=True, eq=False)
class Orthant:
    """The faces nearest to the mean as coordinates: ``x = basis @ [1, w] >= 0``, with ``x_0 = 1``.

    Every member has ``E x x' = basis @ basis.T``. The support's ``others`` are rows over x.
    """

    basis: Array
    others: Array

    @staticmethod
    def of(sign_form: SignForm) -> Orthant | None:
        """None unless the loss is a sum of hinges, those faces are a basis, and the moments are intermittent."""
        side, faces = sign_form.side, sign_form.faces / np.linalg.norm(sign_form.faces, axis=1, keepdims=True)
        nearest, others = np.split(faces[np.argsort(faces[:, 0])], [side - 1])
        basis = np.vstack([np.eye(1, side), nearest])
        if not sign_form.polynomial.is_linear or len(basis) < side or np.linalg.cond(basis) > WORST_CONDITION:
            return None
        orthant = Orthant(basis, others @ np.linalg.inv(basis))
        return orthant if np.median(nearest[:, 0] ** 2) < SELDOM or not orthant.products.all() else None

    @property
    def products(self) -> Array:
        products = self.basis @ self.basis.T
        return np.where(products > NEVER, products, 0)

    def bad_case(self, table: Array, matched: Array, rng: np.random.Generator) -> StandardAtoms | None:
        """A distribution of w with ``E w = 0`` and ``E w w' = I``, if one is found, and a large expected loss.

        Write atom k as the row ``c_k = sqrt(p_k) x_k >= 0``, so that the moments are ``C'C``. An augmented Lagrangian
        for those, with a penalty on ``E matched @ m``, maximises the expected loss locally. A stage holds each atom's
        signs m and group fixed. Then entries that fell to 0 leave their group to those that would gain most.
        """
        inverse, side, products = np.linalg.inv(self.basis), len(self.basis), self.products
        hinges = table @ inverse / (np.linalg.norm(table[1:, 1:], axis=1).mean() or 1.0)
        limits, prices = self.others - MARGIN * np.eye(1, side), np.zeros((side, side))
        rows = _first_rows(products, rng)
        free = _grown(rows > 0, products, rng.random(rows.shape))

        def errors() -> Array:
            return inverse @ (rows.T @ rows) @ inverse.T - np.eye(side)

        def lagrangian(pieces: Array, slopes: Array, penalty: float) -> tuple[float, Array]:
            first, heights = rows[:, 0], np.einsum("ij,ij->i", pieces, rows)
            pull, push = prices + penalty * errors(), penalty * np.maximum(-rows @ limits.T, 0)
            mismatch = first**2 @ slopes
            value = (np.sum(pull**2) + np.sum(push**2)) / (2 * penalty) + MATCHING * mismatch @ mismatch / 2
            gradient = rows @ (2 * inverse.T @ pull @ inverse) - push @ limits - first[:, None] * pieces
            gradient[:, 0] += 2 * MATCHING * first * (slopes @ mismatch) - heights
            return float(value - first @ heights), gradient

        def of_free(entries: Array, *stage: Any) -> tuple[float, Array]:
            rows[free] = entries
            value, gradient = lagrangian(*stage)
            return value, gradient[free]

        for penalty in PENALTIES:
            if clock.is_late():
                return None
            monomials = np.where(rows @ hinges.T > 0, 1.0, -1.0)
            monomials[:, 0] = 1
            stage = monomials @ hinges, monomials @ matched.T, penalty
            rows[free] = minimize(
                of_free, rows[free], stage, "L-BFGS-B", True, bounds=Bounds(0, np.inf), options=DESCENT
            ).x
            free = _grown(rows > 0, products, -lagrangian(*stage)[1])
            prices += penalty * errors()
        exact = _with_moments(rows, products)
        return None if exact is None or (exact @ self.others.T < 0).any() else to_atoms(exact @ inverse.T)


def _first_rows(products: Array, rng: np.random.Generator) -> Array:
    """Atoms in which each coordinate is 0 or high, about as often as its own two moments say: some busy, some quiet."""
    side = len(products)
    seeds = np.tile(np.eye(side, dtype=bool), (ATOMS_PER_FACE, 1))
    groups = _grown(seeds, products, rng.random(seeds.shape))
    chances = products[0] ** 2 / np.diag(products) * rng.exponential(size=(len(seeds), 1))
    rows = (seeds | (groups & (rng.random(seeds.shape) < chances))) * rng.uniform(0.5, 1, seeds.shape)
    rows[:, 0] = 1
    return rows / np.linalg.norm(rows, axis=0)


def _grown(groups: Array, products: Array, gains: Array) -> Array:
    """Each row's group of coordinates, with more added in the order of their ``gains`` while all can occur together."""
    groups = groups | (np.arange(len(products)) == 0)
    able = ~groups & (groups @ (products == 0).astype(float) == 0)
    while len(growing := np.flatnonzero(able.any(axis=1))):
        joined = np.where(able[growing], gains[growing], -np.inf).argmax(axis=1)
        groups[growing, joined] = True
        able[growing] &= (products[joined] > 0) & ~groups[growing]
    return groups


def _with_moments(rows: Array, moments: Array) -> Array | None:
    """Nearby rows ``C >= 0`` with ``C'C = moments``, by Newton's method; None if it does not converge."""
    for _ in range(NEWTON_STEPS):
        residual = moments - rows.T @ rows
        if (error := np.abs(residual).max()) < FIT_ACCURACY:
            return rows
        if error > 1 or clock.is_late():
            break
        rows = rows * np.maximum(1 + rows @ _multipliers(rows, residual), 0.1)
    return None


def _multipliers(rows: Array, residual: Array) -> Array:
    """The symmetric Y for which the step ``C * (C @ Y)`` adds ``residual`` to ``C'C``. An entry of 0 stays so."""

    def change(flat: Array) -> Array:
        half = rows.T @ (rows * (rows @ flat.reshape(residual.shape)))
        return (half + half.T).ravel()

    squares = rows.T @ rows**2
    diagonal = (squares + squares.T).ravel()
    scaling = sp.diags_array(np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0))
    solved = cg(LinearOperator(scaling.shape, change), residual.ravel(), rtol=1e-3, maxiter=300, M=scaling)[0]
    return solved.reshape(residual.shape)
