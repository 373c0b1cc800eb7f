"""Robust inequalities that hold several random variables."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro
from dro.methods.driver import Driver


def three_kinds():
    """Rows on a box, a ball and a scalar; and the same with the support functions written out."""
    rng, x = np.random.default_rng(0), cp.Variable(3)
    a = dro.RandomVariable(
        dro.Box(np.zeros(3), 1) & dro.CovarianceBound(np.full(3, 0.5), np.eye(3) / 9 + 0.01)
    )
    b, limit = (
        dro.RandomVariable(dro.Ellipsoid(np.ones(3), np.eye(3) / 4)),
        dro.RandomVariable(dro.Box(9, 11)),
    )
    loads, objective = rng.normal(size=(6, 3)), cp.Maximize(rng.uniform(1, 2, 3) @ x)
    rows = [(load + a + b) @ x <= limit for load in loads]
    written = [(load + 1) @ x + cp.sum(cp.pos(x)) + cp.norm(x) / 2 <= 9 for load in loads]
    return dro.Problem(objective, [*rows, x >= -1]), cp.Problem(objective, [*written, x >= -1])


def test_a_row_holds_on_the_product_of_the_supports():
    ours, by_hand = three_kinds()
    expected = by_hand.solve("CLARABEL")
    assert ours.solve() == pytest.approx(expected, rel=1e-6)
    assert ours.status == "optimal"
    for row, written in zip(ours.constraints, by_hand.constraints, strict=True):
        np.testing.assert_allclose(row.dual_value, np.squeeze(written.dual_value), atol=1e-3)
    assert ours.to_cvxpy().solve("CLARABEL") == pytest.approx(expected, rel=1e-5)


def test_a_row_need_not_be_a_sum_over_its_variables():
    a, b, t = dro.RandomVariable(dro.Box(1, 2)), dro.RandomVariable(dro.Box(-3, 4)), cp.Variable()
    assert dro.Problem(cp.Minimize(t), [cp.abs(a - b) <= t]).solve() == pytest.approx(5, rel=1e-6)


def test_a_product_of_two_variables_is_bounded_safely():
    a, b, t = dro.RandomVariable(dro.Box(1, 2)), dro.RandomVariable(dro.Box(-3, 4)), cp.Variable()
    problem = dro.Problem(cp.Minimize(t), [a * b <= t])
    assert problem.solve() >= 8 - 1e-6
    assert problem.result.lower <= 8 + 1e-6


def test_labels_samples_and_budgets_join():
    most = pd.Series({"rye": 10.0, "bun": 2.0})
    a = dro.RandomVariable(dro.Wasserstein(pd.DataFrame([most / 2, most / 3]), 0.1) & dro.Box(0, most))
    b = dro.RandomVariable(dro.Support(lambda z: [cp.abs(z) <= 1, cp.norm1(z) <= 1.5], shape=2))
    t = cp.Variable()
    assert dro.Problem(cp.Minimize(t), [a["bun"] + cp.sum(b) <= t]).solve() == pytest.approx(3.5, rel=1e-6)


def test_a_variable_on_its_samples_takes_each_of_them():
    a, b = dro.RandomVariable(dro.ChiSquare([1.0, 2, 3], 0.1)), dro.RandomVariable(dro.Box(0, 1))
    t = cp.Variable()
    assert dro.Problem(cp.Minimize(t), [a + b <= t]).solve() == pytest.approx(4, rel=1e-6)


def test_the_audit_finds_the_worst_point_of_the_product(monkeypatch):
    solve = Driver.run

    def too_bold(*arguments):
        outcome = solve(*arguments)
        incumbent = replace(outcome.incumbent, decisions=[1.001 * x for x in outcome.incumbent.decisions])
        return replace(outcome, incumbent=incumbent, worst_cases=[None] * len(outcome.worst_cases))

    monkeypatch.setattr(Driver, "run", too_bold)
    a, b = (
        dro.RandomVariable(dro.Box(-np.ones(2), 1)),
        dro.RandomVariable(dro.Ellipsoid(np.zeros(2), np.eye(2))),
    )
    x = cp.Variable(2, nonneg=True)
    with pytest.raises(dro.SolverError, match=r"the constraint .* fails by 0\.01"):
        dro.Problem(cp.Maximize(cp.sum(x)), [(3 + a + b) @ x <= 10]).solve(max_iters=1)
