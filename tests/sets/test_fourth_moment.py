import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime, linprog

import dro
from dro.facts.families.quartic import FourthMoments
from tests.membership import moment_bounds


def bound(directions, std, fourth):
    squares = (directions * std) ** 2
    return directions**4 @ fourth + 3 * (squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1))


def test_one_dimension_matches_a_grid_of_atoms():
    grid = np.linspace(-8, 8, 3201)
    on_grid = linprog(-np.maximum(grid - 1.5, 0), [grid**2, grid**4], [1, 2], [grid**0, grid], [1, 0]).fun
    z = dro.RandomVariable(dro.FourthMoment(3e7, 1e3, 2e12))
    result = dro.evaluate(dro.sup_expectation(cp.pos(z - 3e7 - 1500)))
    assert result.status == "optimal" and result.value == pytest.approx(-1e3 * on_grid, rel=1e-4)


def test_a_normal_kurtosis_makes_a_sum_one_dimensional():
    std = np.array([1.0, 2, 2])
    z, total = (
        dro.RandomVariable(dro.FourthMoment(np.zeros(3), std, 3 * std**4)),
        dro.RandomVariable(dro.FourthMoment(0, 3, 243)),
    )
    want = dro.evaluate(dro.sup_expectation(cp.pos(total - 6))).value
    for method, cone in (("auto", "SDP"), ("gip", "SOCP")):
        result = dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z) - 6)), method=method)
        assert (result.status, result.cone) == ("optimal", cone) and result.value == pytest.approx(
            want, rel=1e-5
        )


def test_the_worst_case_of_many_pieces_obeys_every_direction():
    std, fourth = np.array([1.0, 2, 3]), np.array([1.5, 48, 500])
    z = dro.RandomVariable(dro.FourthMoment(np.zeros(3), std, fourth) & dro.Box(-6, 6))
    result = dro.evaluate(dro.sup_expectation(cp.sum(cp.pos(z - 1.5 * std))), tol=1e-2)
    directions, case = np.random.default_rng(0).standard_normal((20000, 3)) / std, result.worst_case
    ratios = (directions @ case.atoms.T) ** 4 @ case.probabilities / bound(directions, std, fourth)
    assert result.status == "optimal" and 0.95 < ratios.max() <= 1 + 1e-6


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_certificate_is_never_below_the_true_ratio(seed, count):
    rng = np.random.default_rng(seed)
    kurtosis, rows, directions = (
        rng.uniform(0.5, 16, 3),
        rng.standard_normal((count, 3)),
        rng.standard_normal((20000, 3)),
    )
    sampled = np.max(((directions @ rows.T) ** 4).sum(axis=1) / bound(directions, 1, kurtosis))
    proven = FourthMoments(np.zeros(3), np.eye(3), kurtosis).proven_ratio(rows, enough=0)
    assert sampled * (1 - 1e-12) <= proven <= 1.02 * sampled


def test_the_search_has_the_right_derivatives():
    rng = np.random.default_rng(0)
    family, rows, q = (
        FourthMoments(np.zeros(3), np.eye(3), np.array([1.0, 3, 9])),
        rng.normal(size=(4, 3)),
        rng.normal(size=3),
    )
    for order in (0, 1):
        numeric = approx_fprime(q, lambda q, order=order: family.shortfall(rows, q)[order])
        assert numeric == pytest.approx(family.shortfall(rows, q)[order + 1], rel=1e-4, abs=1e-5)


def test_the_fitted_set_holds_its_data():
    data = np.random.default_rng(0).exponential(size=(40, 3)) @ [[1, 0.5, 0], [0, 1, 0], [0, 0, 9]]
    fitted, directions = (
        dro.FourthMoment.from_samples(data),
        np.random.default_rng(1).standard_normal((5000, 3)),
    )
    forms, (variances, fourth) = directions @ (data - data.mean(axis=0)).T, moment_bounds(fitted, directions)
    assert 0.9 < np.max(np.mean(forms**4, axis=1) / fourth) <= 1
    assert np.mean(forms**2, axis=1) == pytest.approx(variances)
    assert dro.FourthMoment.from_samples([0, 0, 3]).fourth_moment == pytest.approx(6)


@pytest.mark.parametrize(
    "mixing",
    [
        [[1, 1, 1], [0, 0.3, 0], [0, 0, 0.3]],
        [[1, 1, 0, 0], [0, 0, 1, 1]],
        [[1, 0, 0.7, 0], [0, 1, 1.6, 0]],
        [[1, 1 + 1e-5], [0, 1e-5]],
        [[1, 2]],
    ],
    ids=["correlated", "repeated", "a mixture and a constant", "nearly repeated", "one factor"],
)
def test_the_fitted_set_lies_between_its_data_and_their_covariance(mixing):
    data = np.random.default_rng(0).uniform(size=(100, len(mixing))) @ mixing
    z, wide = (dro.RandomVariable(f.from_samples(data)) for f in (dro.FourthMoment, dro.CovarianceBound))
    result = dro.evaluate(dro.sup_cvar(cp.sum(z), 0.05), max_iters=5)
    assert np.sort(data.sum(axis=1))[-5:].mean() <= result.lower
    assert result.value < 0.9 * dro.evaluate(dro.sup_cvar(cp.sum(wide), 0.05)).value


def test_a_correlation_keeps_each_coordinate_its_own_fourth_moment():
    std, fourth, labels = np.array([1.0, 2]), np.array([2.0, 80]), ["a", "b"]
    joint = dro.FourthMoment(pd.Series(0.0, labels), std, fourth, correlation=[[1, 0.6], [0.6, 1]])
    z = dro.RandomVariable(dro.Mean(pd.Series(0.0, labels[::-1])) & joint)
    for label, *moments in zip(labels, std, fourth, strict=True):
        alone = dro.RandomVariable(dro.FourthMoment(0, *moments))
        got, want = (dro.evaluate(dro.sup_cvar(each, 0.02), tol=1e-4).value for each in (z[label], alone))
        assert got == pytest.approx(want, rel=2e-4)


def test_kurtoses_that_no_factors_have_are_refused():
    with pytest.raises(dro.InputError, match="kurtoses that are alike"):
        dro.FourthMoment([0, 0], 1, [3, 40], correlation=[[1, 0.95], [0.95, 1]])


def test_a_coordinate_with_no_spread_is_constant():
    z = dro.RandomVariable(dro.FourthMoment([1, 2, 0], [0, 1, 1], [1, 0, 3]))
    assert dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z) - 3))).value == pytest.approx(0.5, rel=1e-5)


def test_a_negative_moment_is_refused():
    with pytest.raises(dro.InputError, match="fourth_moment"):
        dro.FourthMoment(0, 1, -3)
