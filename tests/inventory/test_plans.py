import pickle

import numpy as np
import pandas as pd
import pytest

import dro
from dro.inventory import plan_stock


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_guarantee_covers_the_data_and_the_worst_case_reaches_it(towns, sales, nonnegative):
    plan = plan_stock(sales, towns, 1, 5, nonnegative=nonnegative)
    worst = plan.result.worst_case
    assert list(plan.stock.index) == ["b", "c", "a"]
    assert towns.cost(plan.stock, sales, 1, 5).mean() < plan.lower <= plan.guarantee
    assert worst.probabilities @ towns.cost(plan.stock, worst.atoms, 1, 5) == pytest.approx(
        plan.guarantee, rel=1e-5
    )
    assert plan.gap <= 1e-6


def test_one_location_orders_as_scarf_does(sales):
    plan = plan_stock(sales["b"], dro.NestedFulfillment.flat(1, 0), holding=1, penalty=4)
    mean, std = sales["b"].mean(), sales["b"].std(ddof=0)
    assert plan.guarantee == pytest.approx(2 * std, rel=1e-6)
    assert plan.stock[0] == pytest.approx(mean + 0.75 * std, rel=1e-3)


def test_order_units_and_labels_do_not_matter(towns, sales):
    plan = plan_stock(sales, towns, 1, 5)
    other = plan_stock(1e4 * sales[["a", "b", "c"]].to_numpy(), towns, 1, 5)
    assert other.guarantee == pytest.approx(1e4 * plan.guarantee, rel=1e-6)
    pd.testing.assert_series_equal(other.stock / 1e4, plan.stock.sort_index(), atol=0.05)


def test_a_location_without_demand_gets_no_stock(towns, sales):
    assert plan_stock(sales.assign(c=0), towns, 1, 5).stock["c"] == pytest.approx(0, abs=1e-3)
    assert plan_stock(sales * 0, towns, 1, 5).guarantee == pytest.approx(0, abs=1e-6)


def test_a_plan_pickles_and_prints_briefly(sales):
    sales = sales.rename(columns={"a": "<a>"})
    plan = plan_stock(sales, dro.NestedFulfillment.flat(sales.columns, 1), 1, 5)
    assert repr(pickle.loads(pickle.dumps(plan))) == repr(plan)
    assert len(repr(plan).splitlines()) == 5
    assert f"guarantee {plan.guarantee:.6g}" in repr(plan)
    assert "&lt;a&gt;" in plan._repr_html_()


def test_bad_input_is_named(towns, sales):
    for demand, network, holding, message in [
        (sales.reset_index(), towns, 1, "move dates to the index"),
        (sales.assign(a=np.nan), towns, 1, "demand has a missing value .* column 'a'"),
        (sales.assign(a=-1), towns, 1, "negative, but is -1 in row 2024-01-01.*column a"),
        (sales[:0], towns, 1, "no rows"),
        (sales[["a", "b"]], towns, 1, r"lacks \['c'\]"),
        (sales.to_numpy().T, towns, 1, "3 locations"),
        (sales, 2.0, 1, "NestedFulfillment.flat"),
        (sales, towns, 0, "holding must be above 0"),
    ]:
        with pytest.raises(dro.InputError, match=message):
            plan_stock(demand, network, holding, 5)
