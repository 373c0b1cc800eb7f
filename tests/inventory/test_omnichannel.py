import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import dro
from dro.inventory import omnichannel_cost

COSTS = {"holding": 1, "store_penalty": 9, "online_penalty": 6, "local_cost": 1, "cross_cost": 3}


def by_linear_program(stock, store, online, holding, store_penalty, online_penalty, local_cost, cross_cost):
    """The columns are the store sales, then the shipments from i to j."""
    n = len(stock)
    eye, ones = np.eye(n), np.ones((1, n))
    shipping = np.where(eye, local_cost, cross_cost).ravel()
    prices = np.append(np.full(n, -store_penalty), shipping - online_penalty) - holding
    rows = np.block([[eye, np.kron(eye, ones)], [eye, np.zeros((n, n * n))], [0 * eye, np.kron(ones, eye)]])
    idle = holding * stock.sum() + store_penalty * store.sum() + online_penalty * online.sum()
    return idle + linprog(prices, rows, np.concatenate([stock, store, online])).fun


@pytest.mark.parametrize("seed", range(8))
def test_it_is_the_least_cost_of_fulfillment(seed):
    rng = np.random.default_rng(seed)
    size, (holding, local, online) = 1 + seed % 4, np.sort(rng.uniform(0, 9, 3))
    costs = holding, online - local + rng.uniform(0, 5), online, local, rng.uniform(local, online + holding)
    stock, store, orders = rng.uniform(0, 20, size), *rng.uniform(0, 10, (2, 6, size))
    expected = [by_linear_program(stock, *day, *costs) for day in zip(store, orders, strict=True)]
    assert omnichannel_cost(stock, store, orders, *costs) == pytest.approx(expected)
    loss = omnichannel_cost(cp.Variable(size, value=stock), store[0], orders[0], *costs)
    assert loss.is_convex() and loss.value == pytest.approx(expected[0])


def test_labelled_tables_are_aligned():
    store = pd.DataFrame({"a": [4.0, 9], "b": [3.0, 0]}, index=["mon", "tue"])
    online = pd.DataFrame({"b": [2.0, 7], "a": [1.0, 1]}, index=store.index)
    costs = omnichannel_cost({"b": 2, "a": 10}, store, online, **COSTS)
    assert costs.to_dict() == {"mon": 19, "tue": 33}
    with pytest.raises(dro.InputError, match="same days"):
        omnichannel_cost([10, 2], store, online[::-1], **COSTS)
    with pytest.raises(dro.InputError, match="online_demand has 3 entries"):
        omnichannel_cost([10, 2], [4, 3], [1, 2, 3], **COSTS)


@pytest.mark.parametrize(
    ("name", "value"), [("cross_cost", 0.5), ("cross_cost", 8), ("store_penalty", 4), ("holding", -1)]
)
def test_costs_for_which_the_formula_fails_are_refused(name, value):
    with pytest.raises(dro.InputError, match=name):
        omnichannel_cost([1], [1], [1], **COSTS | {name: value})


@pytest.mark.parametrize("support", [dro.Box(), dro.Box(lower=0)])
def test_the_relaxation_is_safe_and_tight(support):
    data = np.random.default_rng(0).lognormal(3, 0.6, (200, 4))
    demand = dro.RandomVariable(dro.MeanCovariance.from_samples(data) & support)
    cost = omnichannel_cost(cp.Variable(2), demand[:2], demand[2:], **COSTS)
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(cost)))
    problem.solve(method="conic")
    exact = problem.result
    assert exact.lower * (1 - 1e-6) <= problem.solve(method="relaxation") <= 1.01 * exact.value
    assert 0.98 * exact.value <= problem.result.lower <= exact.value * (1 + 1e-6)
