"""Exact joint chance constraints around samples, against the mixed-integer program written by hand.

Sizes are samples x items. The stock must cover every item's demand with a probability of 90%, under the samples' own
distribution or throughout a Wasserstein ball. The program by hand is that of Chen, Kuhn and Wiesemann, "Data-Driven
Chance Constrained Programs over Wasserstein Balls", with quantiles as big-Ms, on HiGHS. Both stop after `SECONDS`, so
where the program by hand is not solved by then, its decision is only compared through the two gaps.
"""

from __future__ import annotations

import time
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd

import dro
from benchmarks.case import Case, Config, Measurement, Target, measure
from benchmarks.summaries import by_method

TAIL, SECONDS, RADII = 0.1, 60, (0, 0.1, 1)
# From this many samples on, the goal is a gap and not a time.
MANY_SAMPLES = 1000


def draw(size: tuple[int, int], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit costs, and lognormal demands with a common factor."""
    rng, (days, items) = np.random.default_rng(seed), size
    costs = rng.uniform(1, 2, items).round(2)
    logarithms = 0.2 * rng.normal(size=(days, 1)) + 0.25 * rng.normal(size=size)
    return costs, np.round(100 * np.exp(logarithms), 1)


def ours(size: tuple[int, int], seed: int, radius: float) -> Measurement:
    costs, demand = draw(size, seed)

    def build() -> dro.Problem:
        z, stock = dro.RandomVariable(dro.Wasserstein(demand, radius)), cp.Variable(len(costs))
        return dro.Problem(cp.Minimize(costs @ stock), [dro.chance_constraint(z <= stock, TAIL)])

    return measure(build, time_limit=SECONDS)


def by_hand(size: tuple[int, int], seed: int, radius: float) -> Measurement:
    (costs, demand), days, start = draw(size, seed), size[0], time.perf_counter()
    allowed = round(TAIL * days)
    quantiles = np.sort(demand, axis=0)[-allowed - 1]
    stock, short, margins = cp.Variable(len(costs)), cp.Variable(days, boolean=True), np.zeros(days)
    rows = [stock >= quantiles, cp.sum(short) <= allowed]
    if radius:
        reach, shortfalls = cp.Variable(nonneg=True), cp.Variable(days, nonneg=True)
        margins, longest = reach - shortfalls, np.ptp(demand) + radius * days / TAIL
        rows += [TAIL * reach - cp.mean(shortfalls) >= radius, margins <= longest * (1 - short)]
    for own, level, quantile in zip(demand.T, stock, quantiles, strict=True):
        rows.append(level + cp.multiply(np.maximum(own - quantile, 0), short) >= own + margins)
    problem, built = cp.Problem(cp.Minimize(costs @ stock), rows), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # CVXPY warns at the time limit
        value = problem.solve(solver="HIGHS", mip_rel_gap=1e-7, time_limit=SECONDS)
    gap = problem.solver_stats.extra_stats.mip_gap
    return Measurement(value, built - start, time.perf_counter() - built, gap=gap)


def cases(config: Config) -> list[Case]:
    found = []
    for size in config.pick_sizes([(100, 5), (200, 10), (1000, 10)], [(20, 2)]):
        for seed in config.pick_seeds(1):
            for radius in RADII:
                name, where = (
                    f"{size}, seed {seed}, radius {radius}",
                    {"size": size, "seed": seed, "radius": radius},
                )
                is_solved = not radius or size[0] <= 100
                found.append(Case(name, "by hand", by_hand, where))
                found.append(Case(name, "auto", ours, where, "by hand" if is_solved else None))
    return found


def targets(rows: pd.DataFrame) -> list[Target]:
    seconds, gaps = by_method(rows), by_method(rows, "gap")
    is_large = np.array([int(name[1:].split(",")[0]) >= MANY_SAMPLES for name in seconds.index])
    ratios = (seconds["auto"] / seconds["by hand"])[~is_large]
    return [
        Target("Largest time over that of the program by hand", ratios.max(skipna=False), at_most=2),
        Target("Largest gap on many samples", gaps["auto"][is_large].max(skipna=False), at_most=0.02),
    ]
