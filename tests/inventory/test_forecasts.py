import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dro
from dro.inventory import backtest, plan_products, plan_stock, weekday_forecast


@pytest.mark.parametrize(
    "relabel",
    [
        lambda days: days,
        lambda days: (days + pd.Timedelta(hours=23)).tz_localize("America/New_York"),
        lambda days: days.to_period("D"),
        lambda days: days.strftime("%Y-%m-%d"),
        lambda days: pd.Index(days.date),
    ],
)
def test_weekdays_go_by_the_calendar(sales, relabel):
    sales = sales.shift(30, freq="D").drop(pd.to_datetime(["2024-02-05", "2024-02-20", "2024-02-21"]))
    sales = sales.sample(frac=1, random_state=0)
    days = sales.index.append(pd.date_range(sales.index.max(), periods=3)[1:])
    earlier = [sales[np.isin((day - sales.index).days, [7, 14, 21])].mean() for day in days]
    forecast = weekday_forecast(sales.set_axis(relabel(sales.index)), weeks=3, ahead=2)
    np.testing.assert_allclose(forecast, earlier)
    assert list(forecast.index) == list(relabel(days))


def test_rows_without_dates_are_consecutive_days_or_refused(sales):
    np.testing.assert_allclose(weekday_forecast(sales.to_numpy(), ahead=1), weekday_forecast(sales, ahead=1))
    for table, words in [
        (sales.set_axis(sales.index.strftime("%d/%m/%Y")), "pd.to_datetime"),
        (sales.reset_index(drop=True).drop(5), "pd.to_datetime"),
        (pd.concat([sales, sales[:1]]), "several rows for 2024-01-01"),
    ]:
        with pytest.raises(dro.InputError, match=words):
            weekday_forecast(table)


def test_one_location_adds_scarfs_safety_stock_to_the_forecast(sales):
    forecast = weekday_forecast(sales["b"])[0] + 100
    errors = (sales["b"] - forecast).dropna()
    plan = plan_stock(sales["b"], dro.NestedFulfillment.flat(1, 0), 1, 4, forecast=forecast)
    plan, safety = pickle.loads(pickle.dumps(plan)), errors.mean() + 0.75 * errors.std(ddof=0)
    assert plan.guarantee == pytest.approx(2 * errors.std(ddof=0), rel=1e-6)
    assert plan.safety_stock[0] == pytest.approx(safety, rel=1e-3)
    np.testing.assert_allclose(plan.stock_for([[500], [10]]), [[500 + safety], [0]], rtol=1e-3)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_guarantee_is_for_the_next_forecast(towns, sales, nonnegative):
    forecast, day = weekday_forecast(sales), pd.Series({"a": 300, "b": 400, "c": 200})
    shuffled = forecast.iloc[::-1, ::-1]
    plan = plan_stock(sales, towns, 1, 5, forecast=shuffled, next_forecast=day, nonnegative=nonnegative)
    moved = plan_stock((sales - forecast + day).dropna(), towns, 1, 5, nonnegative=nonnegative)
    assert plan.guarantee == pytest.approx(moved.guarantee, rel=1e-5)
    pd.testing.assert_series_equal(plan.stock, moved.stock[plan.stock.index], atol=0.2)
    pd.testing.assert_series_equal(plan.stock_for(day), plan.stock)


@pytest.mark.parametrize(("planned", "nonnegative"), [(0, False), (15, False), (0, True), (22, True)])
def test_a_quiet_planned_day_leaves_the_safety_stock_alone(planned, nonnegative):
    # At equal costs, Scarf's stock is the mean: the forecast less 20.
    options = {"forecast": np.full(4, 100), "next_forecast": [planned], "nonnegative": nonnegative}
    plan = plan_stock([70, 90, 70, 90], dro.NestedFulfillment.flat(1, 0), 1, 1, **options)
    np.testing.assert_allclose(plan.stock_for([[100], [500]]), [[80], [480]], atol=0.01)
    assert plan.safety_stock[0] == pytest.approx(-20, abs=0.01)


def test_one_closed_location_changes_no_safety_stock(towns, sales):
    forecast, day = weekday_forecast(sales) + 40, pd.Series({"a": 0, "b": 150, "c": 60})
    usual, closed = (
        plan_stock(sales, towns, 1, 5, forecast=forecast, next_forecast=d) for d in (day + 99, day)
    )
    pd.testing.assert_series_equal(closed.safety_stock, usual.safety_stock, atol=0.05)
    assert closed.stock["a"] == pytest.approx(0, abs=1e-4)
    pd.testing.assert_series_equal(closed.stock_for(day), closed.stock)


