"""Decision rules beside RSOME, and the exact recourse that it has no method for.

RSOME gives a linear program to its default solver, and a cone program to ECOS. A row with ``rule="any"`` has no
reference: its proven gap is its check.
"""

from __future__ import annotations

import time
from typing import Any

import pandas as pd

from benchmarks.case import Case, Config, Measurement, Target, measure
from benchmarks.staged import LotSizing, Newsvendor, Production, Transshipment
from benchmarks.summaries import by_method, cell

# Each with its size, and the rule that RSOME is given too.
RULED = {
    "production": (Production, (24,), "affine"),
    "lot sizing": (LotSizing, (15, 4), "affine"),
    "transshipment": (Transshipment, (5, 20), "lifted"),
    "newsvendor": (Newsvendor, (20, 30), "lifted"),
}
LARGE, SECONDS = "transshipment, 10 stores and 50 samples", 60


def ours(model: Any, size: tuple[int, ...], rule: str, **options: Any) -> Measurement:
    data = model(*size)
    return measure(lambda: data.problem(rule), **options)


def with_rsome(model: Any, size: tuple[int, ...]) -> Measurement:
    from rsome import eco_solver

    data, start = model(*size), time.perf_counter()
    problem, built = data.in_rsome(), time.perf_counter()
    problem.solve(None if data.is_linear else eco_solver, display=False)
    return Measurement(problem.get(), built - start, time.perf_counter() - built)


def cases(config: Config) -> list[Case]:
    if config.quick:
        return [
            Case("newsvendor, any rule", "dro", ours, {"model": Newsvendor, "size": (3, 4), "rule": "any"})
        ]
    found = []
    for name, (model, size, rule) in RULED.items():
        where = {"model": model, "size": size}
        found.append(Case(name, "dro", ours, where | {"rule": rule}, "RSOME"))
        found.append(Case(name, "RSOME", with_rsome, where, "dro", needs="rsome"))
        found += [Case(f"{name}, any rule", "dro", ours, where | {"rule": "any"})] * (rule == "lifted")
    where = {"model": Transshipment, "size": (10, 50), "rule": "any", "time_limit": SECONDS}
    return [*found, Case(LARGE, "dro", ours, where)]


def targets(rows: pd.DataFrame) -> list[Target]:
    seconds, values, gaps, memory = (
        by_method(rows, name) for name in ("seconds", "value", "gap", "memory_mb")
    )
    gain = cell(values, "newsvendor, any rule", "dro") / cell(values, "newsvendor", "dro") - 1
    return [
        *(
            Target(
                f"{name}: times as fast",
                cell(seconds, name, "RSOME") / cell(seconds, name, "dro"),
                at_least=3,
            )
            for name in list(RULED)[:3]
        ),
        Target("newsvendor: proven gap", cell(gaps, "newsvendor, any rule", "dro"), at_most=1e-6),
        Target("newsvendor: gain over the lifted rule", gain, at_least=0.2),
        Target(f"{LARGE}: proven gap in {SECONDS} s", cell(gaps, LARGE, "dro"), at_most=0.01),
        Target(f"{LARGE}: MB", cell(memory, LARGE, "dro"), at_most=2000),
    ]
