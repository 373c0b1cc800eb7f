"""Small models, and their data, that tests in several folders solve."""

import cvxpy as cp
import numpy as np
import pytest

import dro

MEAN = np.array([100.0, 50.0, 60.0])
COV = np.array([[900.0, 200, -100], [200, 400, 50], [-100, 50, 2500]])
RETURNS = np.random.default_rng(0).normal(0.001, 0.02, (100, 4))
SALES = np.exp(np.random.default_rng(1).normal(0, 0.3, (15, 3)))
SCALES = np.array([1e-4, 1, 1e4])


def minimise(cost, constraints=(), **options):
    problem = dro.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    return problem.result


def newsvendor(ambiguity, scales=1, **options):
    z = dro.RandomVariable(ambiguity)
    stock = cp.Variable(z.shape, nonneg=True)
    return minimise(
        cp.sum(stock / scales) + dro.sup_expectation(5 * cp.sum(cp.pos(z - stock) / scales)), **options
    )


def portfolio(ambiguity, tail=0.05, most=np.inf, **options):
    z = dro.RandomVariable(ambiguity)
    x = cp.Variable(z.shape, nonneg=True)
    return minimise(dro.sup_cvar(-z @ x, tail), [cp.sum(x) == 1, x <= most], **options), x.value


def two_moment_cvar(mean, cov, x, tail):
    return -mean @ x + np.sqrt((1 - tail) / tail * max(x @ cov @ x, 0))


def assert_optimal(result, value, rel=2e-6):
    assert result.status == "optimal", result.message
    assert result.value == pytest.approx(value, rel=rel)