def test_a_location_that_is_not_worth_stocking_stays_empty_on_a_busy_day():
    network = dro.NestedFulfillment.flat(1, 2, local_cost=2)  # a sale costs more than losing it
    report = backtest([8, 12], [500], network, 3, 1, forecast=[10, 10, 500])
    assert report.stock.iloc[0, :3].tolist() == pytest.approx([0, 0, 0], abs=1e-4)


def test_a_backtest_charges_each_day_its_own_stock(towns, sales, transportation):
    forecast = weekday_forecast(sales)
    report = backtest(sales[:50], sales[50:], towns, 1, 5, forecast=forecast)
    stocks = {
        "robust pooled": (forecast[50:] + report.plan.safety_stock).clip(0),
        "forecast alone": forecast[50:],
    }
    for name, stock in stocks.items():
        days = zip(stock[["a", "b", "c"]].to_numpy(), sales[50:][["a", "b", "c"]].to_numpy(), strict=True)
        np.testing.assert_allclose(
            report.costs[name], [transportation(towns.unit_costs, *day, 1, 5) for day in days]
        )
    assert report.summary["fitted cost"].idxmin() == "sample average"
    plain = [table[["a", "b", "c"]].to_numpy() for table in (sales[:50], sales[50:], forecast)]
    np.testing.assert_allclose(
        backtest(*plain[:2], towns, 1, 5, forecast=plain[2]).costs, report.costs, rtol=2e-3
    )


def test_products_have_their_own_forecasts_and_share_what_goes_by_location(towns, sales):
    demands = {"rye": sales, "spelt": 2 * sales}
    forecasts = {product: weekday_forecast(table) for product, table in demands.items()}
    capacity = pd.Series({"a": 30, "b": np.inf, "c": np.inf})
    outcome = plan_products(
        demands, towns, 1, 5, forecast=forecasts, capacity=capacity, n_jobs=1, progress=False
    )
    assert outcome.stock.loc["a"].tolist() == pytest.approx([30, 30], abs=1e-3)
    rye, spelt = (plan.safety_stock for plan in outcome.plans.values())
    np.testing.assert_allclose(spelt, 2 * rye, atol=0.1)
    with pytest.raises(dro.InputError, match="mapping from each product"):
        plan_products(demands, towns, 1, 5, forecast=forecasts["rye"])
    with pytest.raises(dro.InputError, match="both products and locations"):
        plan_products({"a": sales}, towns, 1, 5, capacity=capacity)


def test_polars_columns_are_matched_by_name(towns, sales):
    forecast = weekday_forecast(sales)
    plan = plan_stock(sales, towns, 1, 5, forecast=forecast)
    demand, other = (pl.DataFrame(table.iloc[:, ::-1].to_dict("list")) for table in (sales, forecast))
    pd.testing.assert_series_equal(plan_stock(sales, towns, 1, 5, forecast=other).stock, plan.stock)
    np.testing.assert_allclose(plan.stock_for(other[-2:]), plan.stock_for(forecast[-2:]))
    np.testing.assert_allclose(towns.cost(plan.stock, demand, 1, 5), towns.cost(plan.stock, sales, 1, 5))
    turned = pl.DataFrame(sales.to_dict("list"))
    np.testing.assert_allclose(towns.cost(plan.stock, turned, 1, 5), towns.cost(plan.stock, sales, 1, 5))


def test_a_bad_forecast_is_named(towns, sales):
    forecast = weekday_forecast(sales)
    for bad, words in [
        (forecast[1:], "no row .*2024-01-01"),
        (forecast.to_numpy()[1:], r"shape \(59, 3\)"),
        (forecast.rename(columns={"a": "d"}), "labels of forecast"),
        (forecast.assign(a=np.nan), "missing value .* column 'a'"),
        (forecast * np.nan, "blank on every day"),
        (weekday_forecast, "not a function"),
    ]:
        with pytest.raises(dro.InputError, match=words):
            plan_stock(sales, towns, 1, 5, forecast=bad)
    with pytest.raises(dro.InputError, match="blank in row 2024-01-01.*held out"):
        backtest(sales[10:], sales[:10], towns, 1, 5, forecast=forecast)
    with pytest.raises(dro.InputError, match="same labels for different days"):
        halves = [table.reset_index(drop=True) for table in (sales[:30], sales[30:], forecast)]
        backtest(*halves[:2], towns, 1, 5, forecast=halves[2])
    with pytest.raises(dro.InputError, match="needs `forecast`"):
        plan_stock(sales, towns, 1, 5, next_forecast=[1, 2, 3])
    with pytest.raises(dro.InputError, match="without forecasts"):
        plan_stock(sales, towns, 1, 5).stock_for([1, 2, 3])
