"""Nodes with variables or constraints of their own: solved if they hold decisions alone, and otherwise refused."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import dro
from tests.small_models import assert_optimal, minimise

SAMPLES = np.array([1.0, 2, 3, 10])
E = dro.sup_expectation


def twice_the_positive_part(amount):
    y = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(2 * y), [y >= amount, y >= 0]), [y])


def in_an_indicator(amount):
    return cp.transforms.indicator([amount <= 0])


PLACES = {
    "expectation": lambda hidden: minimise(E(hidden)),
    "gain": lambda hidden: minimise(-dro.inf_expectation(-hidden)),
    "cvar": lambda hidden: minimise(dro.sup_cvar(hidden, 0.5)),
    "objective": lambda hidden: minimise(hidden),
    "robust": lambda hidden: minimise(0, [hidden <= 1]),
    "chance": lambda hidden: minimise(0, [dro.chance_constraint(hidden <= 1, 0.3)]),
    "probability": lambda hidden: dro.evaluate(dro.sup_probability(hidden >= 1)),
    "evaluate": lambda hidden: dro.evaluate(hidden),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("hide", [twice_the_positive_part, in_an_indicator])
@pytest.mark.parametrize("rule", [None, "any", "affine"])
def test_a_hidden_second_stage_is_refused(place, hide, rule):
    z, x = dro.RandomVariable(dro.Wasserstein(SAMPLES, 0)), cp.Variable(value=1.0)
    with pytest.raises(dro.UnsupportedModelError, match=r"dro\.Adaptive"):
        PLACES[place](hide((dro.Adaptive(on=z, rule=rule) if rule else z) - x))


def test_an_adaptive_in_a_support_function_is_refused():
    z, y = dro.RandomVariable(dro.Box(0, 1)), cp.Variable()
    with pytest.raises(dro.UnsupportedModelError, match=r"dro\.Adaptive"):
        E(z + cp.suppfunc(y, [y <= dro.Adaptive(on=z)])(cp.Variable()))


def test_a_partial_problem_of_the_decisions_is_solved_and_evaluated_anew():
    z, x = dro.RandomVariable(dro.Wasserstein(SAMPLES, 0)), cp.Variable()
    term = E(cp.pos(z - x) + twice_the_positive_part(x - 1))
    assert_optimal(minimise(term), 3)
    for x.value in (3.0, -2.0):
        expected = np.maximum(SAMPLES - x.value, 0).mean() + 2 * max(x.value - 1, 0)
        assert_optimal(dro.evaluate(term), expected)


def test_a_distribution_solves_a_partial_problem_at_each_atom():
    z, x = dro.RandomVariable(dro.Box(0, 10)), cp.Variable(value=2.0)
    mean = dro.Distribution(SAMPLES, np.full(4, 0.25), z).expectation(twice_the_positive_part(z - x))
    assert mean == pytest.approx(4.5)


@pytest.mark.parametrize("rule", ["any", "affine"])
def test_an_adaptive_in_a_chance_constraint_may_fail_in_the_tail(rule):
    """x = 2 covers half of the samples, and the CVaR form asks for the mean of the worst two."""
    z, x = dro.RandomVariable(dro.Wasserstein(SAMPLES, 0)), cp.Variable()
    y = dro.Adaptive(on=z, rule=rule)
    result = minimise(x, [dro.chance_constraint(cp.maximum(z - 100, y - x) <= 0, 0.5), y >= z])
    assert result.lower <= 2 + 1e-6 and result.upper <= 6.5 + 1e-5
