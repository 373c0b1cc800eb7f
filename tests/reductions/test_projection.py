"""Two pieces under a mean and a covariance: the cone against the general dual, and against Scarf's formula."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro

E = dro.sup_expectation
TWO_PIECES = {
    "CVaR": lambda z, x, a: dro.sup_cvar(-z @ x, 0.1),
    "mean and CVaR": lambda z, x, a: E(-z @ x + x[0] + cp.pos(a @ z - x[0]) / 0.2),
    "absolute value": lambda z, x, a: E(cp.abs(z @ x - a @ z + 1)),
    "maximum": lambda z, x, a: E(cp.maximum(z @ x - 2, cp.norm(x) - a @ z) + cp.sum_squares(x)),
    "gain": lambda z, x, a: -dro.inf_expectation(cp.minimum(z @ x, a @ z)),
    "affine": lambda z, x, a: E(z @ x) + cp.norm(x),
    "holding and shortage": lambda z, x, a: E(3 * cp.pos(z @ x - 1) + cp.pos(0.7 - 0.7 * z @ x)),
    "two terms": lambda z, x, a: cp.maximum(dro.sup_cvar(z @ x, 0.3), 2 * E(cp.pos(a @ z - cp.sum(x)))),
}
NEAR_MISSES = {
    "three pieces": lambda z, x, a: E(cp.maximum(z @ x, a @ z, 1)),
    "two hinges": lambda z, x, a: E(cp.pos(z @ x) + cp.pos(a @ z - x[0])),
    "two kinks": lambda z, x, a: E(3 * cp.pos(z @ x - 1) + cp.pos(0.99 - z @ x)),
    "CVaR of a hinge": lambda z, x, a: dro.sup_cvar(cp.abs(z @ x - 1), 0.2),
}


def solved(cost, seed, family=dro.MeanCovariance, size=5, support=None, integer=False, rank=None):
    rng = np.random.default_rng(seed)
    root, mean = rng.normal(size=(size, rank or size)), rng.normal(size=size)
    ambiguity = family(mean, root @ root.T)
    if support is not None:
        reach = support * np.linalg.norm(root, axis=1)
        ambiguity = ambiguity & dro.Box(mean - reach, mean + reach)
    x = cp.Variable(size, integer=integer)
    objective = cp.Minimize(cost(dro.RandomVariable(ambiguity), x, rng.normal(size=size)))
    problem = dro.Problem(objective, [cp.sum(x) == 2, cp.abs(x) <= 2])
    problem.solve(method="conic")
    return problem.result


@pytest.mark.parametrize("family", [dro.MeanCovariance, dro.CovarianceBound])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(TWO_PIECES)))
def test_it_agrees_with_the_general_dual(seed, name, family, general_dual):
    rank = 3 if seed % 2 else None
    result = solved(TWO_PIECES[name], seed, family, rank=rank)
    with general_dual():
        reference = solved(TWO_PIECES[name], seed, family, rank=rank)
    assert (result.status, result.cone, reference.cone) == ("optimal", "SOCP", "SDP")
    assert result.value == approx(reference.value, rel=3e-6, abs=1e-7) and result.worst_case is not None


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_more_pieces_do_not_match(name):
    assert solved(NEAR_MISSES[name], 0).cone == "SDP"


@pytest.mark.parametrize(("support", "cone"), [(1.2, "SDP"), (50, "SOCP")])
def test_a_support_is_left_out_only_if_it_does_not_bind(support, cone, general_dual):
    result = solved(TWO_PIECES["CVaR"], 1, dro.CovarianceBound, support=support)
    with general_dual():
        reference = solved(TWO_PIECES["CVaR"], 1, dro.CovarianceBound, support=support)
    assert (result.status, result.cone, result.value) == ("optimal", cone, approx(reference.value, rel=3e-6))


@pytest.mark.parametrize("name", ["CVaR", "absolute value", "maximum"])
def test_with_integers(name, general_dual):
    result = solved(TWO_PIECES[name], 2, size=3, integer=True)
    with general_dual():
        assert result.value == approx(solved(TWO_PIECES[name], 2, size=3, integer=True).value, rel=3e-6)
    assert result.status == "optimal"


def test_a_dense_cone_is_factored_and_its_worst_case_has_the_two_moments():
    rng = np.random.default_rng(0)
    table, x = rng.normal(0.1, 1, (90, 40)) + rng.normal(size=(90, 1)), cp.Variable(40, nonneg=True)
    z = dro.RandomVariable(dro.MeanCovariance.from_samples(table))
    problem = dro.Problem(cp.Minimize(dro.sup_cvar(-z @ x, 0.05)), [cp.sum(x) == 1])
    value, losses, case = problem.solve(), -table @ x.value, problem.result.worst_case
    assert problem.status == "optimal" and value == approx(losses.mean() + 19**0.5 * losses.std(), rel=1e-6)
    assert case.probabilities @ case.atoms == approx(table.mean(axis=0), abs=1e-7)
    assert np.cov(case.atoms.T, aweights=case.probabilities, ddof=0) == approx(
        np.cov(table.T, ddof=0), abs=1e-6
    )


@pytest.mark.parametrize("shortfall", [1, 1e-2, 1e-4])
def test_far_in_the_tail(shortfall):
    z, x = dro.RandomVariable(dro.MeanCovariance(100, 900)), cp.Variable()
    problem = dro.Problem(cp.Minimize(x), [E(cp.pos(z - x)) <= shortfall])
    assert (
        problem.solve() == approx(100 + 225 / shortfall - shortfall, rel=1e-6) and problem.status == "optimal"
    )


def test_an_optimum_that_is_only_approached():
    """The cost falls toward the mean as the stock goes down without limit."""
    z, x, shares = dro.RandomVariable(dro.MeanCovariance(100, 900)), cp.Variable(), cp.Variable(3)
    cost = x + E(cp.pos(z - x)) - cp.sum(cp.entr(shares)) + 1e3 * shares[0]
    problem = dro.Problem(cp.Minimize(cost), [cp.sum(shares) == 1])
    problem.solve()
    assert problem.result.lower <= (100 - np.log(2)) * (1 + 1e-6) and problem.value >= 100 - np.log(2)
