"""A set that bounds a square is never called unbounded. Each value is the least over x of the worst |z - x|^2."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from tests.small_models import assert_optimal, minimise

CENTRED = dro.Mean(np.zeros(2))
DIAMOND = dro.Support(lambda z: [cp.norm1(z) <= 1], 2)
TRACE = CENTRED & dro.ExpectationBound(cp.sum_squares, 2)
QUARTIC = dro.ExpectationBound(lambda z: z**4, 1)


def projection(z):
    helper = cp.Variable(2)
    return [z == helper, cp.abs(helper) <= 1]


def least_square(ambiguity, robust=False):
    z = dro.RandomVariable(ambiguity)
    square, reach = cp.sum_squares(z - cp.Variable(z.shape)), cp.Variable()
    return minimise(reach, [square <= reach]) if robust else minimise(dro.sup_expectation(square))


@pytest.mark.parametrize(
    ("ambiguity", "value"),
    [
        (TRACE, 2),
        (CENTRED & dro.ExpectationBound(cp.square, [1, 2]), 3),
        (CENTRED & dro.ExpectationBound(lambda z: cp.quad_form(z, np.array([[2, 1], [1, 2]])), 3), 3),
        (dro.Mean([1e3, 1]) & dro.ExpectationBound(lambda z: cp.norm(z - [1e3, 0]) ** 2, 5), 4),
        (DIAMOND, 1),
        (dro.Symmetric(np.zeros(2)) & DIAMOND, 1),
        (dro.Wasserstein(np.zeros((1, 2)), 5, order=2) & DIAMOND, 1),
        (dro.Scenarios([TRACE, CENTRED & DIAMOND], [0.5, 0.5]), 1.5),
    ],
)
def test_exact_expectations(ambiguity, value):
    assert_optimal(least_square(ambiguity), value)


@pytest.mark.parametrize(("ambiguity", "value"), [(DIAMOND, 1), (dro.Budget(np.zeros(3), 1, 1.5), 1.25)])
def test_exact_robust_constraints(ambiguity, value):
    assert_optimal(least_square(ambiguity, robust=True), value)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("ambiguity", "value", "at_most"),
    [
        (dro.Support(lambda z: [cp.norm1(z) <= 1], 6), 1, 1),
        (dro.Support(lambda z: [cp.norm(z, 3) <= 1], 2), 2 ** (1 / 3), 2),
        (dro.Support(projection, 2), 2, 2),
    ],
)
def test_any_bounded_support_gives_a_finite_bound(ambiguity, value, at_most, robust):
    result = least_square(ambiguity, robust)
    assert result.lower - 1e-6 <= value <= result.upper + 1e-6 <= at_most + 1e-5


@pytest.mark.parametrize(
    "ambiguity",
    [
        CENTRED & QUARTIC,
        dro.Symmetric(np.zeros(2)) & QUARTIC,
        dro.Scenarios([CENTRED & QUARTIC, DIAMOND], [0.5, 0.5]),
    ],
)
def test_a_bound_that_the_reformulation_cannot_use_is_not_called_missing(ambiguity):
    result = least_square(ambiguity)
    assert (result.status, result.value) == ("conservative", np.inf)
    assert "may be finite" in result.message and "lacks" not in result.message
