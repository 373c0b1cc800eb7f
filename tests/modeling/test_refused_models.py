"""Models that cannot be solved as written are refused, with the reason."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from tests.small_models import COV, MEAN, assert_optimal, minimise


def test_squares_are_solved_or_explained():
    z, x = dro.RandomVariable(dro.MeanCovariance(MEAN, COV)), cp.Variable(3)
    assert_optimal(minimise(dro.sup_expectation(cp.sum_squares(z - x))), np.trace(COV))
    for loss in (cp.exp(z @ x), cp.pos(z[0] - x[0]) ** 2, cp.norm(z - x)):
        with pytest.raises(dro.UnsupportedModelError, match="Cannot read .*KullbackLeibler"):
            minimise(dro.sup_expectation(loss))


def test_two_random_vectors_in_one_constraint():
    z, w = (dro.RandomVariable(dro.Box(np.zeros(2), 1), name) for name in "zw")
    x = cp.Variable(2)
    with pytest.raises(dro.UnsupportedModelError, match="z and w.* one vector"):
        minimise(cp.sum(x), [dro.chance_constraint(z + w <= x, 0.1)])
    assert_optimal(minimise(cp.sum(x), [z + w <= x]), 4)
    assert_optimal(minimise(x[0], [dro.sup_expectation(z[0]) + dro.sup_cvar(w[0] - x[0]) <= 0]), 2)


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("holds_decision", [False, True])
def test_a_term_in_a_plain_problem_fails_loudly(holds_decision, solved):
    z, stock = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable(nonneg=True)
    cost = stock + dro.sup_expectation(5 * cp.pos(z - (stock if holds_decision else 1)))
    if solved:
        assert minimise(cost).value == pytest.approx(cost.value)
    with pytest.raises(dro.UnsupportedModelError, match="dro.Problem"):
        cp.Problem(cp.Minimize(cost)).solve()


@pytest.mark.parametrize("method", ["auto", "conic", "moments"])
def test_a_finite_set_constraint_is_not_relaxed_silently(method):
    z, stock = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable()
    with pytest.raises(dro.UnsupportedModelError, match="FiniteSet"):
        minimise(
            stock + dro.sup_expectation(5 * cp.pos(z - stock)), [cp.FiniteSet(stock, [1, 3])], method=method
        )
