"""`Problem.compare`, against newsvendors worked out by enumeration."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro

DAYS, RUSH, RADIUS = np.array([10.0, 20, 30, 60]), 2.5, 0.3


def worst_mean(costs):
    """Total variation moves mass from the cheapest days to the dearest."""
    shares = np.clip(np.arange(1, 5) / 4 - RADIUS, 0, 1 / 4) + RADIUS * (np.arange(4) == 3)
    return np.sort(costs) @ shares


def enumerated():
    def costs(stock):
        return stock + RUSH * np.maximum(DAYS - stock, 0)

    best = [min(DAYS, key=lambda stock, risk=risk: risk(costs(stock))) for risk in (worst_mean, np.mean)]
    return np.array([[np.mean(each), worst_mean(each)] for each in (*map(costs, [*best, DAYS.mean()]), DAYS)])


@pytest.mark.parametrize(("sign", "waits"), [(1, False), (-1, False), (-1, True)])
def test_the_table(sign, waits):
    demand, stock = dro.RandomVariable(dro.TotalVariation(DAYS, RADIUS)), cp.Variable(nonneg=True)
    rushed = dro.Adaptive(on=demand, nonneg=True) if waits else cp.pos(demand - stock)
    cost = stock + dro.sup_expectation(RUSH * rushed)
    problem = dro.Problem(
        cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost), [stock + rushed >= demand] * waits
    )
    table = problem.compare()
    assert list(table.index) == ["robust", "nominal", "mean", "foresight"]
    assert table[["nominal", "worst case"]].to_numpy() == pytest.approx(sign * enumerated(), rel=1e-5)
    assert problem.result is None and stock.value is None


@pytest.mark.parametrize(("rule", "best"), [("any", 55 + RUSH * 5 / 4), ("affine", 60)])
def test_an_infeasible_plan_costs_infinity_and_the_solution_stays(rule, best):
    demand, stock = dro.RandomVariable(dro.Box(0, 70)), cp.Variable()
    rushed = dro.Adaptive(on=demand, nonneg=True, rule=rule)
    term, rows = dro.sup_expectation(RUSH * rushed), [stock + rushed >= demand, rushed <= 5, stock <= 100]
    problem = dro.Problem(cp.Minimize(stock + term), rows)
    problem.solve()

    def state():
        return problem.result, stock.value, term.value, rushed.decide(68.0), rows[2].dual_value

    before, table = state(), problem.compare(DAYS)
    assert state() == before
    assert table.loc["robust"].tolist() == pytest.approx([70, 70])
    assert table.loc["nominal"].tolist() == pytest.approx([best, np.inf], rel=1e-5)
    assert table.loc["mean"].tolist() == [np.inf, np.inf]
    assert table.loc["foresight"].tolist() == pytest.approx([30, 70])


def test_samples_are_matched_by_label_and_keep_the_risk_measure():
    z = dro.RandomVariable(dro.Box(0, pd.Series({"rye": 10.0, "bun": 4.0})))
    stock = cp.Variable()
    problem = dro.Problem(cp.Minimize(stock + dro.sup_cvar(3 * cp.pos(z["rye"] - stock), tail=0.5)))
    table = problem.compare(pd.DataFrame({"bun": [1.0, 1, 1, 1], "rye": [2.0, 4, 6, 8]}))
    assert table["nominal"].tolist() == pytest.approx([10, 8, 5 + 3 * 2, 7], rel=1e-5)


def test_scenarios_keep_their_probabilities():
    z = dro.RandomVariable(dro.Scenarios([dro.Distribution([1.0, 3]), dro.Distribution([10.0])], [0.9, 0.1]))
    x = cp.Variable()
    table = dro.Problem(cp.Minimize(x), [x >= z]).compare()
    assert table.loc["foresight"].tolist() == pytest.approx([2.8, 2.8])


def test_samples_that_are_missing_or_do_not_fit():
    z, x = dro.RandomVariable(dro.Box([0, 0], 1)), cp.Variable()
    problem = dro.Problem(cp.Minimize(x), [x >= cp.sum(z)])
    for samples in (None, np.ones((4, 3))):
        with pytest.raises(dro.InputError, match="samples"):
            problem.compare(samples)


def test_a_plan_that_just_meets_a_constraint_is_feasible():
    days, x = np.random.default_rng(0).uniform(10, 30, (5, 3)), cp.Variable(3, nonneg=True)
    z = dro.RandomVariable(dro.Box(days.min(axis=0), days.max(axis=0)))
    table = dro.Problem(cp.Minimize(cp.sum(x)), [x >= z]).compare(days)
    assert table.iloc[:2].to_numpy() == pytest.approx(np.full((2, 2), days.max(axis=0).sum()))
