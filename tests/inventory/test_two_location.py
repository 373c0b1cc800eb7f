import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro
from dro.inventory import two_location_cost, two_period_cost


@pytest.mark.parametrize("seed", range(10))
def test_two_locations_cost_the_transportation_optimum(seed, transportation):
    rng = np.random.default_rng(seed)
    costs = np.where(np.eye(2), rng.uniform(0, 2, (2, 2)), rng.uniform(2, 8, (2, 2)))
    stock, demand = rng.uniform(3, 7, 2), rng.uniform(0, 10, (12, 2))
    expected = [transportation(costs, stock, day, 1, 7) for day in demand]
    np.testing.assert_allclose(two_location_cost(stock, demand, costs, 1, 7), expected, rtol=1e-9)
    assert two_location_cost(cp.Constant(stock), demand[0], costs, 1, 7).value == pytest.approx(expected[0])


def test_labelled_costs_are_aligned():
    costs = pd.DataFrame([[1, 3], [6, 2]], ["x", "y"], ["x", "y"])
    assert two_location_cost({"x": 10, "y": 0}, pd.Series({"y": 8, "x": 4}), costs, 1, 9) == 4 + 6 * 3 + 2 * 9


def test_two_periods_match_a_simulation():
    stock, demand = np.random.default_rng(0).uniform(0, 10, (2, 200, 2))
    first = np.minimum(stock[:, 0], demand[:, 0])
    carried = stock[:, 0] - first
    sold = first + np.minimum(carried + stock[:, 1], demand[:, 1])
    expected = 3 * sold + 4 * carried + 2 * (stock.sum(axis=1) - sold) + 9 * (demand.sum(axis=1) - sold)
    np.testing.assert_allclose(two_period_cost(stock, demand, 3, 4, 2, 9), expected)


@pytest.mark.parametrize(
    ("correlation", "delivery", "value"),
    [
        (-0.9, 207.43, 833.44),
        (-0.5, 215.21, 928.01),
        (0, 220.16, 995.75),
        (0.5, 223.44, 1046.03),
        (0.9, 225.40, 1079.58),
    ],
)
def test_the_two_period_example(correlation, delivery, value):
    cov = 2500 * np.array([[1, correlation], [correlation, 1]])
    demand, stock = dro.RandomVariable(dro.MeanCovariance([100, 100], cov)), cp.Variable(2)
    cost = two_period_cost(stock, demand, fulfillment=3, carrying=1, holding=2, penalty=9)
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(cost)), [stock[1] == 0])
    assert problem.solve() == pytest.approx(value, abs=0.006)
    assert stock.value[0] == pytest.approx(delivery, abs=0.05)


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ([[1, 3], [1.5, 2]], "local cost of 2 above a transfer cost of 1.5"),
        ([[1, 11], [3, 2]], "11 above penalty"),
        ([[-1, 3], [3, 2]], "negative"),
        (np.ones((3, 3)), r"shape \(2, 2\)"),
    ],
)
def test_costs_outside_the_convex_range_are_refused(costs, message):
    with pytest.raises(dro.InputError, match=message):
        two_location_cost([1, 1], [1, 1], costs, 1, 9)


def test_a_sale_dearer_than_its_loss_is_refused():
    with pytest.raises(dro.InputError, match="fulfillment is 12"):
        two_period_cost([1, 1], [1, 1], 12, 1, 2, 9)
