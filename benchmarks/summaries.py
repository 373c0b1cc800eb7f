"""Figures that several suites take from their rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.case import Target


def by_method(rows: pd.DataFrame, column: str = "seconds") -> pd.DataFrame:
    """A row per instance and a column per method; NaN where a case failed or was not run."""
    values = rows.assign(figure=rows[column].where(rows["status"] == "ok"))
    return values.pivot(index="instance", columns="method", values="figure")


def cell(table: pd.DataFrame, instance: str, *methods: str) -> float:
    """The least of some methods' figures for one instance."""
    return float(table.reindex(index=[instance], columns=list(methods)).min(axis=1).iloc[0])


def own_share(rows: pd.DataFrame) -> Target:
    """The package's reading, compiling and checking, as a share of its solves that last over a second."""
    long = rows[(rows["status"] == "ok") & (rows["solve_seconds"] > 1)].dropna(subset="solver_seconds")
    shares = 1 - long["solver_seconds"] / long["solve_seconds"]
    return Target(
        "Largest share of a long solve spent outside the solvers",
        shares.max() if len(long) else np.nan,
        at_most=0.25,
    )
