import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

import dro
from dro.inventory import backtest, plan_stock
from dro.inventory._shipments import ShipmentCosts


def cheapest(costs, stock, demand, holding, penalty):
    """The cost and the lost sales of the transportation problem over every arc."""
    size = len(stock)
    rows = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    answer = linprog((costs - holding[:, None] - penalty).ravel(), rows, np.concatenate([stock, demand]))
    return answer.fun + holding @ stock + penalty @ demand, demand.sum() - answer.x.sum()


@pytest.mark.parametrize("seed", range(12))
def test_any_costs_give_the_transportation_problem(seed):
    rng = np.random.default_rng(seed)
    costs = rng.uniform(seed % 3, 6, (4, 4)) * np.where(np.eye(4), 1 / (1 + seed), 1)
    holding, penalty = rng.uniform(0.1, 2, 4), rng.uniform(0, 8, 4)
    stock, demand = rng.exponential(10, (2, 6, 4)) * (rng.random((2, 6, 4)) < 0.8)
    expected = [cheapest(costs, *day, holding, penalty) for day in zip(stock, demand, strict=True)]
    found = ShipmentCosts.of(costs, holding, penalty).realised(stock, demand)
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-7, atol=1e-7)


def test_the_trees_own_costs_give_the_trees_plans(towns, sales):
    tree, true = (
        backtest(sales[:30], sales[30:], towns, 1, 5, true_costs=costs)
        for costs in (False, towns.unit_costs.loc[sales.columns, sales.columns].to_numpy())
    )
    assert true.plan.result.status == "optimal"
    assert true.plan.guarantee == pytest.approx(tree.plan.guarantee, rel=1e-5)
    np.testing.assert_allclose(true.summary["fitted cost"], tree.summary["fitted cost"], rtol=1e-3)
    np.testing.assert_allclose(true.costs["Scarf per location"], tree.costs["Scarf per location"])


def test_a_matrix_without_labels_is_in_the_order_of_the_table(towns, sales):
    costs, rates = np.array([[0, 0.1, 0.2], [3, 0, 2], [4, 1, 0]]), (np.ones(3), np.full(3, 5))
    plan = plan_stock(sales[:8], towns, 1, 5, true_costs=costs, ambiguity=lambda t: dro.TotalVariation(t, 0))
    daily = [cheapest(costs, plan.stock.to_numpy(), day, *rates)[0] for day in sales[:8].to_numpy()]
    assert plan.guarantee == pytest.approx(np.mean(daily), rel=1e-6)


def test_the_default_tree_guarantees_the_true_cost_of_the_recorded_days():
    places, demand = np.array([0.0, 10, 21]), np.array([[0, 5, 20.0], [20, 5, 0]])
    plan = plan_stock(demand, dro.NestedFulfillment.from_coordinates(places, lambda km: km / 10), 4, 4)
    costs, rates = np.abs(places - places[:, None]) / 10, np.full((2, 3), 4)
    daily = [cheapest(costs, plan.stock.to_numpy(), day, *rates)[0] for day in demand]
    assert np.mean(daily) <= plan.guarantee * (1 + 1e-6)


def test_true_distances_match_the_loss_over_the_vertices_of_the_dual(sales):
    places = pd.Series({"a": 0.0, "c": 2.0, "b": 4.4})
    network = dro.NestedFulfillment.from_coordinates(places, lambda km: km, linkage="single")
    plan, eye = plan_stock(sales, network, 1, 5, true_costs=True), np.eye(3)
    # A unit of demand has a price between -holding and penalty, and prices differ by at most the distance.
    faces = [[*(eye[i] - eye[j]), -abs(places.iloc[i] - places.iloc[j])] for i, j in np.argwhere(eye == 0)]
    faces += [[*row, -5] for row in eye] + [[*-row, -1] for row in eye]
    prices = HalfspaceIntersection(np.array(faces), np.zeros(3)).intersections
    excess = dro.RandomVariable(dro.MeanCovariance.from_samples(sales[places.index])) - cp.Variable(3)
    best = dro.Problem(cp.Minimize(dro.sup_expectation(cp.max(prices @ excess)))).solve()
    assert plan.guarantee == pytest.approx(best, rel=1e-5)
    assert plan_stock(sales, network, 1, 5).guarantee + 0.1 < plan.lower


def test_costs_by_location_are_reached_by_the_worst_case(towns, sales):
    holding, penalty = pd.Series({"a": 1, "b": 0.5, "c": 2}), pd.Series({"a": 3, "b": 9, "c": 4})
    plan = plan_stock(
        sales[:8], towns, holding, penalty, nonnegative=True, ambiguity=lambda t: dro.Wasserstein(t, 5)
    )
    worst, rates = plan.result.worst_case, (holding.to_numpy(), penalty.to_numpy())
    stock, days = plan.stock[holding.index].to_numpy(), worst.atoms[holding.index].clip(0).to_numpy()
    costs = [cheapest(towns.unit_costs.to_numpy(), stock, day, *rates)[0] for day in days]
    assert worst.probabilities @ costs == pytest.approx(plan.guarantee, rel=1e-5)


def test_what_true_costs_cannot_do_is_named(towns, sales):
    with pytest.raises(dro.InputError, match="not built from distances"):
        plan_stock(sales, towns, 1, 5, true_costs=True)
    with pytest.raises(dro.InputError, match="fill rate of 0.9 cannot be promised"):
        plan_stock(sales, towns, 1, 5, true_costs=7 - 7 * np.eye(3), fill_rate=0.9)
    with pytest.raises(dro.UnsupportedModelError, match="TotalVariation"):
        plan_stock(np.eye(11), dro.NestedFulfillment.flat(11, 1), 1, np.linspace(4, 5, 11))
