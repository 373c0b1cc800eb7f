"""Least absolute deviations that hold up when the data moves.

The data is simulated: 30 rows of 15 features, of which 3 matter. The set moves the features and the response together,
and its radius is chosen by cross-validation.
"""

import cvxpy as cp
import numpy as np

import dro

TRUTH = np.array([2.0, -1.0, 1.0] + [0.0] * 12)
COEFFICIENTS = cp.Variable(len(TRUTH))


def simulate(rows, rng):
    """The features, and then the response."""
    features = rng.standard_normal((rows, len(TRUTH)))
    return np.column_stack([features, features @ TRUTH + rng.standard_t(3, rows)])


def build(table, radius):
    """Moves are measured by their largest entry, which favours few coefficients, as the lasso does."""
    row = dro.RandomVariable(dro.Wasserstein(table, radius, norm=np.inf))
    return dro.Problem(cp.Minimize(dro.sup_expectation(cp.abs(row[-1] - row[:-1] @ COEFFICIENTS))))


def main():
    rng = np.random.default_rng(0)
    table, new = simulate(30, rng), simulate(20_000, rng)
    chosen = dro.select_radius(build, table, radii=[0, 0.1, 0.2, 0.4]).radius
    errors = []
    for radius in (0, chosen):
        guarantee = build(table, radius).solve()
        errors.append(np.abs(new[:, -1] - new[:, :-1] @ COEFFICIENTS.value).mean())
        print(
            f"Radius {radius:g}: {np.sum(np.abs(COEFFICIENTS.value) > 1e-4)} coefficients, and a mean error of at "
            f"most {guarantee:.2f} in the set. On new rows it is {errors[-1]:.2f}."
        )
    return errors


if __name__ == "__main__":
    main()
