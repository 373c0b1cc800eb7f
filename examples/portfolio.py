"""A mean-CVaR portfolio that does not trust its few months of returns.

The returns are simulated, with one market factor and heavy tails, so each portfolio can be judged on many new days.
"""

import cvxpy as cp
import numpy as np
import pandas as pd

import dro

ASSETS, TAIL = 12, 0.05


def simulate(days, rng):
    """Daily returns in percent. Later assets earn more and vary more."""
    risk = np.linspace(0.8, 1.6, ASSETS)
    shocks = 0.4 * rng.standard_t(4, (days, 1)) + 0.7 * rng.standard_t(4, (days, ASSETS))
    return risk * (0.04 + shocks)


def invest(history, radius):
    """The weights with the least sum of the worst mean loss and the worst CVaR."""
    returns = dro.RandomVariable(dro.Wasserstein(history, radius, norm=2))
    weights = cp.Variable(ASSETS, nonneg=True)
    loss = -returns @ weights
    problem = dro.Problem(
        cp.Minimize(dro.sup_expectation(loss) + dro.sup_cvar(loss, TAIL)), [cp.sum(weights) == 1]
    )
    problem.solve()
    return weights.value, problem.result


def mean_plus_cvar(losses):
    return losses.mean() + np.sort(losses)[-round(TAIL * len(losses)) :].mean()


def main():
    rng = np.random.default_rng(0)
    history, future = simulate(100, rng), simulate(50_000, rng)
    rows = {}
    for radius in (0, 0.03, 0.1, 0.3):
        weights, result = invest(history, radius)
        rows[radius] = {
            "guarantee": result.value,
            "on new days": mean_plus_cvar(-future @ weights),
            "largest weight": weights.max(),
        }
    table = pd.DataFrame(rows).T.rename_axis("radius")
    print(
        f"Mean loss plus its CVaR at {TAIL:.0%}, in percent. Radius 0 is the sample average.\n{table.round(3)}"
    )
    return table


if __name__ == "__main__":
    main()
