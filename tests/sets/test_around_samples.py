"""The sets around samples against primal programs written straight from their definitions."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog, minimize_scalar
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import dro
from tests.small_models import assert_optimal, minimise

RNG = np.random.default_rng(0)
SAMPLES, WEIGHTS = RNG.integers(0, 13, (8, 2)) / 4, RNG.dirichlet(np.full(8, 4))
GRID = np.array(list(itertools.product(np.linspace(0, 3, 25), repeat=2)))
SLOPES, LEVELS = np.array([[0, 0], [2, 1], [-1, 3]]), np.array([0, -5, -4.5])
DIVERGENCES = {
    dro.KullbackLeibler: lambda p: cp.sum(cp.rel_entr(p, WEIGHTS)),
    dro.ChiSquare: lambda p: cp.sum(cp.square(p - WEIGHTS) / WEIGHTS),
    dro.TotalVariation: lambda p: cp.norm1(p - WEIGHTS) / 2,
}


def losses(points):
    return (points @ SLOPES.T + LEVELS).max(axis=1)


def worst(ambiguity):
    return dro.evaluate(dro.sup_expectation(cp.max(SLOPES @ dro.RandomVariable(ambiguity) + LEVELS)))


def transport_cost(distribution, norm):
    costs = cdist(SAMPLES, distribution.atoms, "minkowski", p=norm)
    rows, columns = costs.shape
    margins = np.vstack([np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))])
    return linprog(costs.ravel(), A_eq=margins, b_eq=np.append(WEIGHTS, distribution.probabilities)).fun


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("with_moments", [False, True])
def test_wasserstein_against_a_transport_plan_on_a_grid(norm, with_moments):
    ambiguity, mean = dro.Wasserstein(SAMPLES, 0.6, norm, WEIGHTS) & dro.Box(0, 3), WEIGHTS @ SAMPLES
    plan = cp.Variable((len(SAMPLES), len(GRID)), nonneg=True)
    p, costs = cp.sum(plan, axis=0), cdist(SAMPLES, GRID, "minkowski", p=norm)
    conditions = [cp.sum(plan, axis=1) == WEIGHTS, cp.sum(cp.multiply(plan, costs)) <= 0.6]
    if with_moments:
        ambiguity &= dro.DirectionalVariance(mean, np.eye(2))
        conditions += [p @ GRID == mean, p @ (GRID - mean) ** 2 <= 1]
    on_grid = cp.Problem(cp.Maximize(p @ losses(GRID)), conditions).solve(solver="HIGHS")
    result = worst(ambiguity)
    assert result.status == "optimal"
    assert on_grid - 1e-6 <= result.value <= on_grid * 1.005
    assert transport_cost(result.worst_case, norm) <= 0.6 + 1e-6
    assert 0 <= result.worst_case.atoms.min() <= result.worst_case.atoms.max() <= 3


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
@pytest.mark.parametrize("radius", [0, 1e-9, 1e-4, 2])
def test_wasserstein_without_a_support_adds_the_lipschitz_constant(norm, dual, radius):
    result = worst(dro.Wasserstein(SAMPLES, radius, norm, WEIGHTS))
    wanted = WEIGHTS @ losses(SAMPLES) + radius * np.linalg.norm(SLOPES, dual, axis=1).max()
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=1e-7))


@pytest.mark.parametrize("kind", DIVERGENCES)
@pytest.mark.parametrize("radius", [0.02, 0.4])
@pytest.mark.parametrize("with_mean", [False, True])
def test_divergences_against_their_primal(kind, radius, with_mean):
    p, ambiguity = cp.Variable(len(SAMPLES), nonneg=True), kind(SAMPLES, radius, WEIGHTS)
    conditions = [cp.sum(p) == 1, DIVERGENCES[kind](p) <= radius]
    if with_mean:
        ambiguity &= dro.Mean(WEIGHTS @ SAMPLES)
        conditions.append(p @ SAMPLES == WEIGHTS @ SAMPLES)
    wanted = cp.Problem(cp.Maximize(p @ losses(SAMPLES)), conditions).solve(solver="CLARABEL")
    result = worst(ambiguity)
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=2e-6))
    assert result.worst_case.probabilities @ losses(result.worst_case.atoms) == approx(wanted, rel=2e-6)


@pytest.mark.parametrize("radius", [1e-14, 1e-10, 1e-6, 1e-4, 1e-3])
def test_tiny_kullback_leibler_radii(radius):
    values = losses(SAMPLES) - WEIGHTS @ losses(SAMPLES)
    spread = np.sqrt(WEIGHTS @ values**2)
    guess = np.log(spread / np.sqrt(2 * radius))
    dual = minimize_scalar(
        lambda s: np.exp(s) * (radius + logsumexp(values / np.exp(s), b=WEIGHTS)),
        bounds=(guess - 1, guess + 1),
    )
    result = worst(dro.KullbackLeibler(SAMPLES, radius, WEIGHTS))
    assert (result.status, result.value) == (
        "optimal",
        approx(WEIGHTS @ losses(SAMPLES) + dual.fun, rel=1e-6),
    )


@pytest.mark.parametrize("kind", DIVERGENCES)
def test_radius_zero_is_the_sample_average_of_any_convex_loss(kind):
    z, x = dro.RandomVariable(kind(SAMPLES, 0, WEIGHTS)), cp.Variable(2)
    value = dro.Problem(cp.Minimize(dro.sup_expectation(cp.logistic(1 - z @ x) + cp.norm(z - x)))).solve()
    average = WEIGHTS @ (cp.logistic(1 - SAMPLES @ x) + cp.hstack([cp.norm(row - x) for row in SAMPLES]))
    assert value == approx(cp.Problem(cp.Minimize(average)).solve(solver="CLARABEL"), rel=2e-6)


def test_intersections_keep_both_parts_or_say_that_they_cannot():
    both = worst(dro.ChiSquare(SAMPLES, 0.3, WEIGHTS) & dro.TotalVariation(SAMPLES, 0.2, WEIGHTS))
    p = cp.Variable(len(SAMPLES), nonneg=True)
    limits = [cp.sum(p) == 1, DIVERGENCES[dro.ChiSquare](p) <= 0.3, DIVERGENCES[dro.TotalVariation](p) <= 0.2]
    assert both.value == approx(
        cp.Problem(cp.Maximize(p @ losses(SAMPLES)), limits).solve(solver="CLARABEL"), rel=2e-6
    )
    with pytest.raises(dro.UnsupportedModelError, match="Wasserstein & KullbackLeibler"):
        dro.RandomVariable(dro.Wasserstein(SAMPLES, 1) & dro.KullbackLeibler(SAMPLES, 1))


def test_delage_ye_holds_the_truth_about_as_often_as_asked():
    rng, held = np.random.default_rng(0), []
    for _ in range(40):
        fitted = dro.DelageYe.from_samples(rng.standard_normal((60, 2)), confidence=0.8)
        second = np.eye(2) + np.outer(fitted.mean, fitted.mean)
        near = fitted.mean @ np.linalg.solve(fitted.cov, fitted.mean) <= fitted.gamma1
        held.append(near and np.linalg.eigvalsh(fitted.gamma2 * fitted.cov - second)[0] >= 0)
    assert 0.65 <= np.mean(held) <= 0.95


def least(function, low, high):
    return minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-9}).fun


def worst_mean(ball, losses, weights, radius):
    """Each ball's scalar dual. The Wasserstein one is for a loss of slope 1."""
    if ball is dro.KullbackLeibler:
        return least(
            lambda s: np.exp(s) * (radius + logsumexp(losses / np.exp(s) + np.log(weights))), -20, 12
        )

    def with_floor(floor):
        mean = weights @ (raised := np.maximum(losses, floor))
        if ball is dro.ChiSquare:
            return mean + np.sqrt(radius * weights @ (raised - mean) ** 2)
        return mean + radius * (losses.max() - floor)

    if ball is dro.Wasserstein:
        return weights @ losses + radius
    return min(with_floor(losses.min()), least(with_floor, losses.min(), losses.max()))


