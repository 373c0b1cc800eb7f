import signal

import joblib
import matplotlib
import numpy as np
import pandas as pd
import pytest

import dro
from dro.inventory import backtest, rolling_backtest, weekday_forecast


def roll(sales, towns, **changes):
    options = {"start": "2024-02-05", "window": 21, "every": 10, "forecast": weekday_forecast(sales, 3)}
    return rolling_backtest(sales, towns, 1, 5, **options | changes)


@pytest.mark.parametrize("has_forecast", [False, True])
def test_it_is_a_backtest_for_each_period(towns, sales, has_forecast):
    forecast = weekday_forecast(sales, 3) if has_forecast else None
    with joblib.parallel_config(backend="threading"):
        report = roll(sales, towns, forecast=forecast, n_jobs=2)
    parts = [
        backtest(sales[t - 21 : t], sales[t : t + 10], towns, 1, 5, forecast=forecast) for t in (35, 45, 55)
    ]
    pd.testing.assert_frame_equal(report.costs, pd.concat([part.costs for part in parts]))
    assert list(report.plans) == list(sales.index[35::10])
    assert report.plan.guarantee == parts[-1].plan.guarantee
    assert repr(report).startswith("Backtest on 25 held-out days, fitted 3 times")


@pytest.mark.parametrize("row", [45, 49])
def test_no_row_changes_the_stock_of_its_own_day_or_an_earlier_one(towns, sales, row):
    changed = sales.copy()
    changed[row:] = 3 * changed[row:] + 50
    before, after = (roll(table, towns).daily_stock for table in (sales, changed))
    pd.testing.assert_frame_equal(
        before.loc[: sales.index[row]], after.loc[: sales.index[row]], check_exact=True
    )
    assert (after.iloc[-1] != before.iloc[-1]).all()


def test_the_plot_shows_costs_and_stock_against_demand(towns, sales):
    matplotlib.use("Agg")
    report = roll(sales, towns, every=30)
    above, below = report.plot()
    assert [line.get_label() for line in above.lines] == list(report.costs)
    assert above.lines[0].get_ydata()[-1] == pytest.approx(report.costs.iloc[-7:, 0].mean())
    np.testing.assert_allclose(below.lines[0].get_ydata(), report.daily_stock["robust pooled"].sum(axis=1))
    np.testing.assert_allclose(below.lines[1].get_ydata(), sales[35:].sum(axis=1))
    matplotlib.pyplot.close(above.figure)


def test_ctrl_c_stops_the_backtest_and_not_one_solve(request):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    sales = dro.datasets.load_bakery().iloc[-60:, :14]
    network = dro.NestedFulfillment.flat(sales.columns, 1)
    with pytest.raises(KeyboardInterrupt):
        press = {"callback": lambda step: signal.raise_signal(signal.SIGINT) if step.iteration == 1 else None}
        rolling_backtest(sales, network, 1, 4, start="2019-04-21", window=40, every=5, **press)


def test_bad_arguments_are_named(towns, sales):
    for table, changes, words in [
        (sales[::-1], {}, "not in order of time"),
        (sales, {"start": "2025-01-01"}, "no row '2025-01-01'"),
        (sales, {"start": 40}, "no row 40"),
        (sales, {"window": 36}, "only 35 come before"),
        (sales, {"every": 0}, "every must be"),
        (sales, {"fillrate": 0.9}, "`fill_rate`"),
    ]:
        with pytest.raises(dro.InputError, match=words):
            roll(table, towns, **changes)
