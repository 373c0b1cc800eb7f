"""A known distribution as a set, against the stochastic programs that it stands for."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dro
from tests.small_models import assert_optimal, minimise

POINTS, CHANCES = np.array([55.0, 100, 139, 900]), np.array([0.25, 0.35, 0.4, 0])
KNOWN = dro.Distribution(POINTS, CHANCES)
ROWS = pd.DataFrame({"rye": [10.0, 30], "bun": [1, 2]}, ["low", "high"])


def mean(known, loss=lambda z: z):
    result = dro.evaluate(dro.sup_expectation(loss(dro.RandomVariable(known))))
    assert result.status == "optimal"
    return result.value


def test_probabilities_are_equal_by_default_and_matched_by_label():
    assert mean(dro.Distribution([1, 2, 6])) == approx(3)
    for chances in (pd.Series({"high": 0.9, "low": 0.1}), {"high": 0.9, "low": 0.1}):
        assert mean(dro.Distribution(ROWS, chances), lambda z: z["rye"]) == approx(28)
        assert mean(dro.Distribution(ROWS["rye"], chances)) == approx(28)
    with pytest.raises(dro.InputError, match="probabilities"):
        dro.Distribution(ROWS, pd.Series({"high": 0.9, "mid": 0.1}))


def test_any_convex_loss_and_a_constraint_at_each_possible_atom():
    z, x = dro.RandomVariable(KNOWN), cp.Variable()
    direct = cp.Problem(cp.Minimize(CHANCES[:3] @ cp.exp(cp.abs(POINTS[:3] - x) / 50))).solve()
    assert_optimal(minimise(dro.sup_expectation(cp.exp(cp.abs(z - x) / 50))), direct)
    assert_optimal(minimise(x, [z <= x]), 139)
    assert KNOWN.expectation(z) == approx(CHANCES @ POINTS)


@pytest.mark.parametrize("rule", ["any", "lifted"])
def test_recourse(rule):
    z, stock = dro.RandomVariable(KNOWN), cp.Variable()
    rushed = dro.Adaptive(on=z, nonneg=True, rule=rule)
    assert_optimal(
        minimise(stock + dro.sup_expectation(2 * rushed), [stock + rushed >= z]), 100 + 2 * 0.4 * 39
    )
    assert KNOWN.expectation(rushed) == approx(0.4 * 39, abs=1e-4)


def test_it_joins_other_sets_and_sits_in_scenarios():
    box = dro.Box(0, pd.Series({"bun": 5, "rye": 50}))
    for known in (box & dro.Distribution(ROWS), dro.Distribution(ROWS) & box):
        assert mean(known, lambda z: z["rye"]) == approx(20)
    assert mean(box & dro.Distribution([[1, 10], [2, 30]]), lambda z: z["rye"]) == approx(20)
    assert mean(dro.Scenarios([KNOWN, dro.Box(0, 10)], [0.5, 0.5])) == approx(CHANCES @ POINTS / 2 + 5)
    for other in (dro.Box(0, 120), dro.Mean(80)):
        with pytest.raises(dro.EmptySetError):
            mean(KNOWN & other)


@pytest.mark.parametrize(
    "known",
    [
        dro.MeanCovariance(100, 900),
        dro.MeanCovariance.from_samples(ROWS),
        dro.Box(0, ROWS) & dro.Mean(ROWS / 2),
        dro.Scenarios([dro.Box(0, 200), KNOWN], [0.5, 0.5]),
    ],
)
def test_a_worst_case_is_a_set(known):
    def loss(z):
        return cp.pos(cp.sum(z) - 20)

    result = dro.evaluate(dro.sup_expectation(loss(z := dro.RandomVariable(known))))
    assert result.worst_case and dro.RandomVariable(result.worst_case).shape == z.shape
    assert mean(pickle.loads(pickle.dumps(result.worst_case)), loss) == approx(result.value, rel=1e-6)
    assert mean(dro.Box(lower=-1e9) & result.worst_case, loss) == approx(result.value, rel=1e-6)
