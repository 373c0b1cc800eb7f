"""Robust inequalities that share a term."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.compiling.model import read_model


def loop_of_rows(scales):
    """The same model with robust rows on a ball, and with their norms written out."""
    rng, x = np.random.default_rng(0), cp.Variable(5)
    z = dro.RandomVariable(dro.Ellipsoid(np.zeros(5), np.eye(5)))
    loads, objective = rng.uniform(1, 2, (len(scales), 5)), cp.Maximize(rng.uniform(1, 2, 5) @ x)
    rows = [s * ((a + cp.multiply(a, z)) @ x) <= s * 10 for s, a in zip(scales, loads, strict=True)]
    norms = [s * (a @ x + cp.norm(cp.multiply(a, x))) <= s * 10 for s, a in zip(scales, loads, strict=True)]
    return dro.Problem(objective, rows), cp.Problem(objective, norms)


def terms_of(constraints):
    return read_model(cp.Minimize(0), constraints).terms


def test_scalar_rows_share_a_term_and_keep_their_dual_values():
    ours, by_hand = loop_of_rows(np.ones(12))
    assert len(terms_of(ours.constraints)) == 1
    assert ours.solve() == pytest.approx(by_hand.solve("CLARABEL"), rel=1e-6)
    expected = [row.dual_value for row in by_hand.constraints]
    assert sum(value > 0.01 for value in np.ravel(expected)) > 1
    np.testing.assert_allclose([row.dual_value for row in ours.constraints], np.ravel(expected), atol=2e-4)


def test_rows_in_very_different_units_share_a_term():
    scales = np.geomspace(1e-8, 1e8, 12)
    (ours, _), (_, by_hand) = loop_of_rows(scales), loop_of_rows(np.ones(12))
    assert ours.solve() == pytest.approx(by_hand.solve("CLARABEL"), rel=1e-6)
    assert ours.status == "optimal"
    found = scales * [row.dual_value for row in ours.constraints]
    np.testing.assert_allclose(found, np.ravel([row.dual_value for row in by_hand.constraints]), atol=2e-4)


def test_levels_far_from_zero_share_a_term():
    z, x = dro.RandomVariable(dro.Box(np.full(6, 1e9 - 1), 1e9 + np.arange(6))), cp.Variable(6)
    problem = dro.Problem(cp.Minimize(cp.sum(x - 1e9)), [z[i] <= x[i] for i in range(6)])
    assert problem.solve() == pytest.approx(15, abs=1e-4)
    assert problem.status == "optimal"
    np.testing.assert_allclose([row.dual_value for row in problem.constraints], 1, atol=1e-5)


def test_only_affine_rows_on_one_variable_are_merged():
    z, other, x = (
        dro.RandomVariable(dro.Box(np.zeros(4), 1)),
        dro.RandomVariable(dro.Box(0, 1)),
        cp.Variable(4),
    )
    affine = [z[i] * x[i] <= 1 for i in range(4)]
    assert len(terms_of([*affine, z / 2 <= x, z[0] * x[0] == x[1]])) == 1
    assert len(terms_of([*affine, z[0] * z[1] <= x[0], cp.abs(z[0]) <= x[0], other <= x[0]])) == 4
