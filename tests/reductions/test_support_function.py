"""Support functions, against the general dual and against formulas."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.compiling.model import read_model
from dro.compiling.scaled import Compiled
from dro.methods import conic
from dro.reductions.factoring import factors_of
from dro.reductions.support_function import SupportFunctions

SIZE = 4
MIDDLE, WIDTHS = np.array([0.3, -0.2, 0.0, 0.5]), np.array([1.0, 0.5, 2.0, 0.7])
ROOT = np.random.default_rng(7).normal(size=(SIZE, SIZE))


def written(function):
    return dro.Support(function, shape=SIZE)


def with_factors(z):
    factors = cp.Variable(2)
    return [z == MIDDLE + ROOT[:, :2] @ factors, cp.norm(factors) <= 1]


def box():
    return dro.Box(MIDDLE - WIDTHS, MIDDLE + WIDTHS)


# Each set, with the kinds of its factors.
SUPPORTS = {
    "box": (box, "Box"),
    "flat box": (lambda: dro.Box([0, 1, 0, 0], [1, 1, 2, 3]), "Box"),
    "box with moments": (lambda: box() & dro.CovarianceBound(MIDDLE, ROOT @ ROOT.T / 100), "Box"),
    "open box": (lambda: dro.Box([-1, -1, -np.inf, -1], [1, np.inf, 1, 1]), "Box Conic"),
    "ellipsoid": (lambda: dro.Ellipsoid(MIDDLE, ROOT @ ROOT.T), "Ball"),
    "flat ellipsoid": (lambda: dro.Ellipsoid(MIDDLE, ROOT[:, :2] @ ROOT[:, :2].T), "Ball"),
    "ellipsoid with moments": (
        lambda: (
            dro.Ellipsoid(MIDDLE, np.diag(WIDTHS)) & dro.CovarianceBound(MIDDLE + 0.1, ROOT @ ROOT.T / 50)
        ),
        "Ball",
    ),
    "ball in a box": (lambda: dro.Ellipsoid(MIDDLE, np.eye(SIZE)) & box(), "Conic"),
    "simplex": (lambda: dro.Polyhedron(np.ones((1, SIZE)), [2.0]) & dro.Box(0), "Budget"),
    "cut box": (lambda: dro.Polyhedron([[1.0, -2, 0.5, 0]], [1.0]) & box(), "Budget Box"),
    "twice cut box": (lambda: dro.Polyhedron(ROOT[:2], ROOT[:2] @ MIDDLE + 0.5) & box(), "Conic"),
    "budget": (lambda: written(lambda z: [cp.abs(z) <= 1, cp.norm1(z) <= 2.5]), "Budget"),
    "weighted budget": (
        lambda: written(lambda z: [cp.sum(cp.abs(z - MIDDLE) / WIDTHS) <= 1.5]) & box(),
        "Budget",
    ),
    "budget off centre": (lambda: written(lambda z: [cp.norm1(z) <= 2]) & box(), "Conic"),
    "budget with one side": (
        lambda: written(lambda z: [cp.norm1(z) <= 1.5, z[:2] >= 0, z[2] <= 0]),
        "Budget",
    ),
    "a budget for each pair": (
        lambda: written(
            lambda z: [cp.abs(z) <= 1, cp.sum(cp.abs(cp.reshape(z, (2, 2), "F")), axis=1) <= [1.2, 1.7]]
        ),
        "Budget Budget",
    ),
    "turned 1-norm": (lambda: written(lambda z: [cp.norm1(ROOT @ z) <= 1]), "Conic"),
    "two balls": (lambda: written(lambda z: [cp.norm(z[:2]) <= 1, cp.norm(z[2:] - 1) <= 2]), "Ball Ball"),
    "factors": (lambda: written(with_factors), "Conic"),
    "3-norm": (lambda: written(lambda z: [cp.norm(z, 3) <= 1]), "Conic"),
    "entropy": (lambda: written(lambda z: [cp.sum(z) == 1, cp.sum(cp.entr(z)) >= 1]), "Conic"),
}


def rows_model(ambiguity, seed, integer=False):
    """Rows whose slopes are shared, absent, constant and of both signs."""
    rng, z = np.random.default_rng(seed), dro.RandomVariable(ambiguity)
    x, y = cp.Variable(SIZE, integer=integer), cp.Variable(SIZE)
    loads, spreads = rng.normal(size=(2, 5, SIZE))
    spreads[rng.random(spreads.shape) < 0.3] = 0
    rows = [
        loads @ x + 0.3 * spreads @ cp.multiply(z, x) <= 6,
        (rng.normal(size=(SIZE, SIZE)) @ x - y + 0.2) @ z <= 4,
        x[:2] + np.array([[0.5, 0, 0, 0], [0, -1, 1, 0]]) @ z <= 5,
    ]
    cost = (
        rng.normal(size=SIZE) @ x
        + cp.norm1(y)
        + dro.sup_expectation(cp.maximum(z @ y, x[0] - z[0], z[2] - 1))
    )
    return dro.Problem(cp.Minimize(cost), [*rows, cp.abs(x) <= 8])


def counterparts(problem):
    scaled = Compiled(read_model(problem.objective, problem.constraints)).scaled
    return [next(term.counterparts()) for term in scaled.terms]


@pytest.mark.parametrize("name", SUPPORTS)
@pytest.mark.parametrize("seed", range(2))
def test_rows_agree_with_the_general_dual(name, seed, general_dual):
    problem = rows_model(SUPPORTS[name][0](), seed)
    value = problem.solve()
    assert problem.status == "optimal"
    assert all(isinstance(found, SupportFunctions) for found in counterparts(problem)[1:])
    with general_dual():
        assert value == pytest.approx(problem.solve(), rel=3e-6, abs=1e-6)


@pytest.mark.parametrize("name", ["box", "ellipsoid", "budget", "twice cut box"])
def test_integer_rows_agree_with_the_general_dual(name, general_dual):
    problem = rows_model(SUPPORTS[name][0](), 3, integer=True)
    value = problem.solve()
    assert problem.status == "optimal"
    with general_dual():
        assert value == pytest.approx(problem.solve(), rel=3e-6)


@pytest.mark.parametrize("name", SUPPORTS)
def test_the_factors_are_recognised(name):
    ambiguity, kinds = SUPPORTS[name]
    z = dro.RandomVariable(ambiguity())
    support = read_model(cp.Minimize(0), [cp.sum(z) <= cp.Variable()]).terms[0].set
    assert [type(factor).__name__ for factor in factors_of(support)] == [f"{k}Factor" for k in kinds.split()]


@pytest.mark.parametrize("name", ["box", "ellipsoid", "simplex", "cut box", "weighted budget", "two balls"])
def test_the_formula_for_a_slack_term_is_its_worst_case(name, general_dual):
    z, x = dro.RandomVariable(SUPPORTS[name][0]()), cp.Variable(SIZE)
    term = dro.sup_expectation(cp.max(ROOT @ cp.multiply(z, x)))
    dro.Problem(cp.Minimize(cp.sum_squares(x - [1, -2, 3, 1])), [term <= 100]).solve()
    value = term.value
    with general_dual():
        assert value == pytest.approx(dro.evaluate(term).value, rel=1e-5)


@pytest.mark.parametrize("name", ["box", "ellipsoid", "budget", "twice cut box"])
def test_one_program_proves_the_optimum(name, monkeypatch):
    monkeypatch.setattr(conic, "lower_bound", None)
    problem = rows_model(SUPPORTS[name][0](), 0)
    problem.solve()
    assert problem.status == "optimal"


def test_slopes_that_are_nearly_multiples_keep_their_own_absolute_values():
    z, x, t = dro.RandomVariable(dro.Box(-np.ones(2), 1)), cp.Variable(2), cp.Variable()
    row = z[0] * (x[0] - x[1]) + z[1] * (x[0] - 1.0001 * x[1]) <= t
    assert dro.Problem(cp.Minimize(1e4 * t), [row, x == 1]).solve() == pytest.approx(1, rel=1e-5)


def test_a_slope_along_an_open_side_is_infeasible():
    z, x = dro.RandomVariable(dro.Box([0, 0], [1, np.inf])), cp.Variable(2)
    problem = dro.Problem(cp.Minimize(0), [z @ x <= 5, x >= 1])
    problem.solve()
    assert problem.status == "infeasible"


@pytest.mark.parametrize(
    "term",
    [
        lambda x: dro.sup_expectation(dro.RandomVariable(box() & dro.Mean(MIDDLE)) @ x),
        lambda x: dro.sup_expectation(dro.RandomVariable(dro.Wasserstein(ROOT, 0.1)) @ x),
        lambda x: dro.sup_expectation(cp.sum_squares(dro.RandomVariable(box())) + x[0]),
        lambda x: dro.sup_expectation(cp.sum(cp.abs(dro.RandomVariable(dro.Box(np.zeros(8), 1)) - x[0]))),
    ],
    ids=["a mean", "samples", "a square", "many pieces"],
)
def test_near_misses_do_not_match(term):
    problem = dro.Problem(cp.Minimize(term(cp.Variable(SIZE))))
    assert not isinstance(counterparts(problem)[0], SupportFunctions)
