"""Wasserstein mean-CVaR against skfolio and RSOME, and how the model grows with the samples.

The peers' rows use the last days of the 20 stocks that skfolio ships, the 1-norm and returns of at least -100%, which
is skfolio's model. In the binding rows no return may fall below its stock's worst day. The size is the number of days.
The growth rows use simulated returns, so they need no peer; their proven gap is their check.
"""

from __future__ import annotations

import time
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd

import dro
from benchmarks.case import Case, Config, Measurement, Target, measure
from benchmarks.summaries import by_method, cell, own_share

RADIUS, TAIL = 0.02, 0.05
GROWTH = (500, 5000)


def returns_of(days: int, simulated: bool) -> np.ndarray:
    if simulated:
        return 0.001 + 0.015 * np.random.default_rng(0).standard_t(5, (days, 20))
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change().to_numpy()[-days:]


def floors(returns: np.ndarray, binding: bool) -> np.ndarray:
    return returns.min(axis=0) if binding else np.full(returns.shape[1], -1.0)


def ours(days: int, binding: bool = False, simulated: bool = False) -> Measurement:
    returns = returns_of(days, simulated)

    def build() -> dro.Problem:
        z = dro.RandomVariable(dro.Wasserstein(returns, RADIUS, norm=1) & dro.Box(floors(returns, binding)))
        weights, threshold = cp.Variable(returns.shape[1], nonneg=True), cp.Variable()
        loss = -z @ weights  # the mean and the CVaR share one worst case, so they are one term
        cost = dro.sup_expectation(loss + threshold + cp.pos(loss - threshold) / TAIL)
        return dro.Problem(cp.Minimize(cost), [cp.sum(weights) == 1])

    return measure(build)


def with_skfolio(days: int) -> Measurement:
    from skfolio.optimization import DistributionallyRobustCVaR

    returns, start = returns_of(days, False), time.perf_counter()
    model = DistributionallyRobustCVaR(risk_aversion=1, cvar_beta=1 - TAIL, wasserstein_ball_radius=RADIUS)
    model.fit(returns)
    return Measurement(model.problem_values_["objective"], 0, time.perf_counter() - start)


def with_rsome(days: int, binding: bool = False) -> Measurement:
    import rsome
    from rsome import dro as modelling

    returns, start = returns_of(days, False), time.perf_counter()
    model = modelling.Model(days)
    z, distance = model.rvar(returns.shape[1]), model.rvar()
    ball = model.ambiguity()
    for day in range(days):
        ball[day].suppset(rsome.norm(z - returns[day], 1) <= distance, z >= floors(returns, binding))
    ball.exptset(rsome.E(distance) <= RADIUS)
    ball.probset(model.p == 1 / days)
    weights, threshold = model.dvar(returns.shape[1]), model.dvar()
    loss = -z @ weights
    model.minsup(
        rsome.E(rsome.maxof(loss + threshold, loss + threshold + (loss - threshold) * (1 / TAIL))), ball
    )
    model.st(weights >= 0, weights.sum() == 1)
    built = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*ignor.*")  # it would drop a cone and return a number
        model.solve(display=False)
    return Measurement(model.get(), built - start, time.perf_counter() - built)


def cases(config: Config) -> list[Case]:
    found = []
    for days in () if config.quick else config.pick_sizes([500], []):
        free, bound = f"{days} days", f"{days} days, support binds"
        found += [
            Case(free, "dro", ours, {"days": days}, "skfolio", needs="skfolio"),
            Case(free, "skfolio", with_skfolio, {"days": days}, "RSOME", needs="skfolio"),
            Case(free, "RSOME", with_rsome, {"days": days}, "skfolio", needs="rsome"),
            Case(bound, "dro", ours, {"days": days, "binding": True}, "RSOME", needs="skfolio"),
            Case(bound, "RSOME", with_rsome, {"days": days, "binding": True}, "dro", needs="rsome"),
        ]
    for days in config.pick_sizes(GROWTH, [40]):
        found.append(Case(f"{days} simulated", "dro", ours, {"days": days, "simulated": True}))
    return found


def targets(rows: pd.DataFrame) -> list[Target]:
    own = rows["seconds"] - rows["solver_seconds"]
    rows = rows.assign(own=own, added=rows["memory_mb"] - rows["resting_mb"])
    seconds, (few, many) = by_method(rows), (f"{days} simulated" for days in GROWTH)

    def speedup(instance: str, peer: str) -> float:
        return cell(seconds, instance, peer) / cell(seconds, instance, "dro")

    def growth(column: str) -> float:
        return cell(by_method(rows, column), many, "dro") / cell(by_method(rows, column), few, "dro")

    return [
        Target("500 days: times as fast as skfolio", speedup("500 days", "skfolio"), at_least=20),
        Target("500 days: times as fast as RSOME", speedup("500 days", "RSOME"), at_least=5),
        Target("The support binds: times as fast as RSOME", speedup("500 days, support binds", "RSOME")),
        Target("Largest proven gap", by_method(rows, "gap")["dro"].max(), at_most=1e-6),
        Target("Ten times the samples: growth of the time outside the solver", growth("own"), at_most=10),
        Target("Ten times the samples: growth of the memory added", growth("added"), at_most=10),
        own_share(rows),
    ]
