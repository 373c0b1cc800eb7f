"""A controller that is solved again from each new state."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

import dro
from benchmarks.everyday.base import Everyday, cantelli

# A cart: its state is a position and a speed, and the control a force.
DRIFT, PUSH, NOISE = np.array([[1, 0.2], [0, 0.95]]), np.array([0.02, 0.2]), np.diag([0.001, 0.002])
SPEED_LIMIT, RISK, SOLVES = 1, 0.1, 20


class Controller(Everyday):
    """The size is the horizon. The value is the sum over the solves, and the time includes the first."""

    full, quick = 12, 2

    def draw(self) -> None:
        self.starts = np.column_stack([self.rng.uniform(-2, -1, SOLVES), self.rng.uniform(-0.1, 0.1, SOLVES)])
        self.start, self.force = cp.Parameter(2), cp.Variable(self.size)

    def modelled(self) -> dro.Problem:
        shocks = dro.RandomVariable(
            dro.MeanCovariance(np.zeros(2 * self.size), np.kron(np.eye(self.size), NOISE))
        )
        states = [self.start]
        for step in range(self.size):
            states.append(DRIFT @ states[-1] + PUSH * self.force[step] + shocks[2 * step : 2 * step + 2])
        speeds = [sign * state[1] for state in states[1:] for sign in (1, -1)]
        rows = [dro.chance_constraint(speed <= SPEED_LIMIT, RISK) for speed in speeds]
        error = dro.sup_expectation(sum(cp.sum_squares(state) for state in states[1:]))
        return dro.Problem(
            cp.Minimize(error + 0.1 * cp.sum_squares(self.force)), [cp.abs(self.force) <= 2, *rows]
        )

    def by_hand(self) -> cp.Problem:
        mean, cov, error, rows = self.start, np.zeros((2, 2)), 0, []
        for step in range(self.size):
            mean, cov = DRIFT @ mean + PUSH * self.force[step], DRIFT @ cov @ DRIFT.T + NOISE
            error += cp.sum_squares(mean) + np.trace(cov)
            rows.append(cp.abs(mean[1]) <= SPEED_LIMIT - cantelli(RISK) * np.sqrt(cov[1, 1]))
        return cp.Problem(
            cp.Minimize(error + 0.1 * cp.sum_squares(self.force)), [cp.abs(self.force) <= 2, *rows]
        )

    def _from_each_start(self, solve: Callable[[], tuple[float, float]]) -> tuple[float, float]:
        answers = []
        for state in self.starts:
            self.start.value = state
            answers.append(solve())
        return sum(value for value, _ in answers), max(gap for _, gap in answers)

    def solve_modelled(self) -> tuple[float, float]:
        problem = self.modelled()
        return self._from_each_start(lambda: (problem.solve(), problem.result.gap))

    def solve_by_hand(self) -> float:
        problem = self.by_hand()
        return self._from_each_start(lambda: (problem.solve(solver=self.solver), 0))[0]
