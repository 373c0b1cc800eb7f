"""A single chance constraint is optimal where that is proven, and its lower bound holds where it is not."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro
from tests.catalogue import SETS, draw_table

CANTELLI = 20 + 10 * 19**0.5
TIGHT = {
    "half line": (dro.MeanCovariance(20, 100) & dro.Box(lower=0), CANTELLI),
    "interval": (dro.MeanCovariance(20, 100) & dro.Box(0, 100), CANTELLI),
    "its end": (dro.MeanCovariance(20, 100) & dro.Box(0, 50), 50),
    "Markov, with a variance": (dro.MeanCovariance(20, 1e4) & dro.Box(lower=0), 400),
    "Markov": (dro.Mean(20) & dro.Box(lower=0), 400),
    "deviation": (dro.MeanAbsoluteDeviation(20, 1), 30),
    "semivariance": (dro.Semivariance(20, 10, 0.3), 20 + 10 * (0.65 / 0.05) ** 0.5),
    "part of one sample moves": (dro.Wasserstein(np.arange(10.0), 1), 9 + 1 / 0.05),
    "a whole sample moves": (dro.Wasserstein(np.arange(20.0), 1), 39),
    "samples": (dro.KullbackLeibler(np.arange(20.0), 0), 18),
    "a heavy sample": (dro.KullbackLeibler(np.arange(10.0), 0.1), 9),
}
# The CVaR, and the true optimum. Each set lets the tail have exactly its probability, and no more.
NOT_TIGHT = {
    "one member": (dro.MeanCovariance(0.05, 0.0475) & dro.Box(0, 1), 1, 0),
    "order infinity": (dro.Wasserstein(np.arange(20.0), 1, order=np.inf), 20, 19),
}


def service_level(ambiguity, integer=False):
    z, x = dro.RandomVariable(ambiguity), cp.Variable(integer=integer)
    problem = dro.Problem(cp.Minimize(x), [dro.chance_constraint(z <= x, 0.05)])
    problem.solve()
    return problem.result


@pytest.mark.parametrize("name", TIGHT)
def test_a_service_level(name):
    result = service_level(TIGHT[name][0])
    assert (result.status, result.value) == ("optimal", approx(TIGHT[name][1], rel=1e-6))


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("name", NOT_TIGHT)
def test_a_quantile_that_jumps_is_not_taken_for_the_cvar(name, integer):
    ambiguity, cvar, optimum = NOT_TIGHT[name]
    result = service_level(ambiguity, integer)
    assert (result.status, result.value) == ("conservative", approx(cvar, rel=1e-5))
    assert result.lower <= optimum + 1e-6


@pytest.mark.parametrize(("function", "wanted"), [(cp.abs, 10**0.5), (cp.square, 10)])
def test_chebyshevs_inequality(function, wanted):
    z, x = dro.RandomVariable(dro.MeanCovariance(0, 1)), cp.Variable()
    problem = dro.Problem(cp.Minimize(x), [dro.chance_constraint(function(z) <= x, 0.1)])
    assert (problem.solve(), problem.status) == (approx(wanted, rel=1e-6), "optimal")


@pytest.mark.parametrize("integer", [False, True])
def test_several_constraints_on_the_orthant(integer):
    mean, gain = np.array([1.0, 1.5, 2, 1.2]), np.array([1.1, 1.9, 2.3, 1.2])
    root = 0.2 * np.linalg.cholesky(0.8 * np.eye(4) + 0.2) * mean[:, None]
    z = dro.RandomVariable(dro.MeanCovariance(mean, root @ root.T) & dro.Box(lower=0))
    x, rows = cp.Variable(4, integer=integer), [(np.ones(4), 13, 0.1), (np.array([0, 1, 1, 0]), 9, 0.05)]
    limits = [dro.chance_constraint(z @ cp.multiply(a, x) <= b, tail) for a, b, tail in rows]
    problem = dro.Problem(cp.Maximize(gain @ x), [x >= 0, x <= 3, *limits])
    problem.solve()

    def excesses(v, times, norm):
        return [mean @ times(a, v) + (1 / t - 1) ** 0.5 * norm(root.T @ times(a, v)) - b for a, b, t in rows]

    if integer:
        plans = map(np.array, itertools.product(range(4), repeat=4))
        wanted = max(gain @ v for v in plans if max(excesses(v, np.multiply, np.linalg.norm)) <= 0)
    else:
        cones = [excess <= 0 for excess in excesses(x, cp.multiply, cp.norm)]
        wanted = cp.Problem(cp.Maximize(gain @ x), [x >= 0, x <= 3, *cones]).solve(solver="CLARABEL")
    assert (problem.status, problem.value) == ("optimal", approx(wanted, rel=2e-6))


@pytest.mark.parametrize(
    "name", ["Ellipsoid", "ExpectationBound", "DelageYe", "PowerMoment", "FiniteSupport"]
)
def test_a_decision_just_beyond_the_optimum_fails_too_often(name):
    data = draw_table(0, 1 if name == "PowerMoment" else 2)
    z, x = dro.RandomVariable(SETS[name](data) & dro.Box(0)), cp.Variable(data.shape[1], nonneg=True)
    problem = dro.Problem(cp.Maximize(cp.sum(x)), [dro.chance_constraint(z @ x <= 10, 0.2)])
    problem.solve()
    below, above = (dro.evaluate(dro.sup_probability(z @ x.value >= t)).value for t in (10.01, 9.99))
    assert problem.status == "optimal" and below <= 0.2 < above