FEATURE, NOISE = np.random.default_rng(0).normal(size=(2, 200))
TINY_WEIGHTS = {
    "kernel": (100 + 30 * FEATURE + 10 * NOISE, np.exp(-0.5 * ((FEATURE + 1) / 0.1) ** 2)),
    "narrow kernel": (100 + 30 * FEATURE + 10 * NOISE, np.exp(-0.5 * ((FEATURE + 1) / 0.01) ** 2)),
    "one sample": (np.array([100.0, 50, 130, 170, 900]), np.array([1, 1e-300, 1e-100, 1e-30, 0])),
    "far sample": (np.array([90.0, 100, 130, 1700]), np.array([1, 1, 1e-9, 1e-300])),
}


@pytest.mark.parametrize("case", TINY_WEIGHTS)
@pytest.mark.parametrize("ball", [dro.KullbackLeibler, dro.ChiSquare, dro.TotalVariation, dro.Wasserstein])
def test_tiny_weights(ball, case):
    demand, weights = TINY_WEIGHTS[case]
    z, x = dro.RandomVariable(ball(demand, 0.1, weights=weights)), cp.Variable()
    result = minimise(x + 4 * dro.sup_expectation(cp.pos(z - x)))
    reachable = (weights > 0) | (ball is dro.TotalVariation)
    demand, weights = demand[reachable], weights[reachable] / weights.sum()
    expected = least(lambda x: x + 4 * worst_mean(ball, np.maximum(demand - x, 0), weights, 0.1), 0, 2000)
    assert_optimal(result, expected)


def test_tiny_weights_in_a_joined_wasserstein_ball():
    """The bound is slack, so the worst case adds the radius times the slope to the one likely sample's cost."""
    demand, weights = TINY_WEIGHTS["one sample"]
    ball = dro.Wasserstein(demand, 0.1, weights=weights) & dro.ExpectationBound(cp.abs, 1e3)
    z, x = dro.RandomVariable(ball), cp.Variable()
    assert_optimal(minimise(x + 4 * dro.sup_expectation(cp.pos(z - x))), 100.4)
