"""One recourse cost in several terms is exact. Different costs of the same decisions cannot each have their own."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.methods.recourse import method
from tests.methods.recourse.models import Network, solved
from tests.methods.recourse.random_models import grade
from tests.small_models import assert_optimal

SAMPLES = np.array([[2.0, 6], [5, 3], [7, 8]])
BALL = dro.Wasserstein(SAMPLES, 0.5, norm=1) & dro.Box(0, 12)


def mean_and_cvar(cost):
    return 0.5 * dro.sup_expectation(cost) + dro.sup_cvar(0.5 * cost, 0.4)


@pytest.mark.parametrize("variant", ["mixed", "limited"])
@pytest.mark.parametrize("seed", range(4, 8))
def test_random_models_match_the_extensive_form(seed, variant):
    assert grade(seed, 3, variant=variant) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", [6, 7])
def test_two_costs_are_safe(seed):
    assert grade(seed, 3, variant="two costs") in ("optimal", "conservative", "infeasible")


def test_generated_pieces_reach_the_cost_written_as_a_maximum(monkeypatch):
    network = Network(2)
    truth = network.solve(BALL, None, mean_and_cvar).value
    monkeypatch.setattr(method, "_listed", lambda plan: {})
    assert_optimal(network.solve(BALL, "any", mean_and_cvar, method="recourse"), truth)


@pytest.mark.parametrize("ambiguity", [BALL, dro.TotalVariation(SAMPLES, 0.2)], ids=["ball", "points"])
def test_a_cost_with_maxima_is_one_cost_and_decides_on_a_new_day(ambiguity):
    z, stock = dro.RandomVariable(ambiguity), cp.Variable(2)
    rushed = dro.Adaptive(2, on=z, nonneg=True)

    def total(short):
        return cp.sum(stock) + mean_and_cvar(2 * cp.sum(short) + cp.pos(cp.sum(short) - 3))

    truth = solved(total(cp.pos(z - stock))).value
    assert_optimal(solved(total(rushed), [stock + rushed >= z]), truth)
    assert rushed.decide([11.0, 0.5]) == pytest.approx(np.maximum([11, 0.5] - stock.value, 0), abs=1e-6)


def test_different_costs_on_points_are_exact_and_decide_only_there():
    """The terms would each like the other source. Together they pay 3 for a unit from either."""
    z = dro.RandomVariable(dro.Distribution([1.0, 3]))
    y = dro.Adaptive(2, on=z, nonneg=True)
    terms = dro.sup_expectation(y[0] + 2 * y[1]) + dro.sup_expectation(2 * y[0] + y[1])
    assert_optimal(solved(terms, [cp.sum(y) >= z]), 6)
    with pytest.raises(dro.InputError, match="different costs"):
        y.decide(2.0)
