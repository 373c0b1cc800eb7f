"""What the everyday models share."""

from __future__ import annotations

from abc import ABC, abstractmethod

import cvxpy as cp
import numpy as np

import dro

TAIL = 0.05


def cantelli(tail: float) -> float:
    """How many standard deviations above the mean the worst CVaR lies."""
    return float(np.sqrt(1 / tail - 1))


class Everyday(ABC):
    """A model of ``size`` rows, items or samples. Drawing its data is not timed."""

    full: int
    quick: int
    # What the expert would call.
    solver = "CLARABEL"
    # What `by_hand`'s value is multiplied by, where it was rescaled to help the solver.
    unit = 1.0

    def __init__(self, size: int, seed: int) -> None:
        self.size, self.rng = size, np.random.default_rng(seed)
        self.draw()

    @abstractmethod
    def draw(self) -> None: ...

    @abstractmethod
    def modelled(self) -> dro.Problem: ...

    @abstractmethod
    def by_hand(self) -> cp.Problem: ...

    def solve_modelled(self) -> tuple[float, float]:
        """The value, and the proven gap."""
        problem = self.modelled()
        return problem.solve(), problem.result.gap

    def solve_by_hand(self) -> float:
        return self.unit * self.by_hand().solve(solver=self.solver)

    def daily_returns(self, days: int, assets: int) -> np.ndarray:
        """Heavy-tailed, with one market factor."""
        shocks = self.rng.standard_t(4, (days, 1 + assets))
        return 0.0005 + 0.007 * shocks[:, :1] + 0.01 * shocks[:, 1:]

    def daily_demand(self, days: int, items: int) -> np.ndarray:
        shocks = self.rng.standard_normal((days, 1 + items))
        return np.clip(100 + 15 * shocks[:, :1] + 30 * shocks[:, 1:], 0, 200)
