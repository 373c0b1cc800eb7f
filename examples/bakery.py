"""Plan the daily stock of one product at a bakery's 35 stores, and test the plan on later days."""

from __future__ import annotations

import argparse

import dro

# The data has no costs, so these are assumed. They are per unit.
HOLDING = 1.0
PENALTY = 4.0
TRANSFER = 1.0


def main(arguments: list[str] | None = None) -> dro.inventory.Backtest:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--stores", type=int, default=35, choices=range(1, 36), metavar="N", help="the first N"
    )
    demand = dro.datasets.load_bakery().iloc[:, : parser.parse_args(arguments).stores]
    past, later = demand.loc[:"2017"], demand.loc["2018":]
    network = dro.NestedFulfillment.flat(demand.columns, TRANSFER)

    print(f"Planning {network.size} bakery stores from the {len(past)} days of 2016-2017.")
    print(f"The costs are assumed: {HOLDING:g} for a unit left over, {PENALTY:g} for a lost sale, and")
    print(f"{TRANSFER:g} for a unit that one store sends to cover for another.", flush=True)
    report = dro.inventory.backtest(past, later, network, HOLDING, PENALTY)
    plan = report.plan

    stores = past.agg(["mean", "std"]).T.join(report.stock).rename_axis(None)
    print(f"\nDaily demand, and each plan's stock\n{stores.to_string(float_format='{:.1f}'.format)}")
    if idle := list(past.columns[past.sum() == 0]):
        opened = later[idle].sum(axis=1).mean()
        print(
            f"No demand in 2016-2017 at {' and '.join(idle)}, so no plan foresees their {opened:.0f} a day later."
        )

    print(
        f"\nGuarantee: the robust pooled plan costs at most {plan.guarantee:.1f} a day on average, under any"
    )
    print("demand with the mean and covariance of 2016-2017. Later days need not have those.")
    print(
        f"The best possible guarantee is in [{plan.lower:.1f}, {plan.guarantee:.1f}], a gap of {plan.gap:.2%}."
    )

    print(f"\n{report}")
    print(
        f"Cheapest from {later.index[0]:%Y-%m-%d} to {later.index[-1]:%Y-%m-%d}: {report.costs.mean().idxmin()}."
    )
    return report


if __name__ == "__main__":
    main()
