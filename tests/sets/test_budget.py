"""The budget set, against sorting and against the counterpart of Bertsimas and Sim."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro
from tests.small_models import assert_optimal, minimise

CENTER, DEVIATION = np.array([3.0, -1, 0, 2, 5]), np.array([1.0, 0.5, 2, 0, 0.1])


def protection(effects, gamma):
    ordered = -np.sort(-np.abs(effects))
    return ordered @ np.clip(gamma - np.arange(len(ordered)), 0, 1)


def worst(loss):
    result = dro.evaluate(dro.sup_expectation(loss))
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize("gamma", [0, 1e-6, 0.4, 1, 2.5, 4, 1e12])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_largest_effects_spend_the_budget(gamma, unit):
    slopes = np.array([1.0, -3, 0.2, 8, -4])
    result = worst(slopes @ dro.RandomVariable(dro.Budget(unit * CENTER, unit * DEVIATION, gamma)))
    assert result.value / unit == pytest.approx(slopes @ CENTER + protection(slopes * DEVIATION, gamma))
    moves = np.abs(result.worst_case.atoms / unit - CENTER) / np.maximum(DEVIATION, 1e-9)
    assert moves.max() <= 1 + 1e-6 and moves.sum(axis=1).max() <= gamma + 1e-6


@pytest.mark.parametrize("integer", [False, True])
def test_rows_agree_with_the_counterpart_by_hand(integer):
    rng, z = np.random.default_rng(0), dro.RandomVariable(dro.Budget(CENTER, DEVIATION, 1.5))
    loads, gain, x = rng.normal(size=(4, 5)), rng.normal(size=5), cp.Variable(5, integer=integer)
    price, limits = cp.Variable(4, nonneg=True), [cp.abs(x) <= 6]
    rows = [
        (row * CENTER) @ x + 1.5 * own + cp.sum(cp.pos(cp.abs(cp.multiply(row * DEVIATION, x)) - own)) <= 9
        for row, own in zip(loads, price, strict=True)
    ]
    by_hand = cp.Problem(cp.Minimize(gain @ x), rows + limits).solve(solver="HIGHS")
    assert_optimal(minimise(gain @ x, [loads @ cp.multiply(z, x) <= 9, *limits]), by_hand)


def test_scalars_fit_any_shape():
    assert worst(dro.RandomVariable(dro.Budget(10, 4, 0.5))).value == pytest.approx(12)
    z = dro.RandomVariable(dro.Budget(0, 1, 2) & dro.Box(upper=[0.5, 0.5, 0.5, 9, 0.2]))
    assert worst(z @ np.array([4, 3, 2, 1, 5])).value == pytest.approx(1 + 2 + 1.5 + 1 + 0.3)


def test_a_known_mean_halves_what_a_hinge_can_take():
    z = dro.RandomVariable(dro.Budget(np.zeros(4), 1, 3) & dro.Mean(np.zeros(4)))
    assert worst(cp.pos(cp.sum(z))).value == pytest.approx(1.5)


def test_labels_are_aligned():
    budget = dro.Budget(pd.Series({"a": 1.0, "b": 10}), pd.Series({"b": 3.0, "a": 1}), 1)
    z = dro.RandomVariable(dro.Box(upper=pd.Series({"b": 12.0, "a": 5})) & budget)
    atoms = worst(z["a"] + z["b"]).worst_case.atoms
    assert atoms.iloc[0].to_dict() == pytest.approx({"b": 12, "a": 4 / 3})


def test_from_samples_takes_the_smallest_budget():
    budget = dro.Budget.from_samples(pd.DataFrame({"a": [0, 4, 2, 3], "b": [5, 5, 7, 3], "c": 1}))
    assert (list(budget.center), list(budget.deviation), budget.gamma) == ([2, 5, 1], [2, 2, 0], 1.5)
    assert list(budget.labels) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 0], 1, -1), "budget.* at least 0"),
        (([0, 0], 1, np.nan), "gamma.* missing"),
        (([0, 0], 1, [1, 2]), "gamma.* one number"),
        (([0, 0], [1, -1], 1), "deviation must not be negative.* coordinate 1"),
        (([0, 0], [1, 1, 1], 1), "deviation has 3 entries"),
        (([0, np.inf], 1, 1), "center is infinite"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(dro.InputError, match=cause):
        dro.Budget(*arguments)


@pytest.mark.parametrize("other", [dro.Mean([0.8, 0.8]), dro.Box(lower=0.8)], ids=["mean", "box"])
def test_what_overspends_the_budget_is_empty(other):
    with pytest.raises(dro.EmptySetError, match="Budget"):
        dro.RandomVariable(dro.Budget([0, 0], 1, 1.5) & other)


@pytest.mark.parametrize("fixed_at", [2, 0])
def test_a_coordinate_that_cannot_move_may_have_any_unit(fixed_at):
    units, x, bound = np.array([1, 1e8, 1e-2, 1e-6, 1e7]), cp.Variable(5, nonneg=True), cp.Variable()
    center = np.where(DEVIATION > 0, CENTER + 4, fixed_at)
    z = dro.RandomVariable(dro.Budget(center * units, DEVIATION * units, 1.5))
    result = minimise(bound, [cp.abs(cp.multiply(1 / units, z) @ x) <= bound, x == 1])
    assert_optimal(result, center.sum() + protection(DEVIATION, 1.5))
