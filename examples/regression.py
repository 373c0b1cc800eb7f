"""Logistic regression that holds up when the data moves.

The data is simulated: 60 rows of 15 features, of which 3 matter, and a label of 1 or -1. The set moves the features and
keeps the labels fixed, so a label may multiply the features in the loss. The radius is chosen by cross-validation.
To doubt the labels too, replace ``fixed=["label"]`` by ``flips={"label": cost}``.
"""

import cvxpy as cp
import numpy as np
import pandas as pd

import dro

TRUTH = np.array([2.0, -1.5, 1.5] + [0.0] * 12)
COEFFICIENTS, INTERCEPT = cp.Variable(len(TRUTH)), cp.Variable()


def simulate(rows, rng):
    """The features, and then the label."""
    features = rng.standard_normal((rows, len(TRUTH)))
    labels = np.sign(features @ TRUTH + 0.5 + rng.logistic(size=rows))
    return pd.DataFrame(features).add_prefix("x").assign(label=labels)


def build(table, radius):
    """Moves are measured by their largest entry, which favours few coefficients, as the lasso does."""
    row = dro.RandomVariable(dro.Wasserstein(table, radius, norm=np.inf, fixed=["label"]))
    margin = row["label"] * (row[:-1] @ COEFFICIENTS + INTERCEPT)
    return dro.Problem(cp.Minimize(dro.sup_expectation(cp.logistic(-margin))))


def main():
    rng = np.random.default_rng(0)
    table, new = simulate(60, rng), simulate(20_000, rng).to_numpy()
    chosen = dro.select_radius(build, table, radii=[0.01, 0.03, 0.1], folds=3).radius
    losses = []
    for radius in (0.001, chosen):
        guarantee = build(table, radius).solve()
        margins = new[:, -1] * (new[:, :-1] @ COEFFICIENTS.value + INTERCEPT.value)
        losses.append(np.logaddexp(0, -margins).mean())
        print(
            f"Radius {radius:g}: {np.sum(np.abs(COEFFICIENTS.value) > 1e-4)} coefficients, and a mean loss of at most "
            f"{guarantee:.2f} in the set. On new rows it is {losses[-1]:.2f}, and {np.mean(margins < 0):.0%} are wrong."
        )
    return losses


if __name__ == "__main__":
    main()
