"""The value-at-risk and mixes of CVaRs, against formulas and programs over the probabilities."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import dro

TAILS, WEIGHTS = np.array([0.1, 1, 0.4]), np.array([0.3, 0.2, 0.5])
MEAN, COV = np.array([0.05, 0.1]), np.array([[0.01, 0.004], [0.004, 0.04]])


def mix(loss):
    return dro.sup_cvar(loss, TAILS, weights=WEIGHTS)


def mix_under(losses, probabilities):
    excesses = np.maximum(losses - losses[:, None], 0) @ probabilities
    return WEIGHTS @ [(losses + excesses / tail).min() for tail in TAILS]


@pytest.mark.parametrize(
    ("known", "risk", "deviations"),
    [
        (dro.MeanCovariance, lambda loss: dro.sup_value_at_risk(loss, 0.1), 3),
        (dro.Gaussian, lambda loss: dro.sup_value_at_risk(loss, 0.1), norm.isf(0.1)),
        # The standard deviation of the weights that the mix gives the quantiles.
        (dro.MeanCovariance, mix, np.sqrt(WEIGHTS @ (1 / np.maximum.outer(TAILS, TAILS)) @ WEIGHTS - 1)),
        (dro.Gaussian, mix, WEIGHTS @ (norm.pdf(norm.isf(TAILS)) / TAILS)),
    ],
)
def test_a_portfolio_under_two_moments(known, risk, deviations):
    z, x = dro.RandomVariable(known(MEAN, COV)), cp.Variable(2, nonneg=True)
    formula = deviations * cp.norm(np.linalg.cholesky(COV).T @ x) - MEAN @ x
    wanted = cp.Problem(cp.Minimize(formula), [cp.sum(x) == 1]).solve(solver="CLARABEL")
    problem = dro.Problem(cp.Minimize(term := risk(-z @ x)), [cp.sum(x) == 1])
    assert (problem.solve(), problem.status) == (approx(wanted, rel=1e-5), "optimal")
    assert problem.result.worst_case is not None and dro.evaluate(term).value == approx(wanted, rel=1e-5)


def test_a_mix_has_one_worst_distribution():
    days = np.array([3.0, 5, 6, 8, 9, 14, 20])
    z = dro.RandomVariable(dro.FiniteSupport(days) & dro.Mean(7) & dro.CovarianceBound(7, 12))
    p, parts = cp.Variable(7, nonneg=True), cp.Variable((3, 7), nonneg=True)
    limits = [cp.sum(p) == 1, p @ days == 7, p @ (days - 7) ** 2 <= 12, cp.sum(parts, axis=1) == 1]
    limits += [tail * part <= p for tail, part in zip(TAILS, parts, strict=True)]
    wanted = cp.Problem(cp.Maximize(WEIGHTS @ parts @ abs(days - 6)), limits).solve(solver="CLARABEL")
    result = dro.evaluate(mix(cp.abs(z - 6)))
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=1e-6))
    assert mix_under(abs(result.worst_case.atoms - 6), result.worst_case.probabilities) == approx(
        wanted, rel=1e-5
    )


def test_several_mixes_in_constraints_are_not_pooled_as_cvars():
    z, x = dro.RandomVariable(dro.MeanCovariance(np.zeros(5), np.eye(5))), cp.Variable(5)
    limits = [dro.sup_cvar(z[i], [1, 0.1]) <= x[i] for i in range(5)]
    assert dro.Problem(cp.Minimize(cp.sum(x)), limits).solve() == approx(5 * 1.5, rel=1e-6)


def test_a_value_at_risk_that_does_not_bind_has_its_own_value():
    z, x = dro.RandomVariable(dro.Distribution(np.arange(10.0))), cp.Variable()
    risk = dro.sup_value_at_risk(z + cp.square(x), 0.3)
    dro.Problem(cp.Minimize(x), [x >= 1, risk <= 50]).solve()
    assert risk.value == approx(7, rel=1e-6)


@pytest.mark.parametrize(("known", "deviations"), [(dro.MeanCovariance, 3), (dro.Gaussian, norm.isf(0.1))])
def test_the_value_at_risk_of_a_shortage_is_the_shortage_at_the_quantile(known, deviations):
    z, x = dro.RandomVariable(known(10, 4)), cp.Variable()
    problem = dro.Problem(cp.Minimize(x + dro.sup_value_at_risk(9 * cp.pos(z - x), 0.1)))
    assert (problem.solve(), problem.status) == (approx(10 + 2 * deviations, rel=1e-6), "optimal")


def test_any_loss_of_a_known_distribution():
    z = dro.RandomVariable(dro.Distribution([1.0, 2, 3, 4], [0.1, 0.2, 0.3, 0.4]))
    for tail, wanted in ((0.29, np.log(2)), (0.3, np.log(3)), (0.05, 0)):
        result = dro.evaluate(dro.sup_value_at_risk(-cp.log(z), tail))
        assert (result.status, result.value) == ("optimal", approx(-wanted, abs=1e-7))


@pytest.mark.parametrize("function", [lambda z: z, lambda z: cp.power(z, 1.5)])
def test_a_cvar_is_no_lower_bound_on_a_value_at_risk(function):
    # The uniform distribution on [0, 10] is the worst, and its CVaR is above its quantile.
    z = dro.RandomVariable(dro.Unimodal(0) & dro.Box(0, 10))
    result = dro.evaluate(dro.sup_value_at_risk(function(z), 0.2))
    assert result.status == "conservative"
    assert result.lower - 1e-6 <= function(cp.Constant(8)).value <= result.upper


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"tail": [0.5, 0.05], "weights": [0.5, 0.6]}, "weights"),
        ({"tail": [0.5, 0.05], "weights": [1.5, -0.5]}, "weights"),
        ({"tail": [0.5, 0.05], "weights": [1]}, "weights"),
        ({"tail": [0.5, 0.05], "weights": [0.5, np.nan]}, "weights"),
        ({"tail": 0.05, "weights": [0.5, 0.5]}, "weights"),
        ({"tail": [0.5, 0], "weights": [0.5, 0.5]}, "tail"),
        ({"tail": [50, 5]}, "tail"),
        ({"tail": []}, "tail"),
    ],
)
def test_a_bad_argument_is_named(arguments, name):
    with pytest.raises(dro.InputError, match=name):
        dro.sup_cvar(dro.RandomVariable(dro.Box(0, 1)), **arguments)


@pytest.mark.parametrize("tail", [0, 1, [0.1, 0.2]])
def test_a_value_at_risk_takes_one_tail_inside_the_range(tail):
    with pytest.raises(dro.InputError, match="tail"):
        dro.sup_value_at_risk(dro.RandomVariable(dro.Box(0, 1)), tail)
