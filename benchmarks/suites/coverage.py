"""How often a guarantee that was fitted to 30 samples holds under the true distribution, and what it costs.

A newsvendor pays 1 for a unit left over and 4 for a lost sale. Demand is lognormal, with a median of 100 and a log
standard deviation of 0.5, so an order's true cost has a formula. The size is the number of runs for each seed, and
every method gets the same samples. The value is the mean guarantee. The methods solve different problems, so no row
has a reference.

In a Wasserstein ball of order 1 this model's decision does not depend on the radius, so all radii tie under
cross-validation. That row therefore has a ball of order 2.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.stats import norm

import dro
from benchmarks.case import Case, Config, Measurement, Target

SAMPLES, MEDIAN, SIGMA, HOLDING, PENALTY = 30, 100.0, 0.5, 1.0, 4.0
RADII = np.append(0, np.geomspace(2, 256, 15))


def true_cost(order: float) -> float:
    mean, score = MEDIAN * np.exp(SIGMA**2 / 2), np.log(order / MEDIAN) / SIGMA
    lost = mean * norm.sf(score - SIGMA) - order * norm.sf(score)
    return float(HOLDING * (order - mean) + (HOLDING + PENALTY) * lost)


OPTIMUM = true_cost(MEDIAN * np.exp(SIGMA * norm.ppf(PENALTY / (HOLDING + PENALTY))))


def newsvendor(ambiguity: dro.AmbiguitySet, order: cp.Variable) -> dro.Problem:
    excess = order - dro.RandomVariable(ambiguity)
    return dro.Problem(cp.Minimize(dro.sup_expectation(cp.maximum(HOLDING * excess, -PENALTY * excess))))


def selected(power: int, confidence: float | None, samples: np.ndarray, seed: int) -> dro.AmbiguitySet:
    def build(rows: np.ndarray, radius: float) -> dro.Problem:
        return newsvendor(dro.Wasserstein(rows, radius, order=power), cp.Variable())

    choice = dro.select_radius(build, samples, RADII, seed=seed, confidence=confidence)
    return dro.Wasserstein(samples, choice.radius, order=power)


FITS: dict[str, Callable[[np.ndarray, int], dro.AmbiguitySet]] = {
    "sample average": lambda samples, _: dro.Wasserstein(samples, 0),
    "MeanCovariance": lambda samples, _: dro.MeanCovariance.from_samples(samples),
    "DelageYe, confidence 0.95": lambda samples, seed: dro.DelageYe.from_samples(samples, 0.95, seed=seed),
    "Wasserstein of order 2, cross-validated": partial(selected, 2, None),
    "Wasserstein of order 2, confidence 0.95": partial(selected, 2, 0.95),
    "Wasserstein of order 1, confidence 0.95": partial(selected, 1, 0.95),
}


def simulate(method: str, runs: int, seed: int) -> Measurement:
    start, rng, order, outcomes = time.perf_counter(), np.random.default_rng(seed), cp.Variable(), []
    for _ in range(runs):
        ambiguity = FITS[method](rng.lognormal(np.log(MEDIAN), SIGMA, SAMPLES), int(rng.integers(2**31)))
        outcomes.append((newsvendor(ambiguity, order).solve(), true_cost(float(order.value))))
    guarantees, costs = np.transpose(outcomes)
    extra = {"held": np.mean(costs <= guarantees), "true_cost": costs.mean()}
    return Measurement(guarantees.mean(), 0.0, time.perf_counter() - start, extra=extra)


def cases(config: Config) -> list[Case]:
    return [
        Case(f"{runs} runs, seed {seed}", method, simulate, {"method": method, "runs": runs, "seed": seed})
        for runs in config.pick_sizes([50], [1])[:1]
        for seed in config.pick_seeds(4)
        for method in FITS
    ]


def targets(rows: pd.DataFrame) -> list[Target]:
    found = [Target("Cost of the true optimum", OPTIMUM)]
    for method, own in rows.groupby("method", sort=False):
        held, guarantee, cost = own[["held", "value", "true_cost"]].mean(skipna=False)
        found += [
            Target(f"{method}: share of guarantees that held", held, 0.9 if "0.95" in method else -np.inf),
            Target(f"{method}: mean guarantee", guarantee),
            Target(f"{method}: mean true cost over the true optimum", cost / OPTIMUM),
        ]
    return found
