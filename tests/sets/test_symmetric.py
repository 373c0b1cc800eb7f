"""Symmetry against classical bounds, and against a linear program over pairs of atoms."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog

import dro
from tests.membership import asymmetry, covariance_excess, directions

E = dro.sup_expectation
MEAN, SLOPE = np.array([1.0, -2, 0.5, 3]), np.array([2.0, -1, 1, 0.5])
ROOT = np.random.default_rng(0).normal(size=(4, 4))
COV = ROOT @ ROOT.T


def assert_optimal(result, value, rel=2e-6):
    assert (result.status, result.value) == ("optimal", approx(value, rel=rel, abs=1e-9))


def on_pairs(points, loss, rows, limits):
    """The largest mean loss of an even mixture on points and their negatives, with ``E rows <= limits``."""
    gains = (loss(points) + loss(-points)) / 2
    return -linprog(-gains, rows, limits, [np.ones(len(points))], [1]).fun


@pytest.mark.parametrize("method", ["conic", "moments"])
@pytest.mark.parametrize(("mean", "std", "distance"), [(0, 1, 2), (3e6, 1e4, 0.5), (-2e-5, 1e-6, 10)])
def test_a_tail_has_half_of_chebyshevs_bound(mean, std, distance, method):
    z = dro.RandomVariable(dro.MeanCovariance(mean, std**2) & dro.Symmetric(mean))
    result = dro.evaluate(dro.sup_probability(z >= mean + distance * std), method=method)
    assert result.value == approx(min(1, distance**-2) / 2, rel=2e-6)


@pytest.mark.parametrize("moments", [dro.MeanCovariance, dro.CovarianceBound])
@pytest.mark.parametrize("tail", [1e-4, 0.1, 0.5, 0.8])
def test_the_cvar_of_an_affine_loss_has_its_formula(moments, tail):
    """Yu, Li, Schuurmans and Szepesvari, "A General Projection Property for Distribution Families"."""
    result = dro.evaluate(
        dro.sup_cvar(dro.RandomVariable(moments(MEAN, COV) & dro.Symmetric(MEAN)) @ SLOPE, tail)
    )
    factor = np.sqrt(min(tail, 1 - tail) / 2) / tail
    assert_optimal(result, SLOPE @ MEAN + factor * np.sqrt(SLOPE @ COV @ SLOPE))
    atoms, probabilities = result.worst_case.atoms, result.worst_case.probabilities
    assert asymmetry(atoms - MEAN, probabilities, directions(4)) < 1e-7
    assert covariance_excess(atoms, probabilities, MEAN, COV, moments is dro.MeanCovariance) < 1e-6


def test_a_chance_constraint_is_tight_below_one_half_and_safe_above():
    z, level = dro.RandomVariable(dro.MeanCovariance(5, 4) & dro.Symmetric(5)), cp.Variable()
    rare, common = (
        dro.Problem(cp.Minimize(level), [dro.chance_constraint(z <= level, t)]) for t in (0.02, 0.6)
    )
    rare.solve(), common.solve()
    assert_optimal(rare.result, 5 + 2 * 5)
    assert common.status == "conservative" and common.result.lower <= 5 < common.value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_pieces_on_a_box_agree_with_a_grid(seed, unit):
    rng, centre = np.random.default_rng(seed), unit * np.array([40, -3])
    slopes, levels = rng.normal(size=(3, 2)), rng.normal(size=3)
    spread = dro.ExpectationBound(lambda z: cp.abs(z - centre), unit * np.array([0.5, 0.8]))
    z = dro.RandomVariable(
        dro.Symmetric(centre) & spread & dro.Box(centre - [2 * unit, 9 * unit], centre + 3 * unit)
    )
    points = np.array(list(product(np.linspace(-2, 2, 9), np.linspace(-3, 3, 13))))
    wanted = on_pairs(points, lambda u: (u @ slopes.T + levels).max(axis=1), np.abs(points.T), [0.5, 0.8])
    assert_optimal(dro.evaluate(E(cp.max(slopes @ (z - centre) / unit + levels))), wanted)


@pytest.mark.parametrize("method", ["conic", "moments"])
def test_a_loss_that_is_not_convex_agrees_with_a_grid(method):
    z, points = dro.RandomVariable(dro.CovarianceBound(0, 1) & dro.Symmetric(0)), np.linspace(0, 8, 801)
    wanted = on_pairs(points, lambda u: np.clip(u - 1, 0, 0.5) + np.maximum(-u - 3, 0), [points**2], [1])
    loss = cp.minimum(cp.pos(z - 1), 0.5) + cp.pos(-z - 3)
    assert_optimal(dro.evaluate(E(loss), method=method), wanted)


@pytest.mark.parametrize("centre", [-2.3, 0, 2.3])
@pytest.mark.parametrize("is_unimodal", [False, True])
def test_an_odd_part_gains_nothing_however_far_the_atoms_go(centre, is_unimodal):
    z = dro.RandomVariable(
        dro.Symmetric(centre) & dro.Unimodal(centre) if is_unimodal else dro.Symmetric(centre)
    )
    d = z - centre
    assert_optimal(dro.evaluate(E(z)), centre)
    assert_optimal(dro.evaluate(E(cp.power(d, 3) - 0.7)), -0.7)
    assert_optimal(dro.evaluate(E(cp.pos(d - 1) - cp.pos(-d - 3))), 1)
    assert_optimal(
        dro.evaluate(dro.sup_probability(cp.abs(d - 7) <= 0.007)), 1 / 1001 if is_unimodal else 0.5
    )


def test_odd_moments_are_implied_and_a_hidden_even_part_is_refused():
    known = dro.GeneralizedMoments(
        [lambda z: z, lambda z: (z - 5.1) ** 2, lambda z: (z - 5.1) ** 3], [5.1, 1, 0]
    )
    z = dro.RandomVariable(known & dro.Symmetric(5.1) & dro.Unimodal(5.1))
    assert_optimal(dro.evaluate(dro.sup_probability(z >= 7.1)), 1 / 18)
    raw = dro.GeneralizedMoments([lambda z: z**3], [140]) & dro.Symmetric(5)  # so the variance is 1
    assert_optimal(dro.evaluate(E(cp.pos(dro.RandomVariable(raw & dro.Box(0)) - 6))), 1 / 8)
    with pytest.raises(dro.UnsupportedModelError, match="Bound the support"):
        dro.evaluate(E(cp.pos(dro.RandomVariable(raw) - 6)))


def test_on_points_each_has_the_mass_of_its_image():
    points = dro.FiniteSupport([[0.1, 1], [0.5, -1], [0.5, 1], [0.3, 0], [0.9, 0]])
    for ambiguity in (points & dro.Symmetric([0.3, 0]), dro.Symmetric([0.3, 0]) & points):
        result = dro.evaluate(E(cp.square(dro.RandomVariable(ambiguity)[0])))
        assert_optimal(result, 0.13)
        assert result.worst_case.atoms.tolist() == [[0.1, 1], [0.5, -1]]


def test_symmetry_restricts_a_coupling():
    coins = dro.Marginals([dro.Distribution([-1, 1], [0.5, 0.5])] * 3)
    for ambiguity, wanted in ((coins, 0.75), (coins & dro.Symmetric(0), 0.5)):
        assert_optimal(dro.evaluate(dro.sup_probability(cp.sum(dro.RandomVariable(ambiguity)) >= 1)), wanted)


def test_a_scenario_may_be_symmetric():
    regimes = dro.Scenarios([dro.Symmetric(0) & dro.MeanCovariance(0, 1), dro.Box(-1, 1)], [0.5, 0.5])
    assert_optimal(dro.evaluate(E(cp.pos(dro.RandomVariable(regimes) - 2))), 1 / 32)


def test_a_long_sum_gets_a_bound_and_a_symmetric_member():
    z = dro.RandomVariable(dro.Symmetric(0) & dro.MeanCovariance(np.zeros(12), np.eye(12) + 1))
    result = dro.evaluate(E(cp.sum(cp.pos(z - 1))))
    atoms, probabilities = result.worst_case.atoms, result.worst_case.probabilities
    assert asymmetry(atoms, probabilities, directions(12)) < 1e-7
    assert probabilities @ np.maximum(atoms - 1, 0).sum(axis=1) == approx(result.lower)


def test_labels_are_aligned_and_a_matrix_keeps_its_shape():
    table = pd.DataFrame(np.random.default_rng(1).normal([1, 20, 300], size=(9, 3)), columns=list("abc"))
    z = dro.RandomVariable(
        dro.Symmetric.from_samples(table[["c", "a", "b"]]) & dro.MeanCovariance.from_samples(table)
    )
    result = dro.evaluate(dro.sup_cvar(z["b"], 0.125))
    assert_optimal(result, table["b"].mean() + 2 * table["b"].std(ddof=0))
    assert list(result.worst_case.atoms.columns) == ["c", "a", "b"]
    matrix = dro.RandomVariable(dro.Symmetric(np.ones((2, 3))) & dro.Box(0, 5))
    result = dro.evaluate(dro.sup_cvar(cp.sum(matrix), 0.1))
    assert_optimal(result, 12)
    assert result.worst_case.atoms.shape[1:] == (2, 3)


@pytest.mark.parametrize(
    ("other", "error", "words"),
    [
        (dro.Mean(2), dro.EmptySetError, "center is 1 and Mean gives the mean 2"),
        (dro.Symmetric(2), dro.EmptySetError, "center as its mean"),
        (dro.Box(2), dro.EmptySetError, "outside the support"),
        (dro.MeanCovariance(1, 4) & dro.Box(0), dro.EmptySetError, "standard deviation is at most"),
        (dro.FiniteSupport([0, 3]), dro.EmptySetError, "no point of FiniteSupport"),
        (dro.Wasserstein([0, 2], 1), dro.UnsupportedModelError, "Symmetric & Wasserstein"),
    ],
)
def test_a_join_that_fails_says_why(other, error, words):
    with pytest.raises(error, match=words):
        dro.RandomVariable(dro.Symmetric(1) & other)


def test_rounding_neither_hides_a_small_even_part_nor_moves_an_edge():
    gap = dro.RandomVariable(dro.Symmetric(1e9) & dro.MeanCovariance(1e9, 1)) - 1e9
    assert dro.evaluate(E(gap + 1e-5 * cp.abs(gap))).value == approx(1e-5, rel=1e-3)
    z = dro.RandomVariable(dro.Symmetric(0.7) & dro.Box(0.1, 5))  # 2 * 0.7 - 0.1 < 1.3
    assert_optimal(dro.evaluate(dro.sup_probability(z >= 1.3)), 0.5)
