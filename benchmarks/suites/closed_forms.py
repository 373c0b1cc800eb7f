"""Closed forms against the conic route: per item in a large array call, and through Problem.solve.

Every row finds the optimal order at a critical ratio of 0.8. An ``array`` row does so for many random items
in one call, input checks included, and its value is the first item's cost. The ``auto`` and ``conic`` rows
solve that first item alone; their time is the median of several solves, each on a new problem, with the set
already built. ``conic`` is the reference. The ``array / 4`` rows hold a quarter of the items, to show how
memory grows; ``call_mb`` is the call's own peak allocation, from a second, untimed call.
"""

from __future__ import annotations

import time
import tracemalloc
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import dro
from benchmarks.case import Case, Config, Measurement, Target
from dro import closed_forms

RATIO = 0.8
POSITIVE = dro.Box(lower=0)
WITH_A_ROOT = ("power", "exponential")
# The formula, the set for one item, and the formula's arguments from a mean and a coefficient of variation.
FAMILIES: dict[str, tuple[Any, Any, Any]] = {
    "scarf": (
        closed_forms.ScarfBound,
        lambda mean, std: dro.MeanCovariance(mean, std**2) & POSITIVE,
        lambda mean, variation: (mean, mean * variation),
    ),
    "projection": (closed_forms.ProjectionBound, dro.MeanCovariance, lambda *drawn: _pair(*drawn)),
    "bivariate": (
        closed_forms.BivariateBound,
        lambda mean, cov: dro.MeanCovariance(mean, cov) & POSITIVE,
        lambda *drawn: _pair(*drawn),
    ),
    "semivariance": (
        closed_forms.SemivarianceBound,
        lambda *moments: dro.Semivariance(*moments) & POSITIVE,
        lambda mean, variation: (mean, mean * variation, variation / 2),
    ),
    "power": (
        closed_forms.PowerBound,
        dro.PowerMoment,
        lambda mean, variation: (mean, 2 + variation, mean ** (2 + variation) * (1 + variation**2)),
    ),
    "exponential": (
        closed_forms.ExponentialBound,
        lambda *moments: dro.ExponentialMoment(*moments) & POSITIVE,
        lambda mean, variation: (mean, 1 / mean, np.exp(1 + variation**2 / 2)),
    ),
}


def _pair(mean: np.ndarray, variation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two demands whose correlation runs from -0.3 to 0.8 with the first one's variation."""
    means = np.column_stack([mean, 160 - mean])
    std = means * np.column_stack([variation, 1.6 - variation])
    correlation = np.eye(2) + (variation - 0.4)[:, None, None] * (1 - np.eye(2))
    return means, correlation * std[:, :, None] * std[:, None, :]


def _items(family: str, count: int) -> tuple[np.ndarray, ...]:
    """The first item is the same for every count."""
    drawn = np.random.default_rng(0).uniform([10, 0.1], [150, 1.2], (count, 2))
    return FAMILIES[family][2](*drawn.T)


def in_one_call(family: str, count: int) -> Measurement:
    formula, arguments = FAMILIES[family][0], _items(family, count)
    start = time.perf_counter()
    bound = formula(*arguments)
    built = time.perf_counter()
    cost = bound.order(RATIO).cost
    end = time.perf_counter()
    tracemalloc.start()
    formula(*arguments).order(RATIO)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    extra = {"item_seconds": (end - start) / count, "call_mb": peak}
    return Measurement(float(cost[0]), built - start, end - built, extra=extra)


def through_a_problem(family: str, method: str, repeats: int) -> Measurement:
    start = time.perf_counter()
    ambiguity = FAMILIES[family][1](*(argument[0] for argument in _items(family, 1)))
    build_seconds, seconds = time.perf_counter() - start, []
    for _ in range(repeats):
        demand, order = dro.RandomVariable(ambiguity), cp.Variable(nonneg=True)
        problem = dro.Problem(
            cp.Minimize(dro.sup_expectation(cp.pos(cp.sum(demand) - order)) + (1 - RATIO) * order)
        )
        start = time.perf_counter()
        value = problem.solve(method=method)
        seconds.append(time.perf_counter() - start)
    median = float(np.median(seconds))
    return Measurement(value, build_seconds, median, gap=problem.result.gap, extra={"item_seconds": median})


def cases(config: Config) -> list[Case]:
    count = max(config.pick_sizes([1_000_000], [100_000]), default=0)
    found, repeats = [], 3 if config.quick else 15
    for family in (["scarf"] if config.quick else FAMILIES) if count else []:
        for method in ("conic", "auto"):
            arguments = {"family": family, "method": method, "repeats": repeats}
            found.append(Case(family, method, through_a_problem, arguments, "conic"))
        for method, size in (("array", count), ("array / 4", max(count // 4, 1))):
            found.append(Case(family, method, in_one_call, {"family": family, "count": size}, "conic"))
    return found


def targets(rows: pd.DataFrame) -> list[Target]:
    table = rows.reindex(columns=["instance", "method", "item_seconds", "call_mb"])[rows["status"] == "ok"]
    table, found = table.set_index(["instance", "method"]), []
    for family in rows["instance"].unique():

        def ratio(column: str, top: str, bottom: str, family: str = family) -> float:
            return table[column].get((family, top), np.nan) / table[column].get((family, bottom), np.nan)

        goal = 300 if family in WITH_A_ROOT else 10_000
        found += [
            Target(
                f"{family}: times as fast as conic, per item", ratio("item_seconds", "conic", "array"), goal
            ),
            Target(
                f"{family}: times as fast through Problem.solve", ratio("item_seconds", "conic", "auto"), 5
            ),
            Target(
                f"{family}: memory for 4 times the items", ratio("call_mb", "array", "array / 4"), at_most=4.2
            ),
        ]
    return found
