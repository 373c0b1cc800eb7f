import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro
from dro.inventory import backtest, plan_stock, weekday_forecast

PRICES = pd.Series({"a": 1.0, "b": 2.0, "c": 0.5})
PACKS = pd.Series({"a": 12, "b": 25, "c": 10})
ROOM = pd.Series({"a": 40, "b": 200, "c": 35})


def the_days_themselves(table):
    return dro.Wasserstein(table.iloc[:, ::-1], radius=0)


def test_limits_give_the_model_written_out(towns, sales):
    plan = plan_stock(sales, towns, 1, 5, budget=300, unit_cost=PRICES, capacity=ROOM)
    demand, stock = dro.RandomVariable(dro.MeanCovariance.from_samples(sales[PRICES.index])), cp.Variable(3)
    rows = [stock >= 0, stock <= ROOM.to_numpy(), PRICES.to_numpy() @ stock <= 300]
    best = dro.Problem(cp.Minimize(dro.sup_expectation(towns.cost(stock, demand, 1, 5))), rows).solve()
    assert plan.guarantee == pytest.approx(best, rel=1e-5)
    assert 299.99 < plan.stock @ PRICES <= 300 + 1e-10 and (plan.stock[ROOM.index] <= ROOM).all()


def test_packs_are_the_best_of_every_choice(towns, sales):
    limits = {"budget": 300, "unit_cost": PRICES, "capacity": ROOM, "pack_size": PACKS}
    report = backtest(sales[:20], sales[20:], towns, 1, 5, ambiguity=the_days_themselves, **limits)
    choices = np.array(list(itertools.product(*map(range, ROOM // PACKS + 1)))) * PACKS.to_numpy()
    days = sales[:20][PRICES.index].to_numpy()
    least = min(towns.cost(stock, days, 1, 5).mean() for stock in choices[choices @ PRICES <= 300])
    assert report.plan.guarantee == pytest.approx(least, rel=1e-6)
    assert report.summary["fitted cost"][["robust pooled", "sample average"]].tolist() == pytest.approx(
        [least] * 2
    )


def test_every_plan_keeps_the_limits_on_every_day(towns, sales):
    limits = {"budget": 330, "unit_cost": PRICES, "capacity": ROOM, "pack_size": PACKS}
    report = backtest(sales[:54], sales[54:], towns, 1, 5, forecast=weekday_forecast(sales), **limits)
    for name in report.costs:
        stock = report.daily_stock[name][PRICES.index]
        assert (stock % PACKS == 0).all(axis=None) and (stock <= ROOM).all(axis=None)
        assert (stock @ PRICES).between(200, 330).all()


def test_a_day_over_the_limits_is_solved_anew_and_a_quiet_one_keeps_its_safety_stock(towns, sales):
    options = {"forecast": weekday_forecast(sales), "budget": 180, "capacity": ROOM}
    plan, busy = plan_stock(sales, towns, 1, 5, **options), pd.Series({"a": 90, "b": 50, "c": 10})
    exact = plan_stock(sales, towns, 1, 5, next_forecast=busy, **options)
    pd.testing.assert_series_equal(plan.stock_for(busy), exact.stock, atol=0.05)
    free = plan_stock(sales, towns, 1, 5, forecast=options["forecast"])
    pd.testing.assert_series_equal(plan.stock_for(busy / 10), free.stock_for(busy / 10))


def test_packs_keep_the_total_of_many_small_stocks():
    demand = np.full((3, 5), 4.0)
    plan = plan_stock(demand, dro.NestedFulfillment.flat(5, 0.1), 1, 4, forecast=demand, pack_size=10)
    assert plan.stock.sum() == plan.stock_for(demand[0]).sum() == 20


def test_service_matches_cantelli_and_scarf_and_the_sample_average_meets_it_on_its_days(towns, sales):
    mean, std = sales.sum(axis=1).mean(), sales.sum(axis=1).std(ddof=0)
    report = backtest(sales, sales, towns, 1, 5, service_level=0.95)
    assert report.plan.stock.sum() == pytest.approx(mean + std * np.sqrt(19), rel=1e-5)
    assert report.plan.result.status == "optimal"
    assert report.summary.loc["sample average", "service level"] == pytest.approx(0.95)
    report, lost = backtest(sales, sales, towns, 1, 5, fill_rate=0.99), 0.01 * mean
    assert report.plan.stock.sum() == pytest.approx(mean + std**2 / (4 * lost) - lost, rel=1e-5)
    assert report.summary.loc["sample average", "fill rate"] == pytest.approx(0.99)


def test_a_service_level_that_is_only_safe_keeps_a_true_lower_bound(towns, sales):
    plan = plan_stock(sales, towns, 1, 5, service_level=0.95, ambiguity=the_days_themselves)
    exact = backtest(sales, sales, towns, 1, 5, service_level=0.95).summary.loc[
        "sample average", "fitted cost"
    ]
    assert plan.lower <= exact * (1 + 1e-6) and exact <= plan.guarantee * (1 + 1e-6)
    assert (plan.result.status == "optimal") == (plan.guarantee - plan.lower <= 1e-6 * exact)


def test_a_day_whose_target_is_over_the_budget_is_refused_and_a_backtest_spends_the_budget(towns, sales):
    forecast, options = weekday_forecast(sales), {"service_level": 0.9, "budget": 500}
    forecast.iloc[-1] = [300, 60, 100]
    plan = plan_stock(sales[:58], towns, 1, 5, forecast=forecast, **options)
    with pytest.raises(dro.InputError, match="row 2024-02-29.* service level of 0.9.* allow 500"):
        plan.stock_for(forecast[58:])
    report = backtest(sales[:58], sales[58:], towns, 1, 5, forecast=forecast, **options)
    assert report.daily_stock["robust pooled"].iloc[-1].sum() == pytest.approx(500, rel=1e-5)


ONE, FLAT = dro.NestedFulfillment.flat(1, 0), np.full(4, 100.0)
ERRORS = np.array([-20, 20, -20, 20.0])


def scarf_stock(mean, fill_rate, std=20):
    """The larger of the best stock at equal costs and the least with Scarf's bound on lost sales at the target."""
    lost = (1 - fill_rate) * mean
    return mean + np.maximum(std**2 / (4 * lost) - lost, 0)


@pytest.mark.parametrize("planned", [10, 300, 2000])
def test_each_day_gets_the_stock_that_its_own_fill_rate_needs(planned):
    plan = plan_stock(FLAT + ERRORS, ONE, 1, 1, forecast=FLAT, next_forecast=[planned], fill_rate=0.98)
    days = np.array([[40.0], [300], [900]])
    np.testing.assert_allclose(plan.stock_for(days), scarf_stock(days, 0.98), rtol=1e-4)


def test_a_backtest_meets_the_fill_rate_on_a_quiet_day_and_goes_on_after_a_closed_one():
    report = backtest(FLAT + ERRORS, [40, 0], ONE, 1, 1, forecast=[*FLAT, 40, 0], fill_rate=0.98)
    quiet = report.daily_stock.iloc[0]
    assert quiet["robust pooled", 0] == pytest.approx(scarf_stock(40, 0.98), rel=1e-5)
    assert 60 - 2 * 0.02 * 40 <= quiet["sample average", 0] <= 60  # all of which cost the same
    with pytest.raises(dro.InputError, match="mean demand above zero"):
        report.plan.stock_for([0])


def test_packs_meet_the_target_where_rounding_would_not():
    demand = np.full((2, 2), 4.0)
    options = {"service_level": 0.9, "pack_size": [4, 10], "budget": 10}
    plan = plan_stock(demand, dro.NestedFulfillment.flat(2, 0.1), 1, 4, forecast=demand, **options)
    assert plan.stock_for([8, 1]).tolist() == [0, 10]


@pytest.mark.parametrize("ambiguity", [None, dro.Box.from_samples, lambda t: dro.KullbackLeibler(t, 0.1)])
@pytest.mark.parametrize(
    "options",
    [{"fill_rate": 0.95}, {"service_level": 0.9, "pack_size": 5}, {"fill_rate": 0.9, "nonnegative": True}],
)
def test_a_product_that_never_sold_needs_no_stock(towns, sales, ambiguity, options):
    none = 0 * sales[:6]
    for forecast in (None, none, none + 5):
        plan = plan_stock(none, towns, 1, 5, forecast=forecast, ambiguity=ambiguity, **options)
        assert (plan.stock.sum(), plan.guarantee) == pytest.approx((0, 0), abs=1e-6)


def test_a_ball_around_no_sales_still_needs_stock():
    # A tenth of the mass can move ten times the radius.
    plan = plan_stock(np.zeros(4), ONE, 1, 4, service_level=0.9, ambiguity=lambda t: dro.Wasserstein(t, 1))
    assert plan.stock[0] == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fill_rate": 0.99, "budget": 200}, "takes .* units in all to give a fill rate of 0.99.* allow 200"),
        ({"service_level": 0.5, "budget": 290, "pack_size": 150}, "no whole packs"),
        ({"fill_rate": 95}, "fill_rate is a share"),
        ({"pack_size": 0}, "pack_size must be above 0"),
        ({"capacity": {"a": 1, "b": -1, "c": 1}}, "capacity must be at least 0, but is -1 at 'b'"),
        ({"capacity": {"a": 1}}, "labels of capacity"),
        ({"unit_cost": 2}, "needs a budget"),
        ({"ambiguity": dro.Box(0, 1)}, "function from the table"),
        ({"ambiguity": np.mean}, "must return a set"),
        ({"ambiguity": lambda table: dro.Box(0, [1, 1])}, "3 locations"),
    ],
)
def test_what_cannot_be_planned_is_named(towns, sales, options, words):
    with pytest.raises(dro.InputError, match=words):
        plan_stock(sales, towns, 1, 5, **options)
