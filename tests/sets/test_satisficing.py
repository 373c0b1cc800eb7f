"""Robust satisficing as scenarios of cones, against its programs in a dual norm."""

import cvxpy as cp
import numpy as np
import pytest

import dro


def with_distance(samples, norm):
    """Each sample moves freely, and a last coordinate is at least how far it went."""
    cones = [
        dro.Support(lambda v, at=at: [cp.norm(v[:-1] - at, norm) <= v[-1]], len(at) + 1) for at in samples
    ]
    return dro.RandomVariable(dro.Scenarios(cones, np.full(len(cones), 1 / len(cones))))


@pytest.mark.parametrize(("norm", "dual", "share"), [(1, "inf", 1.3), (2, 2, 1.3), (1, "inf", 0.9)])
def test_the_least_fragile_regression(norm, dual, share):
    samples = np.random.default_rng(0).normal(size=(8, 3))
    samples[:, -1] += 2 * samples[:, 0]
    weights, fragility = cp.Variable(2), cp.Variable()
    error = cp.mean(cp.abs(samples[:, :-1] @ weights - samples[:, -1]))
    target = share * cp.Problem(cp.Minimize(error)).solve(cp.CLARABEL)
    steepest = cp.norm(cp.hstack([weights, np.ones(1)]), dual)
    want = cp.Problem(cp.Minimize(steepest), [error <= target]).solve(cp.CLARABEL)

    z = with_distance(samples, norm)
    met = dro.sup_expectation(cp.abs(z[:2] @ weights - z[2]) - fragility * z[3]) <= target
    problem = dro.Problem(cp.Minimize(fragility), [met])
    assert problem.solve() == pytest.approx(want, rel=1e-5)
    assert problem.status == ("optimal" if share > 1 else "infeasible")


def test_a_target_that_only_limits_the_growth():
    rng = np.random.default_rng(0)
    samples, penalties = rng.uniform(10, 30, (4, 6)), rng.uniform(2, 5, 6)
    z, stock, fragility = with_distance(samples, 1), cp.Variable(6, nonneg=True), cp.Variable()
    cost = cp.sum(stock) + penalties @ cp.pos(z[:6] - stock)
    problem = dro.Problem(cp.Minimize(fragility), [dro.sup_expectation(cost - fragility * z[6]) <= 170])
    assert (problem.solve(), problem.status) == (pytest.approx(penalties.max()), "optimal")
