import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import dro
from benchmarks.instances import portfolio
from dro.facts.families.log_mgf import NormalCumulant


def sampled_deviation(points, probabilities):
    """The largest ``sqrt(2 log E exp(q' w)) / |q|`` over many q."""
    rng = np.random.default_rng(0)
    q = rng.standard_normal((20000, points.shape[1])) * np.geomspace(1e-2, 10, 20000)[:, None]
    return np.sqrt(
        np.max(2 * logsumexp(q @ points.T, b=probabilities, axis=1) / np.maximum(np.sum(q**2, axis=1), 1e-6))
    )


@pytest.mark.parametrize(("tail", "value"), [(0.01, 0.0442), (0.1, 0.0054)])
def test_table_4_by_one_socp_and_by_cuts(tail, value):
    direct, greedy = (portfolio(dro.SubGaussian(np.zeros(50), 1), tail) for _ in range(2))
    assert round(direct.solve(), 4) == value
    assert (direct.result.method, direct.result.cone, direct.status) == ("conic", "SOCP", "optimal")
    assert greedy.solve(method="gip") == pytest.approx(direct.value, rel=1e-5) and greedy.result.cone == "EXP"


@pytest.mark.parametrize("tail", [0.1, 0.5, 0.8])
def test_the_socp_respects_a_lopsided_support(tail):
    z, x = (
        dro.RandomVariable(
            dro.SubGaussian([1, 2], [1, 2], [[1, 0.5], [0.5, 1]]) & dro.Box([0.9, -1], [9, 3])
        ),
        cp.Variable(2, nonneg=True),
    )
    problem = dro.Problem(cp.Minimize(dro.sup_cvar(z @ x - 2 * x[1], tail)), [cp.sum(x) == 1, x >= 0.3])
    direct = problem.solve()
    assert problem.result.method == "conic" and problem.status == "optimal"
    assert problem.to_cvxpy().solve(cp.CLARABEL) == pytest.approx(direct, rel=1e-4)
    assert problem.solve(method="gip") == pytest.approx(direct, rel=1e-4)


def test_the_socp_is_not_used_beside_other_facts_or_on_a_kinked_loss():
    alone, narrow = dro.SubGaussian(0, 1), dro.SubGaussian(0, 1) & dro.CovarianceBound(0, 0.01)
    assert dro.evaluate(dro.sup_cvar(dro.RandomVariable(narrow), 0.1)).value == pytest.approx(0.3, rel=1e-5)
    assert dro.evaluate(dro.sup_cvar(cp.abs(dro.RandomVariable(alone)), 0.1), max_iters=2).method == "gip"


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-5, 0), (1e3, 1e9)])
def test_a_shortfall_matches_the_surplus_bound_in_any_units(unit, shift):
    ambiguity, weights = dro.SubGaussian(shift + np.zeros(2), unit * np.array([2, 1])), np.array([1, -2])
    result = dro.evaluate(
        dro.sup_expectation(cp.pos(weights @ dro.RandomVariable(ambiguity) + shift - 4 * unit))
    )
    assert result.value == pytest.approx(ambiguity.surplus_bounds(shift - 4 * unit, weights)[0], rel=1e-5)
    assert result.status == "optimal"


def test_proposition_2():
    assert dro.SubGaussian(0, 1).surplus_bounds(0, 1) == pytest.approx((0.5, np.exp(-0.5)))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(1, 3))
def test_the_proven_deviation_is_never_below_the_true_one(seed, count, size):
    rng = np.random.default_rng(seed)
    probabilities, points = rng.dirichlet(np.ones(count)), rng.standard_normal((count, size))
    points -= probabilities @ points
    sampled, proven = sampled_deviation(points, probabilities), NormalCumulant().gauge(points, probabilities)
    assert sampled * (1 - 1e-5) <= proven <= sampled * (1.01 if size == 1 or count == 2 else 1.6)


def test_the_worst_case_of_many_pieces_is_a_member():
    z = dro.RandomVariable(dro.SubGaussian(np.zeros(2), 1))
    result = dro.evaluate(dro.sup_expectation(cp.sum(cp.pos(z - 1))), max_iters=5)
    assert sampled_deviation(result.worst_case.atoms, result.worst_case.probabilities) <= 1 + 1e-6
    assert 0 < result.lower <= 2 * dro.SubGaussian(0, 1).surplus_bounds(-1, 1)[0] <= result.upper + 1e-6


@pytest.mark.parametrize("columns", [1, 3])
def test_the_fitted_set_holds_its_data(columns):
    data = np.random.default_rng(0).exponential(size=(50, columns))
    fitted = dro.SubGaussian.from_samples(data)
    root = np.linalg.cholesky(np.outer(fitted.sigma, fitted.sigma) * fitted.correlation)
    assert 0.6 < sampled_deviation((data - data.mean(axis=0)) @ np.linalg.inv(root).T, 1 / 50) <= 1 + 1e-7


def test_bad_input_is_named():
    with pytest.raises(dro.InputError, match="sigma"):
        dro.SubGaussian([0, 0], [1, -1])
    with pytest.raises(dro.InputError, match="ones on its diagonal"):
        dro.SubGaussian([0, 0], 1, 4 * np.eye(2))
    with pytest.raises(dro.EmptySetError):
        dro.RandomVariable(dro.SubGaussian(0, 1) & dro.MeanCovariance(0, 2))
