"""The probability of a half-space: the formula against the general dual, and against the CVaR that inverts it."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro
from tests.catalogue import draw_table
from tests.membership import excess, gelbrich_distance

DATA, WEIGHTS = draw_table(1, 5), np.array([1, -2, 0.5, 0, 1])


@pytest.mark.parametrize(
    "family", [dro.MeanCovariance, dro.CovarianceBound, dro.SubGaussian, dro.MeanAbsoluteDeviation, dro.Huber]
)
@pytest.mark.parametrize("tail", [1e-3, 0.2, 0.7])
def test_it_inverts_the_cvar(family, tail):
    loss = WEIGHTS @ dro.RandomVariable(ambiguity := family.from_samples(DATA))
    edge = dro.evaluate(dro.sup_cvar(loss, tail), tol=1e-8).value
    result = dro.evaluate(dro.sup_probability(-loss <= -edge))
    assert (result.status, result.cone, result.value) == ("optimal", "LP", approx(tail, rel=1e-5))
    case = result.worst_case
    assert case.probabilities @ (case.atoms @ WEIGHTS >= edge) == approx(tail, rel=1e-5)
    assert excess(ambiguity, case.atoms, case.probabilities, DATA) < 1e-6


@pytest.mark.parametrize(
    ("event", "support", "cone"),
    [
        (lambda y: y >= 5, dro.Box(-99, 99), "LP"),
        (lambda y: y >= 5, dro.Box(lower=0.9 * DATA.mean(axis=0)), "SDP"),
        (lambda y: y >= -1, dro.Box(-99, 99), "SDP"),
        (lambda y: cp.abs(y) >= 5, dro.Box(-99, 99), "SDP"),
    ],
)
def test_supports_and_near_misses(event, support, cone, general_dual):
    z = dro.RandomVariable(dro.CovarianceBound.from_samples(DATA) & support)
    term = dro.sup_probability(event(WEIGHTS @ (z - DATA.mean(axis=0))))
    result = dro.evaluate(term)
    with general_dual():
        assert (result.cone, result.value) == (cone, approx(dro.evaluate(term).value, rel=3e-6))


@pytest.mark.parametrize("rows", [1, 3, len(DATA)])
@pytest.mark.parametrize(("tail", "unit"), [(1e-3, 1e7), (0.2, 1), (0.7, 1e-5), (1, 1)])
def test_in_a_gelbrich_ball_it_inverts_the_cvar(rows, tail, unit):
    ball = dro.Gelbrich.from_samples(unit * DATA[:rows], 0.3 * unit)
    spread, gain = np.sqrt(WEIGHTS @ ball.cov @ WEIGHTS), ball.radius * np.linalg.norm(WEIGHTS)
    edge = WEIGHTS @ ball.mean + np.sqrt(1 / tail - 1) * spread + gain / np.sqrt(tail) - unit * (tail == 1)
    result = dro.evaluate(dro.sup_probability(WEIGHTS @ dro.RandomVariable(ball) >= edge))
    assert (result.status, result.cone, result.value) == ("optimal", "LP", approx(tail, rel=1e-6))
    case = result.worst_case
    assert case.probabilities @ (case.atoms @ WEIGHTS >= edge) == approx(tail, rel=1e-6)
    assert gelbrich_distance(case.atoms, case.probabilities, ball.mean, ball.cov) <= ball.radius * (1 + 1e-6)
