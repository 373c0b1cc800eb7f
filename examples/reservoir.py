"""Run a reservoir for a year of weeks, with ten past inflows for each week.

The nominal policy trusts those ten. The robust one allows for other probabilities, and saves more water. Both are then
tried on new years, some of which are drier than the past. With Matplotlib, it saves a figure.
"""

import importlib.util

import cvxpy as cp
import numpy as np
import pandas as pd

import dro

START, CAPACITY, TURBINE = 120.0, 300.0, 60.0
# Each further block of the load that water does not meet costs more: (from this amount on, this much more a unit).
TARIFF = (0, 1.0), (15, 3.0), (30, 16.0)
RADIUS = 0.15


def inflows(years, weeks, rng, wetness=1.0):
    season = 30 * (1 + 0.6 * np.sin(2 * np.pi * np.arange(weeks) / 52))
    return wetness * season * rng.gamma(4, 0.25, (years, weeks))


def load(weeks):
    return 50 - 6 * np.sin(2 * np.pi * np.arange(weeks) / 52)


def plan(history, radius, tol=0.01):
    """The result, and each week's use and spill. Nothing says that the level is the state: that is found."""
    weeks = history.shape[1]
    inflow = dro.RandomVariable(dro.Stagewise([dro.ChiSquare(week, radius) for week in history.T]))
    releases = [dro.Adaptive(2, on=inflow[: week + 1], nonneg=True) for week in range(weeks)]
    table = cp.vstack(releases)
    level = START + cp.cumsum(inflow - cp.sum(table, axis=1))
    cost = sum(price * cp.sum(cp.pos(load(weeks) - table[:, 0] - start)) for start, price in TARIFF)
    limits = [level >= 0, level <= CAPACITY, table[:, 0] <= TURBINE]
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(cost)), limits)
    problem.solve(tol=tol)
    return problem.result, releases


def simulate(releases, years):
    """The levels, with a row for each year, and each year's cost."""
    used, spilt = np.stack([week.decide(years) for week in releases], axis=1).transpose(2, 0, 1)
    short = load(years.shape[1]) - used
    costs = sum(price * np.maximum(short - start, 0).sum(axis=1) for start, price in TARIFF)
    return START + np.cumsum(years - used - spilt, axis=1), costs


def draw(result, levels):
    """The robust solve's bounds, and a fan of each policy's levels."""
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    result.plot(left)
    for name, table in levels.items():
        low, middle, high = np.percentile(table, [10, 50, 90], axis=0)
        (line,) = right.plot(1 + np.arange(len(middle)), middle, label=name)
        right.fill_between(line.get_xdata(), low, high, color=line.get_color(), alpha=0.2)
    right.set(xlabel="week", ylabel="level: median, and 80% of years")
    right.legend()
    return figure


def main(weeks=52, years=200, figure="reservoir.png"):
    rng = np.random.default_rng(0)
    history, costs, levels = inflows(10, weeks, rng), {}, {}
    trials = {"as before": inflows(years, weeks, rng), "20% drier": inflows(years, weeks, rng, 0.8)}
    for name, radius in (("nominal", 0), ("robust", RADIUS)):
        result, releases = plan(history, radius)
        costs[name] = {"guarantee": result.value}
        for climate, table in trials.items():
            levels[name], paid = simulate(releases, table)
            costs[name][climate] = paid.mean()
    print("The mean cost of a year:", costs := pd.DataFrame(costs).round(), sep="\n")
    if figure and importlib.util.find_spec("matplotlib"):
        draw(result, levels).savefig(figure)
        print(f"The bounds, and the levels in the drier years, are in {figure}.")
    return costs


if __name__ == "__main__":
    main()
