"""Each script of the gallery runs, and its model gives what a formula or a plain program does."""

import runpy
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest


def load(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py")))


def test_portfolio():
    example = load("portfolio")
    table = example.main()
    assert table.loc[0.1, "on new days"] < table.loc[0, "on new days"]
    history = example.simulate(40, np.random.default_rng(1))
    weights, result = example.invest(history, 0.1)
    margin = 0.1 * (1 + 1 / example.TAIL) * np.linalg.norm(weights)
    assert result.value == pytest.approx(example.mean_plus_cvar(-history @ weights) + margin, rel=1e-5)


def test_controller(capsys):
    example = load("controller")
    example.main()
    fixed, feedback = (
        float(line.split("by ")[1].split()[0]) for line in capsys.readouterr().out.splitlines()
    )
    assert feedback < fixed
    # The room is affine in the weather, so Cantelli's inequality gives its worst chance of being cold.
    days = np.vstack([np.zeros(example.HOURS), np.linalg.cholesky(example.COV).T])
    heat = [used.decide(days) for used in example.design(reacts=True)[0]]
    rooms = np.array(list(example.temperatures(heat, days.T)))
    variance = np.sum((rooms[:, 1:] - rooms[:, :1]) ** 2, axis=1)
    chances = variance / (variance + (rooms[:, 0] - example.COMFORT) ** 2)
    np.testing.assert_allclose(chances, example.TAIL, rtol=1e-3)


def test_regression():
    example = load("regression")
    plain, robust = example.main()
    assert robust < plain
    table, slopes = example.simulate(20, np.random.default_rng(1)), cp.Variable(15)
    margins = cp.multiply(table["label"].to_numpy(), table.to_numpy()[:, :-1] @ slopes + cp.Variable())
    lasso = cp.mean(cp.logistic(-margins)) + 0.1 * cp.norm1(slopes)
    assert example.build(table, 0.1).solve() == pytest.approx(
        cp.Problem(cp.Minimize(lasso)).solve(), rel=1e-5
    )


def test_network(capsys):
    example = load("network")
    example.main()
    stock, moved, rushed, result = example.plan("any")
    assert f"at most {result.value:.1f} on average (optimal)" in capsys.readouterr().out
    days = result.worst_case.atoms
    moves, rush = moved.decide(days), rushed.decide(days)
    assert (stock + rush + moves.sum(axis=1) - moves.sum(axis=2) >= days - 1e-4).all()
    costs = (
        example.PRICE * stock.sum()
        + (example.FREIGHT * moves).sum(axis=(1, 2))
        + example.RUSH * rush.sum(axis=1)
    )
    assert result.worst_case.probabilities @ costs == pytest.approx(result.value, rel=1e-5)


def test_reservoir(tmp_path):
    example = load("reservoir")
    costs = example.main(weeks=6, years=20, figure=tmp_path / "reservoir.png")
    assert costs.loc["guarantee", "robust"] > costs.loc["guarantee", "nominal"]
    history = example.inflows(2, 6, np.random.default_rng(1))
    result, releases = example.plan(history, 0, tol=1e-6)
    levels, paid = example.simulate(releases, np.array(list(product(*history.T))))
    assert paid.mean() == pytest.approx(result.value, rel=1e-5) and levels.min() >= -1e-6
