"""A normal distribution, against SciPy's quadrature and second-order cone programs in plain CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import dro
from tests.small_models import assert_optimal, minimise

MEAN = np.array([1.0, 2, 1.5])
ROOT = np.array([[0.3, 0, 0], [0.2, 0.9, 0], [-0.1, 0.1, 0.4]])
COV = ROOT @ ROOT.T
LAW = stats.norm(100, 30)


@pytest.fixture
def z():
    return dro.RandomVariable(dro.Gaussian(MEAN, COV))


@pytest.fixture
def demand():
    return dro.RandomVariable(dro.Gaussian(100, 900))


@pytest.mark.parametrize("tail", [1e-6, 0.05, 0.5, 0.9, 0.999, 1])
def test_cvar(demand, tail):
    result = dro.evaluate(dro.sup_cvar(demand, tail=tail))
    assert_optimal(result, LAW.expect(lb=max(LAW.isf(tail), -300), ub=500, conditional=True, epsabs=0))
    assert result.worst_case.expectation(cp.square(demand - 100)) == approx(900)


@pytest.mark.parametrize("tail", [1e-9, 0.05, 0.49, 0.5, 0.7])
def test_a_chance_constraint_is_the_quantile(demand, tail):
    stock, scale = cp.Variable(), cp.Parameter(value=1.0)
    for inequality in (demand <= stock, cp.pos(scale * demand - stock) <= 0):
        problem = dro.Problem(cp.Minimize(stock), [dro.chance_constraint(inequality, tail=tail)])
        assert (problem.solve(), problem.status) == (approx(LAW.isf(tail)), "optimal")
    scale.value = 2
    assert pickle.loads(pickle.dumps(problem)).solve() == approx(2 * LAW.isf(tail))
    assert problem.solve() == approx(2 * LAW.isf(tail))


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("integer", [False, True])
def test_decisions_multiply_the_outcome(z, count, integer):
    x, rows = cp.Variable(3, integer=integer), np.random.default_rng(0).uniform(1, 2, (count, 3))
    limits = [dro.chance_constraint(cp.multiply(a, x) @ z <= 20, tail=0.1) for a in rows]
    result = minimise(dro.sup_cvar(-z @ x, tail=0.3), [*limits, x >= 0])
    k, q = stats.norm.expect(lb=stats.norm.isf(0.3), conditional=True), stats.norm.isf(0.1)
    if integer:
        grid = np.indices((20, 20, 20)).reshape(3, -1).T
        grid = grid[
            np.all([grid * a @ MEAN + q * np.linalg.norm(grid * a @ ROOT, axis=1) <= 20 for a in rows], 0)
        ]
        assert_optimal(result, np.min(k * np.linalg.norm(grid @ ROOT, axis=1) - grid @ MEAN))
        return
    cones = [cp.multiply(a, x) @ MEAN + q * cp.norm(cp.multiply(a, x) @ ROOT) <= 20 for a in rows]
    assert_optimal(
        result, cp.Problem(cp.Minimize(k * cp.norm(x @ ROOT) - MEAN @ x), [*cones, x >= 0]).solve()
    )


@pytest.mark.parametrize("tail", [0.05, 0.7])
def test_solving_again_with_a_parameter_that_is_added(demand, tail):
    stock, extra = cp.Variable(), cp.Parameter()
    problem = dro.Problem(cp.Minimize(stock), [dro.chance_constraint(demand + extra <= stock, tail=tail)])
    for extra.value in range(4):
        assert problem.solve() == approx(LAW.isf(tail) + extra.value)


def test_quadratics(z):
    x, second = cp.Variable(3), COV + np.outer(MEAN, MEAN)
    assert_optimal(
        minimise(dro.sup_expectation(cp.square(z @ x - 1))), 1 - MEAN @ np.linalg.solve(second, MEAN)
    )
    for distance in (cp.sum_squares(z - x), cp.norm(z - x) ** 2, cp.quad_form(z - x, np.eye(3))):
        assert_optimal(minimise(dro.sup_expectation(distance)), np.trace(COV))
    assert_optimal(dro.evaluate(dro.inf_expectation(z[0] * z[1] - z[2] ** 2)), second[0, 1] - second[2, 2])


def test_an_affine_rule(z):
    guess = dro.Adaptive(on=z[:1], rule="affine")
    assert_optimal(minimise(dro.sup_expectation(cp.square(guess - z[1]))), 0.81)


def test_the_probability_of_a_half_space(demand):
    assert_optimal(dro.evaluate(dro.sup_probability(demand >= 160)), LAW.sf(160))
    stock = cp.Variable()
    short = dro.sup_probability(2 * demand >= stock)
    for stock.value in (100, 560):
        assert short.value == approx(LAW.sf(stock.value / 2), rel=1e-9, abs=0)
        assert dro.evaluate(short).value == approx(short.value, abs=1e-11)
    with pytest.raises(dro.UnsupportedModelError, match="chance_constraint"):
        minimise(stock, [short <= 0.1])


def test_labels_and_a_singular_covariance():
    data = pd.DataFrame({"rye": [1.0, 3], "bun": [5, 9], "pie": [2, 2]})
    z = dro.RandomVariable(dro.Gaussian.from_samples(data))
    assert_optimal(dro.evaluate(dro.sup_cvar(z["bun"] + z["pie"], tail=0.5)), 9 + 2 * np.sqrt(2 / np.pi))
    assert dro.evaluate(dro.sup_probability(z["pie"] >= 2)).value == approx(1)


@pytest.mark.parametrize(
    "term",
    [
        lambda z, x: dro.sup_expectation(cp.pos(z[0] - 1)),
        lambda z, x: dro.sup_expectation(cp.abs(z @ x)),
        lambda z, x: dro.sup_expectation(cp.norm(z - x)),
        lambda z, x: dro.sup_expectation(cp.square(cp.pos(z[0] - x[0]))),
        lambda z, x: dro.sup_expectation(z[0] ** 4),
        lambda z, x: dro.sup_expectation(dro.Adaptive(on=z)),
        lambda z, x: dro.sup_cvar(cp.square(z[0] - x[0])),
        lambda z, x: dro.sup_probability(z >= 1),
        lambda z, x: dro.chance_constraint(z <= x).expr,
        lambda z, x: dro.chance_constraint(cp.abs(z[0]) <= x[0]).expr,
    ],
)
def test_other_terms_are_refused_with_a_way_out(z, term):
    x = cp.Variable(3)
    with pytest.raises(dro.UnsupportedModelError, match="MeanCovariance"):
        minimise(term(z, x))
    with pytest.raises(dro.UnsupportedModelError, match="MeanCovariance"):
        minimise(cp.sum(x), [term(z, x) <= 1 for _ in range(5)])


def test_a_chance_constraint_that_is_not_convex_is_refused(z):
    x = cp.Variable(3)
    with pytest.raises(dro.UnsupportedModelError, match="at most 0.5"):
        minimise(cp.sum(x), [dro.chance_constraint(z @ x >= k, tail=0.7) for k in range(5)])


def test_it_joins_no_other_set():
    normal = dro.Gaussian(100, 900)
    for known in (normal & dro.Box(lower=0), dro.Scenarios([normal, dro.Box(0, 1)], [0.5, 0.5])):
        with pytest.raises(dro.UnsupportedModelError, match="MeanCovariance"):
            dro.RandomVariable(known)
