"""Terms with no decision keep their error, and terms with no weight do not matter."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro

E, Z = dro.sup_expectation, dro.RandomVariable


def solved(cost, constraints=(), **options):
    problem = dro.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    return problem.result


def shortfall():
    """Exactly 15: Scarf's two points, 70 and 130, lie in the box. No formula is used for a box."""
    return E(cp.pos(Z(dro.MeanCovariance(100, 900) & dro.Box(0, 160)) - 100))


def tail():
    """Exactly 1 / 5, by Cantelli's inequality."""
    return dro.sup_probability(Z(dro.MeanCovariance(0, 1)) >= 2)


TIGHT = {
    "expectation": lambda room: shortfall() <= 15 + room,
    "turned round": lambda room: shortfall() >= 15 - room,
    "equality": lambda room: shortfall() == 15 + room,
    "probability": lambda room: tail() <= 0.2 + room,
    "difference": lambda room: shortfall() - 75 * tail() <= room,
    "gain": lambda room: dro.inf_expectation(Z(dro.Box(2, 3))) >= 2 - room,
    "robust": lambda room: cp.sum(Z(dro.Box(0, [0.1, 0.2]))) <= 0.3 + room,
    "chance": lambda room: dro.chance_constraint(Z(dro.MeanCovariance(0, 1)) <= 3 + room, 0.1),
    "parameters": lambda room: cp.sum(cp.Parameter(2, value=[0.1, 0.2])) <= 0.3 + room,
    "constants": lambda room: cp.Constant(0.1) + 0.2 - 0.3 <= room,
}


@pytest.mark.parametrize("name", TIGHT)
def test_a_constraint_with_no_decision_may_be_tight_but_not_broken(name):
    x = cp.Variable(nonneg=True)
    result = solved(x + 1, [TIGHT[name](0)])
    assert (result.status, result.value) == ("optimal", approx(1))
    assert solved(x + 1, [TIGHT[name](-1e-3)]).status == "infeasible"


def test_a_decision_pinned_by_a_constant_term():
    x = cp.Variable()
    result = solved(x, [x >= shortfall(), x <= 15])
    assert (result.status, result.value) == ("optimal", approx(15))


@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (lambda n: (n, [n >= 1e3 * shortfall()]), 15_000),
        (lambda n: (n, [n >= 1e6 * shortfall()]), 15_000_000),
        (lambda n: (-n, [n <= 1e6 * shortfall()]), -15_000_000),
        (lambda n: (n, [n >= 1e6 * (2 * shortfall() - 150 * tail())]), 0),
        (lambda n: (-n, [n * shortfall() <= 15e6]), -1e6),
        (lambda n: (n, [n >= 1e6 * shortfall() + Z(dro.Box(0, 1))]), 15_000_001),
    ],
)
def test_an_integer_that_turns_on_a_terms_last_digits_is_bracketed(model, optimum):
    result = solved(*model(cp.Variable(integer=True)), tol=1e-8)
    assert result.lower - 1e-3 <= optimum <= result.upper + 1e-3 and result.upper - result.lower <= 2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_terms_error_is_in_the_bounds_after_cancelling(sign):
    x = cp.Variable()
    for cost, rows in (
        (x + sign * 1e6 * (shortfall() - 15), [x >= 1]),
        (x, [x >= 1 + sign * 1e6 * (shortfall() - 15)]),
    ):
        result = solved(cost, rows)
        assert result.lower <= 1 <= result.upper


@pytest.mark.parametrize(
    "weighted",
    [
        lambda term, zero: zero * term,
        lambda term, zero: term * 0,
        lambda term, zero: zero * cp.pos(term - 1),
        lambda term, zero: np.array([0, 1]) @ cp.hstack([term, 0]),
    ],
)
@pytest.mark.parametrize("loss", [lambda z, x: cp.square(z), lambda z, x: cp.pos(x * z)])
def test_an_infinite_term_with_no_weight(weighted, loss):
    x, zero = cp.Variable(), cp.Parameter(nonneg=True, value=0)
    term = weighted(E(loss(Z(dro.Mean(0)), x)), zero)
    for result in (solved(cp.square(x - 1) + term), solved(cp.square(x - 1), [term <= 1])):
        assert (result.status, result.value) == ("optimal", approx(0, abs=1e-7))
    assert x.value == approx(1, abs=1e-3)


def test_a_term_with_no_weight_still_gets_its_value_and_worst_case():
    z, x, weight = Z(dro.MeanCovariance(0, 1)), cp.Variable(), cp.Parameter(nonneg=True, value=0)
    term = E(cp.pos(z - x))
    result = solved(cp.abs(x) + weight * term)
    assert term.value == approx(0.5, rel=1e-5) and result.worst_cases[term] is not None
    weight.value = 1
    assert solved(cp.abs(x) + weight * term).value == approx(0.5)
    assert solved(cp.abs(x) + 0 * term, [term <= 0.25]).value == approx(0.75, rel=1e-5)
