"""Rows, limits and decisions whose sizes are far from 1, or from one another."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from tests.small_models import (
    COV,
    MEAN,
    RETURNS,
    SALES,
    SCALES,
    assert_optimal,
    minimise,
    portfolio,
    two_moment_cvar,
)


@pytest.mark.parametrize("fit", [dro.Box.from_samples, lambda data: dro.KullbackLeibler(data, 0.1)])
def test_a_robust_inequality_holds_in_its_smallest_entry(fit):
    z, stock = dro.RandomVariable(fit(SALES * SCALES)), cp.Variable(3)
    assert_optimal(minimise(cp.sum(stock / SCALES), [z <= stock]), SALES.max(axis=0).sum())
    np.testing.assert_allclose(stock.value / SCALES, SALES.max(axis=0), rtol=1e-6)


def test_a_joint_chance_constraint_holds_in_its_smallest_entry():
    z, stock = dro.RandomVariable(dro.CovarianceBound(SCALES, np.diag(SCALES**2))), cp.Variable(3)
    minimise(cp.sum(stock / SCALES), [dro.chance_constraint(z <= stock, 0.1)])
    assert 0.099 < np.sum(1 / (1 + (stock.value / SCALES - 1) ** 2)) < 0.11


def test_cvar_at_a_tail_of_1e_minus_4():
    result, x = portfolio(dro.MeanCovariance(MEAN, COV), 1e-4, method="conic")
    assert_optimal(result, two_moment_cvar(MEAN, COV, x, 1e-4))
    result, x = portfolio(dro.Wasserstein(RETURNS, 1e-3), 1e-4)
    assert_optimal(result, np.max(-RETURNS @ x) + 10 * np.linalg.norm(x))


@pytest.mark.parametrize("limit", [1e9, 1e20])
def test_a_huge_limit_stands_for_none(limit):
    ambiguity = dro.MeanCovariance(MEAN, COV)
    assert_optimal(portfolio(ambiguity, most=limit)[0], portfolio(ambiguity)[0].value)
    z, x = dro.RandomVariable(ambiguity), cp.Variable(3)
    miss = dro.sup_expectation(cp.abs(z @ x - 100))
    assert_optimal(minimise(miss, [cp.abs(x) <= limit]), 100 / np.sqrt(1 + MEAN @ np.linalg.solve(COV, MEAN)))


@pytest.mark.parametrize("budget", [1e-12, 1e12])
def test_a_decision_whose_size_only_a_term_sets(budget):
    z, x = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable()
    assert_optimal(minimise(-x, [dro.sup_cvar(z * x, 0.2) <= budget]), -budget / 2)
    assert_optimal(minimise(x, [dro.inf_expectation(z * x) >= budget, x >= 1]), max(budget, 1))
    assert_optimal(minimise(-x, [dro.RandomVariable(dro.Box(1, 2)) * x <= budget]), -budget / 2)


def test_a_huge_limit_that_binds():
    z, x = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable(nonneg=True)
    result = minimise(dro.sup_expectation(cp.pos(-z * x - 1e-3)) - x, [x <= 1e12], method="conic")
    assert_optimal(result, 1e12 * ((np.hypot(1, 0.5) - 1) / 2 - 1))


def test_a_huge_limit_does_not_hide_that_a_model_is_infeasible():
    z, x = dro.RandomVariable(dro.CovarianceBound(MEAN, COV)), cp.Variable(3, nonneg=True)
    least = portfolio(z.ambiguity)[0].value
    constraints = [cp.sum(x) == 1, x <= 1e12, dro.sup_cvar(-z @ x) <= least - 0.4]
    assert minimise(dro.sup_cvar(-z @ x), constraints).status == "infeasible"


@pytest.mark.parametrize("options", [{}, {"solver": "HIGHS", "objective_bound": -1e9}])
def test_integers_of_the_order_of_1e12(options):
    z, stock = dro.RandomVariable(dro.CovarianceBound(1e12, 0.25e24)), cp.Variable(integer=True)
    opened = cp.Variable(boolean=True)
    cost = stock + 1e11 * opened + dro.sup_expectation(5 * cp.pos(z - stock))
    assert_optimal(minimise(cost, [stock <= 3e12 * opened], **options), 2.1e12)
    assert stock.value == np.round(stock.value)
