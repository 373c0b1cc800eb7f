"""Plan tomorrow's stock of one product at a bakery's 35 stores, and test that way of planning on past days."""

from __future__ import annotations

import argparse

import pandas as pd

import dro

# The data has no costs, so these are assumed. They are per unit.
HOLDING = 1.0
PENALTY = 4.0
TRANSFER = 1.0
# A plan learns from the errors of the last 13 weeks, and the backtest makes a new one every 4.
WINDOW, EVERY = 91, 28


def main(arguments: list[str] | None = None) -> tuple[dro.inventory.Plan, dro.inventory.Backtest]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--stores", type=int, default=35, choices=range(1, 36), metavar="N", help="the first N"
    )
    parser.add_argument("--start", default="2018-01-01", metavar="DATE", help="the backtest's first day")
    chosen = parser.parse_args(arguments)
    demand = dro.datasets.load_bakery().iloc[:, : chosen.stores]
    network = dro.NestedFulfillment.flat(demand.columns, TRANSFER)
    forecast = dro.inventory.weekday_forecast(demand, ahead=1)
    tomorrow = forecast.iloc[-1]

    print(
        f"Planning {network.size} bakery stores for {tomorrow.name:%A %Y-%m-%d}, the day after the data ends."
    )
    print("The forecast is the mean of the same weekday in the last 8 weeks.")
    print(f"The costs are assumed: {HOLDING:g} for a unit left over, {PENALTY:g} for a lost sale, and")
    print(f"{TRANSFER:g} for a unit that one store sends to cover for another.", flush=True)
    plan = dro.inventory.plan_stock(
        demand[-WINDOW:], network, HOLDING, PENALTY, forecast=forecast, next_forecast=tomorrow
    )
    stores = pd.DataFrame({"forecast": tomorrow, "safety stock": plan.safety_stock, "stock": plan.stock})
    stores.loc["all"] = stores.sum()
    print(f"\n{stores.rename_axis(None).to_string(float_format='{:z.1f}'.format)}")
    print(
        f"\nGuarantee: this stock costs at most {plan.guarantee:.1f} on average, if the forecast's errors keep the"
    )
    print(f"mean and covariance of the last {WINDOW} days, whatever else their distribution does.")
    print(
        f"The best possible guarantee is in [{plan.lower:.1f}, {plan.guarantee:.1f}], a gap of {plan.gap:.2%}."
    )

    print(
        f"\nPlanning like this from {chosen.start} on, with new safety stocks every {EVERY} days:", flush=True
    )
    report = dro.inventory.rolling_backtest(
        demand, network, HOLDING, PENALTY, start=chosen.start, window=WINDOW, every=EVERY, forecast=forecast
    )
    print(f"\n{report}\n")
    print(f"Cheapest on average: {report.summary['mean cost'].idxmin()}.")
    print(f"Cheapest on the worst 5% of days: {report.summary['worst 5%'].idxmin()}.")
    return plan, report


if __name__ == "__main__":
    main()
