"""Stock four depots today. Tomorrow, once demand is known, move stock between them or rush in more.

The history is simulated. The moves are decisions that wait, and the solve finds the best policy of any form.
"""

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import dro

PLACES = np.array([[0, 0], [1, 0], [1, 2], [3, 1]])
FREIGHT = 0.5 * cdist(PLACES, PLACES)
PRICE, RUSH = 1.0, 4.0
HISTORY = np.random.default_rng(0).uniform(20, 140, (12, len(PLACES))).round()


def plan(rule):
    size = len(PLACES)
    demand = dro.RandomVariable(dro.Wasserstein(HISTORY, radius=5) & dro.Box(0, 200))
    stock = cp.Variable(size, nonneg=True)
    moved = dro.Adaptive((size, size), on=demand, rule=rule, nonneg=True)
    rushed = dro.Adaptive(size, on=demand, rule=rule, nonneg=True)
    later = cp.sum(cp.multiply(FREIGHT, moved)) + RUSH * cp.sum(rushed)
    met = stock + rushed + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) >= demand
    problem = dro.Problem(cp.Minimize(PRICE * cp.sum(stock) + dro.sup_expectation(later)), [met])
    problem.solve()
    return stock.value, moved, rushed, problem.result


def main():
    stock, moved, rushed, result = plan("any")
    print(f"Stock {stock.round(1)}, which costs at most {result.value:.1f} on average ({result.status}).")
    print(f"With moves that are affine in demand, the best guarantee is {plan('affine')[-1].value:.1f}.")

    today = np.array([150, 40, 60, 170])
    print(f"On a day with demand {today}, rush in {rushed.decide(today).round(1) + 0}, and move")
    for (source, target), units in np.ndenumerate(moved.decide(today)):
        if source != target and units > 0.05:
            print(f"  {units:.1f} from depot {source} to depot {target}")


if __name__ == "__main__":
    main()
