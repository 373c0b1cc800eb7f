"""Supports with helper variables, against CVXPY's own optimum over the outcome and the helpers."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.facts.coordinates import StandardAtoms

LOADINGS = np.random.default_rng(0).normal(size=(3, 5))


def few_factors(z):
    factors = cp.Variable(2)
    return [z == 1 + LOADINGS[:, :2] @ factors, cp.abs(factors) <= 1, cp.sum(factors) <= 0.5]


def zonotope(z):
    factors = cp.Variable(5, bounds=[-1, 1])
    return [z == LOADINGS @ factors]


def split_budget(z):
    up, down = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    return [z == 2 + up - down, up + down <= 1, cp.sum(up + down) <= 1.5]


def ball_plus_box(z):
    part = cp.Variable(3)
    return [cp.norm(part) <= 1, cp.abs(z - part) <= 0.5, z[0] <= 1]


def loosely_capped_polytope(z):
    factors = cp.Variable(3)
    return [z == LOADINGS[:, 2:] @ factors, cp.abs(LOADINGS.T @ factors) <= 1, cp.abs(factors) <= 1e9]


def open_with_a_fixed_entry(z):
    step = cp.Variable(nonneg=True)
    return [z[0] == 1 - step, z[1] >= step / 2 - 1, z[2] + z[0] + step == 3]


SETS = [few_factors, zonotope, split_budget, ball_plus_box, loosely_capped_polytope, open_with_a_fixed_entry]


@pytest.mark.parametrize("constraints", SETS)
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e5, 1e6), (1e-5, 0), (1, 1e4)])
def test_the_worst_case_is_a_checked_point_of_the_set(constraints, unit, origin):
    z = dro.RandomVariable(dro.Support(lambda z: constraints((z - origin) / unit), shape=3))
    point, slope = cp.Variable(3), np.array([1.0, -2, 0.5])
    expected = cp.Problem(cp.Maximize(slope @ point), constraints(point)).solve("CLARABEL")
    result = dro.evaluate(dro.sup_expectation(slope @ (z - origin) / unit))
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, rel=1e-5)
    for atom in (result.worst_case.atoms - origin) / unit:
        assert cp.Problem(cp.Minimize(cp.norm1(point - atom)), constraints(point)).solve("CLARABEL") < 1e-5


def test_helpers_join_with_a_mean():
    plain = dro.Support(lambda z: [cp.abs(z - 2) <= 1, cp.norm1(z - 2) <= 1.5])
    values = []
    for support in (dro.Support(split_budget), plain):
        z, x = dro.RandomVariable(support & dro.Mean([2.1, 2, 1.8])), cp.Variable(3)
        problem = dro.Problem(cp.Minimize(cp.sum(x) + 3 * dro.sup_expectation(cp.sum(cp.pos(z - x)))))
        values.append(problem.solve())
        assert problem.status == "optimal"
    assert values[0] == pytest.approx(values[1], rel=1e-5)


def test_a_point_with_no_helpers_is_no_member():
    standardized = dro.RandomVariable(dro.Support(split_budget, shape=3))._standardized
    for point, is_member in (([3, 1.5, 2], True), ([3, 1.4999, 2], False), ([3.0001, 2, 2], False)):
        atoms = StandardAtoms(standardized.frame.to_standard(np.array([point])), np.ones(1))
        assert standardized.contains(atoms) == is_member


def test_an_empty_set_and_a_mean_outside_are_refused():
    with pytest.raises(dro.EmptySetError):
        dro.RandomVariable(dro.Support(split_budget, shape=3) & dro.Box(2.6))
    with pytest.raises(dro.EmptySetError, match="mean is outside"):
        dro.RandomVariable(dro.Support(split_budget) & dro.Mean([2.6, 2.6, 2.6]))


def test_a_helper_is_continuous_and_private():
    x, count = cp.Variable(name="x"), cp.Variable(integer=True)
    z = dro.RandomVariable(dro.Support(lambda z: [cp.abs(z) <= x, x <= 2]))
    for problem in (
        dro.Problem(cp.Minimize(x + dro.sup_expectation(z))),
        dro.Problem(cp.Minimize(x), [z <= 1]),
    ):
        for call in (problem.solve, problem.to_cvxpy):
            with pytest.raises(dro.UnsupportedModelError, match="x is a helper"):
                call()
    shared = dro.RandomVariable(dro.Support(lambda z: [z <= x]) & dro.Support(lambda z: [x <= 1]))
    with pytest.raises(dro.UnsupportedModelError, match="x is a helper"):
        dro.evaluate(dro.sup_expectation(shared))
    with pytest.raises(dro.UnsupportedModelError, match="integer"):
        dro.RandomVariable(dro.Support(lambda z: [z == count, cp.abs(count) <= 2]))


def test_it_pickles():
    z = pickle.loads(pickle.dumps(dro.RandomVariable(dro.Support(split_budget, shape=3))))
    assert dro.evaluate(dro.sup_expectation(cp.sum(z))).value == pytest.approx(7.5, rel=1e-6)
