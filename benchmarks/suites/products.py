"""Many products planned by two workers, against one.

A product is two years of one of the bakery's three, from a random first day, at the same few stores, which
cover for each other along a random tree. The size is products x stores. The time includes starting the workers.
The value is the sum of the guarantees, and the one-worker row is the reference for the other.
"""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

import dro
from benchmarks.case import Case, Config, Measurement, Target

DAYS = 730


def plan(products: int, stores: int, seed: int, workers: int) -> Measurement:
    start, rng = time.perf_counter(), np.random.default_rng(seed)
    tables = [dro.datasets.load_bakery(product).iloc[:, -stores:] for product in (101, 109, 110)]
    firsts = rng.integers(len(tables[0]) - DAYS, size=products)
    demands = {index: tables[index % 3].iloc[first : first + DAYS] for index, first in enumerate(firsts)}
    network = dro.NestedFulfillment.from_coordinates(
        rng.uniform(size=(stores, 2)), lambda distance: 2 * distance, linkage="average"
    )
    built = time.perf_counter()
    outcome = dro.inventory.plan_products(demands, network, 1, 4, n_jobs=workers, progress=False)
    seconds = time.perf_counter() - built
    if outcome.errors:
        raise RuntimeError(repr(outcome))
    summary = outcome.summary
    return Measurement(
        float(summary["guarantee"].sum()), built - start, seconds, gap=float(summary["gap"].max())
    )


def cases(config: Config) -> list[Case]:
    return [
        Case(
            f"{products} products x {stores} stores, seed {seed}",
            method,
            plan,
            {"products": products, "stores": stores, "seed": seed, "workers": workers},
            reference=None if workers == 1 else "one worker",
        )
        for products, stores in config.pick_sizes([(1000, 6)], [(4, 3)])
        for seed in config.pick_seeds(1)
        for method, workers in (("one worker", 1), ("two workers", 2))
    ]


def targets(rows: pd.DataFrame) -> list[Target]:
    seconds = rows.assign(seconds=rows["solve_seconds"].where(rows["status"] == "ok"))
    seconds = seconds.pivot(index="instance", columns="method", values="seconds")
    speedups = seconds["one worker"] / seconds["two workers"]
    return [
        Target("Many products: speed-up of two workers over one", speedups.min(skipna=False), at_least=1.6)
    ]
