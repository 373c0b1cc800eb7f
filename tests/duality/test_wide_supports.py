"""Supports with more coordinates than a dense matrix may have."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from tests.small_models import assert_optimal, minimise

SIZE = 2500
SLOPES = np.random.default_rng(0).normal(size=SIZE)
LARGEST = -np.sort(-np.abs(SLOPES))
ONES = np.ones(SIZE)

SUPPORTS = {
    "box": (lambda: dro.Box(-ONES, 1), LARGEST.sum()),
    "budget": (lambda: dro.Budget(0 * ONES, 1, 2.5), LARGEST[:3] @ [1, 1, 0.5]),
    "written": (lambda: dro.Support(lambda z: [cp.abs(z) <= 1, cp.norm1(z) <= 3], SIZE), LARGEST[:3].sum()),
    "simplex": (lambda: dro.Polyhedron(ONES, 2) & dro.Box(0), 2 * SLOPES.max()),
    "shares": (lambda: dro.Support(lambda z: [z >= 0, cp.sum(z) == 1], SIZE), SLOPES.max()),
    "open box": (
        lambda: dro.Box(np.where(SLOPES > 0, -np.inf, -1), np.where(SLOPES > 0, 1, np.inf)),
        LARGEST.sum(),
    ),
}


@pytest.mark.parametrize("name", SUPPORTS)
def test_terms_and_rows_take_the_support_function(name):
    ambiguity, exact = SUPPORTS[name]
    z, x = dro.RandomVariable(ambiguity()), cp.Variable(nonneg=True)
    result = minimise(x / 2 + dro.sup_cvar(cp.pos(z @ SLOPES - x)))
    assert_optimal(result, exact / 2)
    assert_optimal(minimise(x, [z @ SLOPES <= x]), exact)


def test_a_row_for_each_coordinate_beside_one_on_all():
    z, x = dro.RandomVariable(dro.Budget(SLOPES, 1, 4)), cp.Variable(SIZE + 1)
    rows = cp.hstack([z, cp.sum(z)]) <= x
    assert_optimal(minimise(cp.sum(x), [rows]), 2 * SLOPES.sum() + SIZE + 4)


def test_the_worst_case_of_a_wide_matrix_has_its_shape():
    costs = SLOPES.reshape(50, 50)
    z = dro.RandomVariable(dro.Budget(costs, np.abs(costs), 1))
    case = dro.evaluate(dro.sup_expectation(cp.sum(z))).worst_case
    assert case.expectation(z - costs) == pytest.approx(
        np.abs(costs) * (np.abs(costs) == LARGEST[0]), abs=1e-5
    )


@pytest.mark.parametrize(
    ("other", "loss", "cause"),
    [
        (dro.ExpectationBound(cp.abs, 0.5), cp.sum, "ExpectationBound needs dense"),
        (dro.Support(lambda z: [cp.norm(z, 3) <= 1]), cp.sum, "Support needs dense"),
        (dro.Box(), cp.sum_squares, "quadratic in more than 2000"),
        (dro.Box(), lambda z: cp.max(cp.hstack([z, 2 * z, 3 * z, 4 * z])), "limit on their product"),
    ],
)
def test_what_would_be_dense_is_refused(other, loss, cause):
    with pytest.raises(dro.UnsupportedModelError, match=cause):
        dro.evaluate(dro.sup_expectation(loss(dro.RandomVariable(dro.Box(-ONES, 1) & other))))


def test_a_polytope_with_several_faces_is_proven():
    faces, x = np.random.default_rng(1).uniform(0, 1, (3, SIZE)), cp.Variable(nonneg=True)
    z, prices = dro.RandomVariable(dro.Polyhedron(faces, 5) & dro.Box(0, 1)), cp.Variable(3, nonneg=True)
    by_hand = cp.Problem(cp.Minimize(5 * cp.sum(prices) + cp.sum(cp.pos(SLOPES - prices @ faces))))
    assert_optimal(minimise(x, [z @ SLOPES <= x]), by_hand.solve("CLARABEL"))
