import importlib

import pandas as pd
import pytest

from benchmarks import methods, runner
from benchmarks.__main__ import NAMES, main
from benchmarks.case import Case, Config, Measurement
from benchmarks.suites import real_size
from benchmarks.suites.covariance import ours

QUICK = [
    name for name in NAMES if importlib.import_module(f"benchmarks.suites.{name}").cases(Config(quick=True))
]


def test_every_suite_but_the_peers_has_a_quick_size():
    assert set(NAMES) - set(QUICK) == {"peers"}


@pytest.mark.parametrize("name", QUICK)
def test_quick_suite(name, tmp_path):
    assert main([name, "--quick", "--output", str(tmp_path)]) == 0
    assert set(pd.read_csv(tmp_path / f"{name}.csv")["status"]) == {"ok"}
    assert "cvxpy" in (tmp_path / f"{name}.txt").read_text()
    assert (tmp_path / f"{name}.png").stat().st_size > 0


@pytest.mark.parametrize("name", real_size.MODELS)
def test_every_model_of_real_size_has_two_bounds(name):
    assert real_size.solve(name, seed=0, quick=True).gap < 1


def test_auto_is_timed_against_the_methods_that_apply():
    row = methods.compare(ours, {"size": (4, 3, 3), "seed": 0}).extra
    assert [note.split()[0] for note in row["note"].split("; ")] == ["auto", "gip", "relaxation", "conic"]
    assert row["status"] == "ok" and row["slowdown"] >= 1
    assert methods.compare(ours, {"size": (4, 3, 3), "seed": 0, "method": "gip"}).extra == {
        "status": "skipped"
    }


def test_faults_are_rows_and_the_run_goes_on(tmp_path):
    figures = {"value": 1.0, "build_seconds": 0, "solve_seconds": 0}
    cases = [
        Case("a", "crashes", ours, {"size": (1, 1), "seed": 0}),
        Case("a", "disagrees", Measurement, figures, reference=2.0),
        Case("a", "lacks a package", Measurement, figures, needs="no_such_package"),
    ]
    rows, complete = runner.run_suite("faults", cases, 120, tmp_path / "rows.csv")
    assert complete and list(rows["status"]) == ["crash", "wrong", "skipped"]
    assert (
        runner.run_case(Case("a", "slow", ours, {"size": (200, 20, 100), "seed": 0}), 0.2)["status"]
        == "timeout"
    )


def test_finished_rows_survive_an_interruption(tmp_path, monkeypatch):
    def run_case(case, time_limit):
        if case.method == "second":
            raise KeyboardInterrupt
        return {"instance": "a", "method": case.method, "status": "ok", "value": 1.0}

    monkeypatch.setattr(runner, "run_case", run_case)
    cases = [Case("a", method, Measurement) for method in ("first", "second")]
    assert not runner.run_suite("stopped", cases, 1, tmp_path / "rows.csv")[1]
    assert list(pd.read_csv(tmp_path / "rows.csv")["method"]) == ["first"]
