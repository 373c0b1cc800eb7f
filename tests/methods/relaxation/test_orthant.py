"""Members for intermittent demand, checked against the data's moments in plain NumPy."""

import cvxpy as cp
import numpy as np
import pytest

import dro


@pytest.mark.parametrize(("stores", "upper"), [(16, np.inf), (8, 25)])
def test_stores_that_never_sell_together_still_get_a_bad_member(stores, upper):
    rng = np.random.default_rng(0)
    table = (rng.random((200, stores)) < 0.08) * rng.poisson(3, (200, stores))
    assert not (table.T @ table).all()
    demand = dro.RandomVariable(dro.MeanCovariance.from_samples(table) & dro.Box(0, upper))
    stock, network = cp.Variable(stores, nonneg=True), dro.NestedFulfillment.flat(range(stores), 1)
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(network.cost(stock, demand, 1, 4))))
    problem.solve(method="relaxation")

    result = problem.result
    atoms, p = np.asarray(result.worst_case.atoms), np.asarray(result.worst_case.probabilities)
    assert p.min() >= 0 and atoms.min() >= 0 and atoms.max() <= upper
    assert p @ atoms == pytest.approx(table.mean(axis=0), abs=1e-8)
    assert atoms.T @ (p[:, None] * atoms) == pytest.approx(table.T @ table / 200, abs=1e-8)
    on_data = network.cost(stock.value, table, 1, 4).mean()
    assert (on_data + result.upper) / 2 < result.lower <= p @ network.cost(stock.value, atoms, 1, 4)
