"""Two pieces under one condition in every direction: the reduction against cuts, and against formulas."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.special import huber

import dro
from dro.facts.families.dispersion import HuberLosses
from tests.catalogue import draw_table
from tests.membership import excess

E = dro.sup_expectation
FAMILIES = [dro.SubGaussian, dro.MeanAbsoluteDeviation, dro.Huber]
TWO_PIECES = {
    "CVaR": lambda z, x, a: dro.sup_cvar(-z @ x, 0.1),
    "mean and CVaR": lambda z, x, a: E(-z @ x + x[0] + cp.pos(a @ z - x[0]) / 0.2),
    "absolute value": lambda z, x, a: E(cp.abs(z @ x - a @ z + 1)),
    "gain": lambda z, x, a: -dro.inf_expectation(cp.minimum(z @ x, a @ z)),
}
NEAR_MISSES = {
    "three pieces": (lambda z, x, a: E(cp.maximum(z @ x, a @ z, 1)), None),
    "CVaR of a hinge": (lambda z, x, a: dro.sup_cvar(cp.abs(z @ x - 1), 0.2), None),
    "a hinge on a support": (TWO_PIECES["absolute value"], lambda data: dro.Box(lower=0)),
    "another moment": (TWO_PIECES["CVaR"], dro.DirectionalVariance.from_samples),
    "two families": (TWO_PIECES["CVaR"], dro.SubGaussian.from_samples),
}


def solved(cost, family, seed, other=None, integer=False, **options):
    data, x = draw_table(seed, 3), cp.Variable(3, integer=integer)
    ambiguity = family.from_samples(data)
    z = dro.RandomVariable(ambiguity if other is None else ambiguity & other(data))
    objective = cp.Minimize(cost(z, x, np.random.default_rng(seed).normal(size=3)))
    problem = dro.Problem(objective, [cp.sum(x) == 2, cp.abs(x) <= 2])
    problem.solve(**options)
    return problem


def assert_agrees(problem, reference):
    slack = 2e-6 * max(abs(problem.value), 1)
    assert problem.status == "optimal" and reference.result.gap < 0.05
    assert reference.result.lower - slack <= problem.value <= reference.result.upper + slack


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("seed", "name"), list(enumerate(TWO_PIECES)))
def test_it_agrees_with_cuts(seed, name, family):
    problem = solved(TWO_PIECES[name], family, seed)
    assert_agrees(problem, solved(TWO_PIECES[name], family, seed, method="gip", tol=1e-4, max_iters=12))
    assert (problem.result.method, problem.result.cone) == ("conic", "SOCP")
    assert problem.to_cvxpy().solve(cp.CLARABEL) == approx(problem.value, rel=1e-4, abs=1e-5)
    case, data = next(iter(problem.result.worst_cases.values())), draw_table(seed, 3)
    assert excess(family.from_samples(data), case.atoms, case.probabilities, data) < 1e-6


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_a_cvar_on_a_support(family):
    model = TWO_PIECES["CVaR"], family, 5, dro.Polyhedron.from_samples
    problem = solved(*model)
    assert_agrees(problem, solved(*model, method="gip", max_iters=12))
    assert problem.result.method == "conic" and problem.value < solved(*model[:3]).value - 0.1


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_near_misses_are_left_to_cuts(name):
    cost, other = NEAR_MISSES[name]
    assert solved(cost, dro.Huber, 0, other, max_iters=1).result.method == "gip"


@pytest.mark.parametrize("family", FAMILIES)
def test_with_integers(family):
    z, stock = dro.RandomVariable(family(10.3, 4)), cp.Variable(integer=True)
    problem = dro.Problem(cp.Minimize(stock + 6 * E(cp.pos(z - stock))), [stock >= 0, stock <= 30])
    value, best = problem.solve(), float(stock.value)
    costs = [k + 6 * dro.evaluate(E(cp.pos(z - k)), method="gip").value for k in (best - 1, best, best + 1)]
    assert (problem.status, problem.result.method) == ("optimal", "conic")
    assert value == approx(costs[1], rel=1e-5) == min(costs)


def test_chance_constraints_beside_a_term_that_needs_cuts():
    z, x, y = dro.RandomVariable(dro.MeanAbsoluteDeviation(np.ones(30), 0.1)), cp.Variable(30), cp.Variable()
    other = dro.RandomVariable(dro.Huber(0, 1) & dro.Box(-1, 1))
    limits = [dro.chance_constraint(z @ x <= 1, 0.1), dro.chance_constraint(z[0] <= y, 0.25)]
    problem = dro.Problem(cp.Maximize(cp.sum(x) - E(cp.abs(other - y))), limits)
    assert problem.solve() == approx(1 / (1 + 0.5 / 30**0.5) - 1.2, rel=1e-5)
    assert (problem.status, problem.result.method) == ("optimal", "gip")


@pytest.mark.parametrize("shortfall", [1e-1, 1e-3])
def test_a_limit_on_a_sub_gaussian_shortfall(shortfall):
    ambiguity, x = dro.SubGaussian(100, 30), cp.Variable()
    problem = dro.Problem(cp.Minimize(x), [E(cp.pos(dro.RandomVariable(ambiguity) - x)) <= shortfall])
    problem.solve()
    assert problem.status == "optimal"
    assert ambiguity.surplus_bounds(-x.value, 1)[0] == approx(shortfall, rel=2e-5)


@pytest.mark.parametrize("delta", [0.1, 1, 1.5, 30])
def test_hubers_two_atoms_are_on_the_edge(delta):
    for p in (1e-9, 0.01, 0.3, 0.5, 0.9):
        d = HuberLosses(np.zeros(1), np.eye(1), delta).deviation(p)
        assert p * huber(delta, d) + (1 - p) * huber(delta, p * d / (1 - p)) == approx(0.5)
