"""The long-only portfolio of least worst-case CVaR."""

from __future__ import annotations

from abc import abstractmethod

import cvxpy as cp
import numpy as np

import dro
from benchmarks.everyday.base import TAIL, Everyday, cantelli


class Portfolio(Everyday):
    returns: np.ndarray

    @abstractmethod
    def ambiguity(self) -> dro.AmbiguitySet: ...

    @abstractmethod
    def risk(self, holdings: cp.Variable) -> cp.Expression: ...

    def modelled(self) -> dro.Problem:
        holdings = cp.Variable(self.returns.shape[1], nonneg=True)
        gain = dro.RandomVariable(self.ambiguity()) @ holdings
        return dro.Problem(cp.Minimize(dro.sup_cvar(-gain, TAIL)), [cp.sum(holdings) == 1])

    def by_hand(self) -> cp.Problem:
        holdings = cp.Variable(self.returns.shape[1], nonneg=True)
        return cp.Problem(cp.Minimize(self.risk(holdings)), [cp.sum(holdings) == 1])


class CovarianceCVaR(Portfolio):
    """The size is the assets."""

    full, quick = 500, 8

    def draw(self) -> None:
        self.returns = self.daily_returns(2 * self.size, self.size)

    def ambiguity(self) -> dro.AmbiguitySet:
        return dro.MeanCovariance.from_samples(self.returns)

    def risk(self, holdings: cp.Variable) -> cp.Expression:
        factor = np.linalg.cholesky(np.cov(self.returns, rowvar=False, ddof=0))
        return cantelli(TAIL) * cp.norm2(holdings @ factor) - holdings @ self.returns.mean(axis=0)


class WassersteinCVaR(Portfolio):
    """The size is the days, of 100 assets."""

    full, quick, radius = 2500, 60, 0.001

    def draw(self) -> None:
        self.returns = self.daily_returns(self.size, 100)

    def ambiguity(self) -> dro.AmbiguitySet:
        return dro.Wasserstein(self.returns, self.radius)

    def risk(self, holdings: cp.Variable) -> cp.Expression:
        var = cp.Variable()
        beyond = cp.mean(cp.pos(-(self.returns @ holdings) - var))
        return var + beyond / TAIL + self.radius / TAIL * cp.norm2(holdings)


class ChiSquareCVaR(Portfolio):
    """The size is the days, of 20 assets."""

    full, quick, radius, unit = 20_000, 200, 0.01, 0.01

    def draw(self) -> None:
        self.returns = self.daily_returns(self.size, 20)

    def ambiguity(self) -> dro.AmbiguitySet:
        return dro.ChiSquare(self.returns, self.radius)

    def risk(self, holdings: cp.Variable) -> cp.Expression:
        var, shift = cp.Variable(), cp.Variable()
        beyond = cp.pos(-(self.returns / self.unit @ holdings) - var)
        root_mean_square = cp.norm2(cp.pos(beyond - shift)) / np.sqrt(self.size)
        return var + (shift + np.sqrt(1 + self.radius) * root_mean_square) / TAIL
