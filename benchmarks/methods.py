"""Any suite's models under ``auto`` and under every method that applies.

A case is run as far as its first solve. If that leaves the method open, the same model is solved by each, in
processor time. A method beats ``auto`` only if its gap is as narrow, and every method's bounds must overlap with its.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import dro
from benchmarks.case import Case, Measurement, Target
from dro.methods.options import Options
from dro.methods.registry import NAMES
from dro.methods.run import run

# A method may take this multiple of the time of `auto`, and this many seconds more. Some divide their time into shares.
PATIENCE, LEAST_SECONDS = 3, 2.0
# Differences in time below this are noise, and a solve that takes under the second figure is timed twice.
NOISE_SECONDS, SHORT_SECONDS = 0.05, 1.0
# A gap counts as no wider than another up to this factor.
SAME_GAP = 1.1


class _FirstSolve(Exception):
    """Carries the arguments of a case's first solve out of it."""


def _intercept(objective: Any, constraints: Any, options: Options, fixed: bool = False, **_: Any) -> None:
    raise _FirstSolve(objective, constraints, options, fixed)


def _timed(objective: Any, constraints: Any, options: Options, fixed: bool) -> tuple[dro.Result, float]:
    seconds: list[float] = []
    while not seconds or (len(seconds) == 1 and seconds[0] < SHORT_SECONDS):
        start = time.process_time()
        result = run(objective, constraints, options, fixed)[0]
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def compare(function: Callable[..., Measurement], arguments: dict[str, Any]) -> Measurement:
    """The row of ``auto``, with the others in its note. ``slowdown`` is its time over that of the best."""
    try:
        with mock.patch("dro.modeling.problem.run", _intercept):
            function(**arguments)
    except _FirstSolve as first:
        objective, constraints, options, fixed = first.args
        if options.method == "auto" and not options.is_steered:
            return _race(objective, constraints, options, fixed)
    return Measurement(np.nan, np.nan, np.nan, extra={"status": "skipped"})


def _race(objective: Any, constraints: Any, options: Options, fixed: bool) -> Measurement:
    auto, seconds = _timed(objective, constraints, options, fixed)
    limit = min(options.time_limit, PATIENCE * seconds + LEAST_SECONDS)
    best, status, notes = seconds, "ok", [f"auto ({auto.method}) {seconds:.2f} s, gap {auto.gap:.0e}"]
    for method in NAMES[1:]:
        try:
            named = replace(options, method=method, time_limit=limit, weighs_cost=False)
            result, own = _timed(objective, constraints, named, fixed)
        except dro.UnsupportedModelError:
            continue
        except dro.SolverError:
            notes.append(f"{method} gave no answer in {limit:.0f} s")
            continue
        notes.append(f"{method} {own:.2f} s, gap {result.gap:.0e}")
        if result.gap <= max(SAME_GAP * auto.gap, options.tol):
            best = min(best, own + NOISE_SECONDS)
        if max(result.lower, auto.lower) - min(result.upper, auto.upper) > 10 * options.tol * abs(auto.value):
            status = "wrong"
    extra = {"slowdown": seconds / best, "status": status, "note": "; ".join(notes)}
    return Measurement(auto.value, 0.0, seconds, len(auto.history), auto.gap, extra)


def cases(own: Sequence[Case]) -> list[Case]:
    return [
        Case(case.instance, case.method, compare, {"function": case.function, "arguments": case.arguments})
        for case in own
        if case.needs is None
    ]


def targets(rows: pd.DataFrame) -> list[Target]:
    slowdown = rows.loc[rows["status"] != "skipped", "slowdown"].max(skipna=False)
    return [Target("Largest time of auto over that of the best method", slowdown, at_most=1.5)]
