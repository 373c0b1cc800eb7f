import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro
from dro.inventory import backtest


@pytest.mark.parametrize("scale", [1e-4, 1, 1e6])
def test_sample_average_matches_the_program_over_every_shipment(towns, sales, scale):
    train = sales[:25]
    stock, flows = cp.Variable(3, nonneg=True), cp.Variable((25, 9), nonneg=True)
    demand, net = train[["a", "b", "c"]].to_numpy(), towns.unit_costs.to_numpy().ravel() - 6
    limits = [
        flows @ np.kron(np.eye(3), np.ones((3, 1))) <= cp.vstack([stock] * 25),
        flows @ np.kron(np.ones((3, 1)), np.eye(3)) <= demand,
    ]
    cost = cp.sum(stock) + (cp.sum(flows @ net) + 5 * demand.sum()) / 25
    least = cp.Problem(cp.Minimize(cost), limits).solve("HIGHS")
    fitted = backtest(scale * train, sales[25:], towns, 1, 5).summary["fitted cost"]
    assert fitted["sample average"] == pytest.approx(scale * least, rel=1e-6)
    assert fitted.idxmin() == "sample average"


def test_scarf_orders_and_held_out_costs(towns, sales, transportation):
    train, test = sales[:20], sales[20:][["a", "b", "c"]]
    report = backtest(train, test, towns, 1, 5)
    odds = np.sqrt(5 - pd.Series({"b": 0.5, "c": 0.8, "a": 0.2}))
    scarf = train.mean() + train.std(ddof=0) / 2 * (odds - 1 / odds)
    np.testing.assert_allclose(report.stock["Scarf per location"], scarf)
    costs = [transportation(towns.unit_costs, scarf[test.columns], day, 1, 5) for day in test.to_numpy()]
    np.testing.assert_allclose(report.costs["Scarf per location"], costs)
    row = report.summary.loc["Scarf per location"]
    assert row["mean cost"] == pytest.approx(np.mean(costs))
    assert row["worst 5%"] == pytest.approx(np.mean(sorted(costs)[-2:]))
    assert row["fill rate"] == pytest.approx(
        test.sum(axis=1).clip(upper=scarf.sum()).sum() / test.sum().sum()
    )
    assert report.costs.index.equals(test.index)
    assert repr(pickle.loads(pickle.dumps(report))).startswith("Backtest on 40 held-out days")
    assert "robust pooled" in report._repr_html_()


def test_columns_are_matched_by_label_when_the_network_has_no_names(sales):
    network = dro.NestedFulfillment.flat(3, 2, [0, 0.5, 1])
    straight, turned = (
        backtest(sales[:30], test[30:], network, 1, 5) for test in (sales, sales.iloc[:, ::-1])
    )
    pd.testing.assert_frame_equal(straight.costs, turned.costs)
    with pytest.raises(dro.InputError, match="labels of test"):
        backtest(sales, sales.rename(columns={"a": "d"}), network, 1, 5)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_constant_demand_is_stocked_exactly(towns, nonnegative):
    demand = np.tile([4.0, 0, 7], (3, 1))
    report = backtest(demand, demand[:1], towns, 1, 5, nonnegative=nonnegative)
    np.testing.assert_allclose(report.stock, demand.T, atol=1e-4)
