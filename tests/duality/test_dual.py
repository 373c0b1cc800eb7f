"""Each kind of set against a primal program over a grid of atoms, and the formulations against each other."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro
from dro.compiling.scaled import ScaledTerm
from dro.duality.formulations import Covariance, Formulation
from dro.duality.layouts import first_moments, moment_matrices

MEAN, COV = np.array([1.0, 1.5]), np.array([[0.8, -0.3], [-0.3, 0.6]])
HEIGHTS = np.linspace(0, 2.2, 200)
CURVE = np.column_stack(
    [(HEIGHTS / (4 - HEIGHTS) ** 0.6) ** 2.5, HEIGHTS]
)  # the edge of the power cone below
GRID = np.vstack([list(itertools.product(np.linspace(0, 4, 81), repeat=2)), CURVE])
SLOPES, LEVELS = np.array([[0, 0], [2, 1], [-1, 3], [1, -2]]), np.array([0, -4, -4.5, 1.5])
BOX, OFFSETS = dro.Box(0, 4), GRID - MEAN


def has_mean(p):
    return p @ GRID == MEAN


def second(p):
    return cp.reshape(p @ (OFFSETS[:, :, None] * OFFSETS[:, None, :]).reshape(-1, 4), (2, 2), order="C")


def only(inside):
    return lambda p: [has_mean(p), p[~inside] == 0]


def at_most(values, bound):
    return lambda p: [has_mean(p), p @ values <= bound]


def with_bound(function, bound):
    return dro.Mean(MEAN) & dro.ExpectationBound(function, bound)


DIRECTIONS = np.array([[1, 1], [1, -0.5]])
SETS = {
    "box": (dro.Mean(MEAN), lambda p: [has_mean(p)]),
    "polyhedron": (dro.Mean(MEAN) & dro.Polyhedron([[1, 1]], 4), only(GRID.sum(axis=1) <= 4 + 1e-9)),
    "ellipsoid": (
        dro.Mean(MEAN) & dro.Ellipsoid([2, 2], 4 * np.eye(2)),
        only(np.sum((GRID - 2) ** 2, axis=1) <= 4 + 1e-9),
    ),
    "support": (
        dro.Mean(MEAN) & dro.Support(lambda z: [cp.norm1(z - 1) <= 2]),
        only(np.abs(GRID - 1).sum(axis=1) <= 2 + 1e-9),
    ),
    "equal covariance": (dro.MeanCovariance(MEAN, COV), lambda p: [has_mean(p), second(p) == COV]),
    "bounded covariance": (dro.CovarianceBound(MEAN, COV), lambda p: [has_mean(p), second(p) << COV]),
    "two covariances": (
        dro.CovarianceBound(MEAN, COV) & dro.CovarianceBound(MEAN, 0.5 * np.eye(2)),
        lambda p: [has_mean(p), second(p) << COV, second(p) << 0.5 * np.eye(2)],
    ),
    "directions": (
        dro.DirectionalVariance(MEAN, COV, DIRECTIONS),
        at_most((OFFSETS @ DIRECTIONS.T) ** 2, np.diag(DIRECTIONS @ COV @ DIRECTIONS.T)),
    ),
    "linear cone": (with_bound(lambda z: cp.abs(z - MEAN), [0.5, 0.4]), at_most(np.abs(OFFSETS), [0.5, 0.4])),
    "second-order cone": (with_bound(lambda z: cp.norm(z), 2.1), at_most(np.linalg.norm(GRID, axis=1), 2.1)),
    "exponential cone": (with_bound(cp.exp, [5, 7]), at_most(np.exp(GRID), [5, 7])),
    "semidefinite cone": (
        with_bound(lambda z: cp.lambda_max(cp.bmat([[z[0], z[1] - 1], [z[1] - 1, 1]])), 1.9),
        at_most((GRID[:, 0] + 1) / 2 + np.hypot((GRID[:, 0] - 1) / 2, GRID[:, 1] - 1), 1.9),
    ),
    "power cone": (
        dro.Mean(MEAN) & dro.Support(lambda z: [cp.PowCone3D(z[0], 4 - z[1], z[1], 0.4)]),
        only(GRID[:, 0] ** 0.4 * (4 - GRID[:, 1]) ** 0.6 >= GRID[:, 1] - 1e-9),
    ),
    "uncertain moments": (
        dro.DelageYe(MEAN, COV, 0.1, 1.2),
        lambda p: [cp.quad_form(p @ OFFSETS, np.linalg.inv(COV)) <= 0.1, second(p) << 1.2 * COV],
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_a_grid_of_atoms_comes_close_from_below(name):
    ambiguity, conditions = SETS[name]
    z = dro.RandomVariable(ambiguity & BOX)
    loss = cp.max(SLOPES @ z + LEVELS)
    result = dro.evaluate(dro.sup_expectation(loss), method="conic")
    p = cp.Variable(len(GRID), nonneg=True)
    primal = cp.Problem(
        cp.Maximize(p @ (GRID @ SLOPES.T + LEVELS).max(axis=1)), [cp.sum(p) == 1, *conditions(p)]
    )
    on_grid = primal.solve(solver="CLARABEL")
    assert result.status == "optimal"
    assert on_grid - 1e-6 <= result.value <= on_grid * 1.01
    assert result.worst_case.expectation(loss) == approx(result.value, rel=2e-6)


@pytest.mark.parametrize("form", Covariance)
def test_the_three_covariance_forms_agree_with_the_textbook(form, monkeypatch):
    def forced(term):
        frame, facts = term.set.frame, term.set.facts
        if form is Covariance.AS_FACT:
            return [Formulation(frame, facts, moment_matrices(frame.rank))]
        return [Formulation(frame, term.set.means, first_moments(frame.rank), form)]

    monkeypatch.setattr(ScaledTerm, "formulations", forced)
    z = dro.RandomVariable(dro.CovarianceBound(MEAN, COV))
    result = dro.evaluate(dro.sup_expectation(cp.max(SLOPES @ z + LEVELS)), method="conic")
    parts = [cp.Variable((3, 3), PSD=True) for _ in LEVELS]
    total = np.block([[1, MEAN], [MEAN[:, None], COV + np.outer(MEAN, MEAN)]])
    gain = sum(
        np.append(level, slope) @ part[0] for level, slope, part in zip(LEVELS, SLOPES, parts, strict=True)
    )
    wanted = cp.Problem(cp.Maximize(gain), [sum(parts) == total]).solve(solver="CLARABEL")
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=1e-6))


def test_the_worst_case_on_the_orthant_has_the_whole_covariance():
    mean, cov = [1, 1], [[4, -0.9], [-0.9, 4]]
    z = dro.RandomVariable(dro.MeanCovariance(mean, cov) & dro.Box(0))
    result = dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z) - 1)), method="conic")
    assert result.value == approx(dro.closed_forms.BivariateBound(mean, cov).shortfall(1), rel=1e-6)
    atoms, p = result.worst_case.atoms, result.worst_case.probabilities
    assert atoms.min() >= 0
    assert np.cov(atoms.T, aweights=p, bias=True) == approx(np.array(cov), abs=1e-6)


def test_mass_that_escapes_is_a_member_within_tol():
    z = dro.RandomVariable(dro.Mean(10) & dro.Box(lower=0))
    result = dro.evaluate(dro.sup_expectation(cp.pos(z - 25)), method="conic")
    assert (result.status, result.value) == ("optimal", approx(10))
    assert result.worst_case.expectation(z) == approx(10)
    assert result.worst_case.expectation(cp.pos(z - 25)) == approx(10, rel=1e-6)


def test_singular_covariance_and_constant_coordinates():
    cov = np.array([[4, 4, 0], [4, 4, 0], [0, 0, 0]])
    z = dro.RandomVariable(dro.MeanCovariance([10, 12, 3], cov))
    result = dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z) - 28)), method="conic")
    assert result.value == approx((np.hypot(3, 4) - 3) / 2, rel=1e-6)
    atoms = result.worst_case.atoms
    assert atoms[:, 1] - atoms[:, 0] == approx(2)
    assert atoms[:, 2] == approx(3)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dro.Mean([1, -2]) & dro.Box(lower=0), "coordinate 1.*outside"),
        (lambda: dro.Mean(1) & dro.Mean(2), "both 1 and 2"),
        (lambda: dro.MeanCovariance(1, 4) & dro.Box(0, 2), "at most 1"),
        (lambda: dro.MeanCovariance([1, 1], [[4, -2], [-2, 4]]) & dro.Box(0), "Box"),
        (lambda: dro.Mean([2, 2]) & dro.Ellipsoid([0, 0], np.eye(2)), "Ellipsoid"),
        (lambda: dro.Mean(3) & dro.ExpectationBound(cp.square, 8), "ExpectationBound"),
        (lambda: dro.MeanCovariance(0, 2) & dro.CovarianceBound(0, 1), "CovarianceBound"),
        (
            lambda: dro.Box(0) & dro.Ellipsoid([0, 0], 9 * np.eye(2)) & dro.Polyhedron([[1, 1]], -1),
            "Box and Polyhedron",
        ),
    ],
)
def test_an_empty_set_names_its_cause(build, cause):
    with pytest.raises(dro.EmptySetError, match=cause):
        dro.RandomVariable(build())
