"""The Gelbrich ball against its formulas, its primal on given points, and the general dual."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dro
from tests.membership import gelbrich_distance

E = dro.sup_expectation
MEAN, SLOPE = np.array([1.0, -2, 0.5, 3]), np.array([2.0, -1, 1, 0.5])
ROOT = np.random.default_rng(0).normal(size=(4, 4))
COV = ROOT @ ROOT.T


def assert_member(result, ball):
    case = result.worst_case
    atoms = np.reshape(case.atoms, (len(case.probabilities), -1))
    assert (
        gelbrich_distance(atoms, case.probabilities, ball.mean, ball.cov) <= ball.radius * (1 + 1e-6) + 1e-6
    )


@pytest.mark.parametrize(
    ("radius", "rank", "tail"), [(0, 4, 0.1), (1e-5, 4, 0.1), (0.5, 2, 1e-3), (300, 4, 0.6), (1, 0, 0.1)]
)
def test_the_cvar_of_an_affine_loss_has_its_formula(radius, rank, tail):
    ball = dro.Gelbrich(MEAN, ROOT[:, :rank] @ ROOT[:, :rank].T, radius)
    result = dro.evaluate(dro.sup_cvar(dro.RandomVariable(ball) @ SLOPE, tail))
    wanted = (
        SLOPE @ MEAN
        + np.sqrt((1 / tail - 1) * SLOPE @ ball.cov @ SLOPE)
        + radius * np.sqrt(SLOPE @ SLOPE / tail)
    )
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=2e-6))
    assert_member(result, ball)


def test_a_square_has_its_formula():
    ball = dro.Gelbrich(MEAN, COV, 0.7)
    result = dro.evaluate(E(cp.square(dro.RandomVariable(ball) @ SLOPE)))
    root = np.sqrt((SLOPE @ MEAN) ** 2 + SLOPE @ COV @ SLOPE) + 0.7 * np.linalg.norm(SLOPE)
    assert (result.status, result.value) == ("optimal", approx(root**2, rel=2e-6))
    assert_member(result, ball)


def test_the_variance_has_a_floor_too():
    z = dro.RandomVariable(dro.Gelbrich(10, 25, 2) & dro.Mean(10))
    assert dro.evaluate(dro.inf_expectation(cp.square(z - 10))).value == approx(9, rel=2e-6)


LOSSES = {
    "affine": (lambda z, x: E(z @ x) + cp.norm(x), "SOCP"),
    "CVaR": (lambda z, x: dro.sup_cvar(-z @ x, 0.1), "SOCP"),
    "two slopes": (lambda z, x: E(cp.maximum(z @ x, z @ SLOPE - 4 * x[0])), "SOCP"),
    "three pieces": (lambda z, x: dro.sup_cvar(cp.abs(z @ x - 1), 0.3), "SDP"),
    "newsvendor": (lambda z, x: E(cp.sum(3 * cp.pos(z - x)[:3])) + cp.sum_squares(x), "SDP"),
}


def solved(name, ambiguity, integer=False):
    x = cp.Variable(4, integer=integer)
    problem = dro.Problem(
        cp.Minimize(LOSSES[name][0](dro.RandomVariable(ambiguity), x)), [cp.sum(x) == 2, cp.abs(x) <= 2]
    )
    problem.solve()
    return problem.result


@pytest.mark.parametrize(("name", "integer"), [*((name, False) for name in LOSSES), ("CVaR", True)])
def test_raised_pieces_agree_with_the_general_dual(name, integer, general_dual):
    result = solved(name, ball := dro.Gelbrich(MEAN, COV, 0.6), integer)
    with general_dual():
        reference = solved(name, ball, integer)
    assert (result.status, reference.status, result.cone) == ("optimal", "optimal", LOSSES[name][1])
    assert result.value == approx(reference.value, rel=3e-6)
    assert_member(result, ball)


def test_a_support_is_left_out_only_if_it_does_not_bind():
    ball, reach = dro.Gelbrich(MEAN, COV, 0.6), np.sqrt(np.diag(COV))
    alone, wide, narrow = (
        solved("CVaR", ball & dro.Box(MEAN - k * reach, MEAN + k * reach)) for k in (np.inf, 50, 1.3)
    )
    assert (wide.status, wide.cone, wide.value) == ("optimal", "SOCP", approx(alone.value, rel=2e-6))
    assert narrow.cone == "SDP" and narrow.lower <= narrow.value < alone.value - 0.1


@pytest.mark.parametrize("support", [dro.Box(0, 8), dro.FiniteSupport(np.linspace(0, 8, 401))])
def test_a_scalar_against_masses_on_a_grid(support):
    """``(m - 3)^2 + (s - 2)^2`` is ``E (z - 3)^2 + 4 - 4 s``."""
    grid, p = np.linspace(0, 8, 401) - 3, cp.Variable(401, nonneg=True)
    near = p @ grid**2 + 4 - 4 * cp.sqrt(p @ grid**2 - cp.square(p @ grid)) <= 0.5**2
    on_grid = cp.Problem(cp.Maximize(p @ np.maximum(grid - 4, 0)), [near, cp.sum(p) == 1]).solve("CLARABEL")
    result = dro.evaluate(E(cp.pos(dro.RandomVariable(dro.Gelbrich(3, 4, 0.5) & support) - 7)))
    assert (result.status, result.value) == ("optimal", approx(on_grid, rel=1e-4))


def test_a_single_chance_constraint_is_exact():
    z, x = dro.RandomVariable(dro.Gelbrich(100, 900, 5)), cp.Variable()
    problem = dro.Problem(cp.Minimize(x), [dro.chance_constraint(z <= x, 0.1)])
    assert (problem.solve(), problem.status) == (approx(190 + 5 * 10**0.5, rel=2e-6), "optimal")


def test_labels_are_aligned():
    names = pd.Index(list("abcd"))
    ball = dro.Gelbrich(pd.Series(MEAN, names), pd.DataFrame(COV, names, names).iloc[::-1, ::-1], 0.5)
    z = dro.RandomVariable(dro.Box(lower=pd.Series(-1e3, names[::-1])) & ball)
    assert dro.evaluate(dro.sup_cvar(z["b"], 0.5)).value == approx(-2 + COV[1, 1] ** 0.5 + 0.5 * 2**0.5, 2e-6)


@pytest.mark.parametrize(
    "other",
    [dro.Mean(12), dro.MeanCovariance(10, 49), dro.CovarianceBound(10, 9), dro.Box(7, 13), dro.Box(lower=12)],
)
def test_moments_out_of_reach_are_an_empty_set(other):
    with pytest.raises(dro.EmptySetError, match="Gelbrich"):
        dro.RandomVariable(dro.Gelbrich(10, 25, 1) & other)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, 1, -1), "radius"),
        ((0, 1, np.nan), "radius"),
        (([0, 0], [[1, 2], [2, 1]], 1), "cov"),
        (([0, 0], np.eye(3), 1), "cov"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(dro.InputError, match=words):
        dro.Gelbrich(*arguments)
