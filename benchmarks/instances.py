"""The instances of Chen, Sim and Xu.

Their paper is "Distributionally Robust Optimization with Infinitely Constrained Ambiguity Sets".
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dro

LIMIT = 50.0


@dataclass(frozen=True)
class RandomInstance:
    """Section 4: the loss is ``max_k (S[k]' x + T[k]) z + s[k] x + t[k]``, with z in a box of half-width 50."""

    S: np.ndarray
    T: np.ndarray
    s: np.ndarray
    t: np.ndarray
    std: np.ndarray
    fourth_moment: np.ndarray

    @staticmethod
    def draw(size: tuple[int, int, int], seed: int) -> RandomInstance:
        """``size`` is (pieces K, decisions M, dimension N)."""
        pieces, decisions, dimension = size
        rng = np.random.default_rng(seed)
        shapes = (pieces, decisions, dimension), (pieces, dimension), (pieces, decisions), pieces
        S, T, s, t = (rng.standard_normal(shape) for shape in shapes)
        std = rng.uniform(0, LIMIT, dimension)
        return RandomInstance(S, T, s, t, std, (rng.uniform(1, 2, dimension) * std) ** 4)

    def covariance_set(self) -> dro.AmbiguitySet:
        return dro.CovarianceBound(np.zeros(len(self.std)), np.diag(self.std**2))

    def cost(
        self, x: cp.Expression, moments: dro.AmbiguitySet | None = None, box: bool = True
    ) -> cp.Expression:
        """The worst-case expected loss, by default over the covariance set."""
        moments = self.covariance_set() if moments is None else moments
        z = dro.RandomVariable(moments & dro.Box(-LIMIT, LIMIT) if box else moments)
        slopes = (
            cp.reshape(self.S.transpose(0, 2, 1).reshape(-1, x.size) @ x, self.T.shape, order="C") + self.T
        )
        return dro.sup_expectation(cp.max(slopes @ z + self.s @ x + self.t))

    def problem(self, moments: dro.AmbiguitySet | None = None, box: bool = True) -> dro.Problem:
        """Decisions on the simplex."""
        x = cp.Variable(self.s.shape[1], nonneg=True)
        return dro.Problem(cp.Minimize(self.cost(x, moments, box)), [cp.sum(x) == 1])

    def integer_problem(self, spend_all: bool = True) -> dro.Problem:
        """Appendix B: M whole units to share out. With ``spend_all=False``, at most M."""
        budget = self.s.shape[1]
        x = cp.Variable(budget, integer=True)
        total = cp.sum(x) == budget if spend_all else cp.sum(x) <= budget
        return dro.Problem(cp.Minimize(self.cost(x)), [x >= 0, total])


def portfolio(moments: dro.AmbiguitySet, tail: float) -> dro.Problem:
    """Table 4: the least worst-case CVaR of 50 assets, whose standardised returns lie in ``moments`` and [-1, 1]."""
    assets = np.arange(1, 51)
    z = dro.RandomVariable(moments & dro.Box(-1, 1))
    # The paper prints N sqrt(2n) / 1000 for the volatilities, but its table follows from these.
    returns = assets / 250 + cp.multiply(np.sqrt(2 * assets * 50 * 51) / 1000, z)
    weights = cp.Variable(50, nonneg=True)
    return dro.Problem(cp.Minimize(dro.sup_cvar(-returns @ weights, tail)), [cp.sum(weights) == 1])
