import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro

MEAN, COV = np.array([1.0, 2, 3]), np.array([[1, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 1.5]])


def vector():
    return dro.RandomVariable(dro.MeanCovariance(MEAN, COV))


def test_a_single_chance_constraint_is_exact_under_two_moments():
    z, x = vector(), cp.Variable(3, nonneg=True)
    problem = dro.Problem(cp.Maximize(cp.sum(x)), [dro.chance_constraint(z @ x <= 10, tail=0.1)])
    problem.solve()
    assert dro.evaluate(dro.sup_probability(z @ x >= 10)).value == approx(0.1, rel=1e-5)
    cone = MEAN @ x + 3 * cp.norm(np.linalg.cholesky(COV).T @ x) <= 10
    wanted = cp.Problem(cp.Maximize(cp.sum(x)), [cone]).solve(solver="CLARABEL")
    assert (problem.status, problem.value) == ("optimal", approx(wanted, rel=1e-6))


def test_a_joint_chance_constraint_is_safe_and_says_so():
    z, stock = vector(), cp.Variable(3)
    problem = dro.Problem(
        cp.Minimize(cp.sum(stock)), [dro.chance_constraint([z[0] <= stock[0], z[1:] <= stock[1:]], 0.1)]
    )
    problem.solve()
    assert problem.status == "conservative"
    assert "CVaR" in problem.result.message
    assert dro.evaluate(dro.sup_probability(cp.max(z - stock) >= 0)).value <= 0.1 + 1e-6


@pytest.mark.parametrize("corner", [[3, 5, 1], [2, 2.5, 6], [0, 0, 0]])
def test_the_probability_of_a_polyhedron_is_marshall_and_olkin(corner):
    z, point = vector(), cp.Variable(3)
    nearest = cp.Problem(cp.Minimize(cp.quad_form(point - MEAN, np.linalg.inv(COV))), [point >= corner])
    result = dro.evaluate(dro.sup_probability(z >= np.array(corner)))
    assert (result.status, result.value) == (
        "optimal",
        approx(1 / (1 + nearest.solve(solver="CLARABEL")), rel=1e-6),
    )
    worst = result.worst_case
    assert worst.probabilities @ (worst.atoms >= corner).all(axis=1) == approx(result.value, rel=2e-6)


def test_probabilities_around_samples():
    samples = np.array([[0.0, 0], [1, 1], [2, 3], [4, 4]])
    moved = dro.RandomVariable(dro.Wasserstein(samples, 0.5, norm=1))
    # The last sample is in the event, the third moves 1 for a quarter, and the rest of the budget moves the second.
    assert dro.evaluate(dro.sup_probability(cp.sum(moved) >= 6)).value == approx(0.5 + 0.25 / 4, rel=1e-6)
    reweighted = dro.RandomVariable(dro.TotalVariation(samples, 0.1))
    assert dro.evaluate(dro.sup_probability(cp.sum(reweighted) >= 5)).value == approx(0.6, rel=1e-6)
