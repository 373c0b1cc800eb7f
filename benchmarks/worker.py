"""Run one case in this process: ``python -m benchmarks.worker FOLDER`` reads and writes files there."""

from __future__ import annotations

import json
import pickle
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cvxpy as cp

import dro
from dro.certifying.audit.incumbent import Audit
from dro.solving import solve


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak if that is higher
        return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def warm_up() -> None:
    """Pay for lazy imports before the clock starts, for the baselines and for us alike."""
    x = cp.Variable(2)
    cp.Problem(cp.Minimize(cp.norm(x - 1))).solve(solver="CLARABEL")
    z = dro.RandomVariable(dro.CovarianceBound(0, 1))
    dro.evaluate(dro.sup_expectation(cp.pos(z)), method="conic")


def timed(function: Callable[..., Any], durations: list[float]) -> Callable[..., Any]:
    """The function, made to add the duration of each call to the list."""

    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        try:
            return function(*arguments)
        finally:
            durations.append(time.perf_counter() - start)

    return call


def main(folder: Path) -> None:
    function, arguments = pickle.loads((folder / "case").read_bytes())
    warm_up()
    durations, audits, resting = [], [], peak_megabytes()
    solve.BACKENDS.update({name: timed(backend, durations) for name, backend in solve.BACKENDS.items()})
    Audit.accept = timed(Audit.accept, audits)
    row = asdict(function(**arguments))
    row |= row.pop("extra") | {"memory_mb": peak_megabytes(), "resting_mb": resting}
    row["solver_seconds"] = sum(durations) if durations else float("nan")
    row["audit_seconds"] = sum(audits) if audits else float("nan")
    (folder / "row").write_text(json.dumps(row, default=float))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
