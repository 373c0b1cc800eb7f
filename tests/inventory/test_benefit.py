import numpy as np
import pytest
from scipy.optimize import linprog

import dro
from dro.inventory import largest_pooling_benefit, pooling_benefit


def test_the_benefit_is_the_cost_of_forbidding_transfers(transportation):
    stock, *demand = np.random.default_rng(0).uniform(0, 9, (7, 4))
    pooled, apart = (np.where(np.eye(4), 0.5, cost) for cost in (2, 1e3))
    expected = [
        transportation(apart, stock, d, 1, 6) - transportation(pooled, stock, d, 1, 6) for d in demand
    ]
    np.testing.assert_allclose(pooling_benefit(stock, demand, 2, 1, 6), expected, atol=1e-9)


@pytest.mark.parametrize(("stock", "correlation"), [([100, 100], 0), ([130, 90], 0.4)])
def test_the_largest_benefit_is_approached_on_a_grid(stock, correlation):
    cov = 2500 * np.array([[1, correlation], [correlation, 1]])
    result = largest_pooling_benefit(stock, dro.RandomVariable(dro.MeanCovariance([100, 100], cov)), 2, 1, 6)
    axis = np.concatenate([[-40, -10], np.linspace(-3, 3, 61), [10, 40]])
    u, v = (grid.ravel() for grid in np.meshgrid(axis, axis))
    savings = pooling_benefit(stock, 100 + 50 * np.column_stack([u, v]), 2, 1, 6)
    best = -linprog(-savings, A_eq=[u**0, u, v, u * u, v * v, u * v], b_eq=[1, 0, 0, 1, 1, correlation]).fun
    assert best <= result.value * (1 + 1e-6) <= best * 1.01


def test_bad_arguments_are_named():
    with pytest.raises(dro.InputError, match="transfer_cost is 8"):
        pooling_benefit([1, 1], [0, 2], 8, 1, 6)
    with pytest.raises(dro.InputError, match="must be a RandomVariable"):
        largest_pooling_benefit([1, 1], [0, 2], 2, 1, 6)
