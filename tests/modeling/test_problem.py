import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dro

MEAN, COV = np.array([100, 50, 60.0]), np.array([[900, 200, -100], [200, 400, 50], [-100, 50, 2500.0]])


def scarf(q, mean=100, std=30):
    return (np.hypot(q - mean, std) - (q - mean)) / 2


def demand(mean=100, std=30):
    return dro.RandomVariable(dro.MeanCovariance(mean, std**2))


def solved(objective, *constraints, **options):
    problem = dro.Problem(objective, constraints)
    problem.solve(**{"method": "conic"} | options)
    return problem.result


def test_maximising_a_profit_turns_the_bounds():
    z, q = demand(), cp.Variable()
    profit = dro.inf_expectation(5 * cp.minimum(z, q)) - q
    result = solved(cp.Maximize(profit))
    assert (result.value, q.value) == approx((340, 122.5), rel=1e-5)
    assert result.value == result.lower <= result.upper
    assert (result.history[-1].lower, result.history[-1].upper) == approx((result.lower, result.upper))
    assert profit.value == approx(340)


def test_each_term_takes_its_own_worst_case():
    z, w, q = demand(), demand(40, 10), cp.Variable(2)
    first, binding, slack = (dro.sup_expectation(cp.pos(e)) for e in (z - q[0], w - q[1], q[0] - z))
    result = solved(cp.Minimize(cp.sum(q) + 5 * first), binding <= 2, slack <= 1000)
    assert scarf(q.value[1], 40, 10) == approx(2, rel=1e-5)
    assert result.value == approx(160 + q.value[1])
    assert result.worst_case is result.worst_cases[first]
    assert result.worst_cases[binding].expectation(cp.pos(w - q[1])) == approx(2, rel=1e-5)
    assert result.worst_cases[slack].expectation(cp.pos(q[0] - z)) == approx(
        scarf(200 - q.value[0]), rel=1e-5
    )


@pytest.mark.parametrize("method", ["auto", "conic"])
def test_parameters_change_between_solves(method):
    z, q, price, cap = demand(), cp.Variable(), cp.Parameter(nonneg=True), cp.Parameter()
    problem = dro.Problem(cp.Minimize(q + dro.sup_expectation(price * cp.pos(z - q))), [q <= cap])
    for price.value, cap.value, order in [(5, 200, 122.5), (2, 200, 100), (5, 110, 110)]:
        assert problem.solve(method) == approx(order + price.value * scarf(order), rel=1e-6)


def test_convex_terms_in_the_decisions_alone():
    z, q = demand(), cp.Variable()
    result = solved(cp.Minimize(dro.sup_expectation(5 * cp.pos(z - q) + cp.square(q) / 200 - cp.sqrt(q))))
    orders = np.linspace(100, 140, 40001)
    assert result.value == approx(np.min(5 * scarf(orders) + orders**2 / 200 - np.sqrt(orders)), rel=1e-6)


@pytest.mark.parametrize("tail", [0.2, 0.05, 1e-4])
def test_cvar_portfolio_with_short_sales(tail):
    z, x = dro.RandomVariable(dro.MeanCovariance(MEAN, COV)), cp.Variable(3)
    result = solved(cp.Minimize(dro.sup_cvar(-z @ x, tail)), cp.sum(x) == 1)
    formula = -MEAN @ x + np.sqrt((1 - tail) / tail) * cp.norm(np.linalg.cholesky(COV).T @ x)
    wanted = cp.Problem(cp.Minimize(formula), [cp.sum(x) == 1]).solve(solver="CLARABEL")
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=2e-6))


def test_robust_inequalities_hold_on_the_whole_support():
    z, x = dro.RandomVariable(dro.Ellipsoid(MEAN, COV) & dro.Mean(MEAN)), cp.Variable(3, nonneg=True)
    result = solved(cp.Maximize(np.array([3, 1, 2]) @ x), z @ x <= 1000, cp.multiply(z, x) <= 600)
    counterpart = [
        MEAN @ x + cp.norm(np.linalg.cholesky(COV).T @ x) <= 1000,
        x <= 600 / (MEAN + np.sqrt(np.diag(COV))),
    ]
    wanted = cp.Problem(cp.Maximize(np.array([3, 1, 2]) @ x), counterpart).solve(solver="CLARABEL")
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=1e-6))


@pytest.mark.parametrize("support", [None, dro.Box(0, 170)])
def test_the_exported_problem_has_the_same_answer(support):
    moments = dro.MeanCovariance(MEAN, COV)
    z, q = (
        dro.RandomVariable(moments & support if support is not None else moments),
        cp.Variable(3, nonneg=True),
    )
    problem = dro.Problem(
        cp.Minimize(cp.sum(q) + dro.sup_expectation(5 * cp.sum(cp.pos(z - q)))), [cp.sum(q) <= 250]
    )
    value, plan = problem.solve(), q.value
    assert problem.to_cvxpy().solve(solver="CLARABEL") == approx(value, rel=1e-6)
    assert q.value == approx(plan, abs=0.1)


def test_a_loss_of_any_curvature_at_fixed_decisions():
    z, q = dro.RandomVariable(dro.MeanCovariance([0, 0], np.eye(2))), cp.Variable(value=1.0)
    best = dro.evaluate(dro.inf_expectation(cp.pos(cp.sum(z) + q)))
    assert (best.status, best.value) == (
        "optimal",
        approx(1, rel=1e-6),
    )  # Jensen's bound, reached in the limit
    capped = dro.evaluate(dro.sup_expectation(cp.minimum(cp.abs(z[0]), 2 * q)))
    assert (capped.status, capped.value) == ("optimal", approx(1, rel=1e-6))
    assert q.value == 1


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda z, q: cp.Minimize(dro.sup_expectation(cp.exp(z - q))), "exp"),
        (lambda z, q: cp.Minimize(dro.sup_expectation(z + demand() - q)), "two random variables"),
        (lambda z, q: cp.Maximize(dro.sup_expectation(cp.pos(z - q))), "convex"),
        (lambda z, q: cp.Minimize(dro.sup_expectation(cp.minimum(z, q))), "minimum"),
        (lambda z, q: cp.Minimize(cp.pos(z - q)), "outside any term"),
        (lambda z, q: cp.Minimize(dro.sup_probability(z >= q)), "chance_constraint"),
    ],
)
def test_unsupported_models_say_what_and_why(build, words):
    with pytest.raises(dro.UnsupportedModelError, match=words):
        dro.Problem(build(demand(), cp.Variable())).solve()


def test_a_plain_problem_refuses_a_term():
    q = cp.Variable()
    with pytest.raises(dro.UnsupportedModelError, match="dro.Problem"):
        cp.Problem(cp.Minimize(q + dro.sup_expectation(cp.pos(demand() - q)))).solve()


def test_infeasible_and_unbounded_problems():
    z, q = demand(), cp.Variable()
    shortfall = dro.sup_expectation(cp.pos(z - q))
    infeasible = solved(cp.Minimize(q), shortfall <= 1, q <= 120)
    assert (infeasible.status, infeasible.value, q.value) == ("infeasible", np.inf, None)
    unbounded = solved(cp.Minimize(shortfall + 2 * q))
    assert (unbounded.status, unbounded.value) == ("unbounded", -np.inf)


def test_labels_carry_through_and_the_worst_case_can_be_sampled():
    names = ["north", "south", "east"]
    z = dro.RandomVariable(dro.CovarianceBound(pd.Series(MEAN, names), COV))
    worst = dro.evaluate(dro.sup_expectation(cp.max(z))).worst_case
    draws = worst.sample(20_000, seed=1)
    assert list(draws.columns) == list(worst.atoms.columns) == names
    assert draws.mean().to_numpy() == approx(MEAN, abs=1.5)
    assert draws.equals(worst.sample(20_000, seed=1))


UNIT_FREE = {
    "equal covariance": lambda m, s, o: dro.MeanCovariance(m, COV * s**2) & dro.Box(o, o + 170 * s),
    "directions": lambda m, s, o: dro.DirectionalVariance(m, COV * s**2),
    "mean on the orthant": lambda m, s, o: dro.Mean(m) & dro.Box(lower=o),
    "squares": lambda m, s, o: dro.Mean(m) & dro.ExpectationBound(lambda z: cp.square(z - m), 400 * s**2),
    "exponentials": lambda m, s, o: (
        dro.Mean(m) & dro.ExpectationBound(lambda z: cp.exp((z - m) / (20 * s)), 3)
    ),
    "written support": lambda m, s, o: dro.Support(
        lambda z: [cp.norm(z - m) <= 30 * s, cp.sum_squares(z[:2] - m[:2]) <= 400 * s**2], 3
    ),
    "polyhedron": lambda m, s, o: dro.Polyhedron(
        np.vstack([-np.eye(3), np.ones(3)]), [-o, -o, -o, 3 * o + 100 * s]
    ),
    "ball of samples": lambda m, s, o: dro.Wasserstein(m + s * COV / 50, 5 * s) & dro.Box(o, o + 140 * s),
}


@pytest.mark.parametrize("name", UNIT_FREE)
def test_a_change_of_units_changes_only_the_units(name):
    def value(scale, origin):
        z = dro.RandomVariable(UNIT_FREE[name](origin + scale * MEAN, scale, origin))
        q = cp.Variable(3, nonneg=True)
        result = solved(cp.Minimize(cp.sum(q - origin) + dro.sup_expectation(5 * cp.sum(cp.pos(z - q)))))
        assert result.status == "optimal"
        return result.value / scale

    assert [value(1e-4, 0), value(1e6, 0), value(1, 5e7)] == approx([value(1, 0)] * 3, rel=2e-6)


def test_a_shift_in_every_return_leaves_the_portfolio():
    def weights(shift):
        z, x = dro.RandomVariable(dro.MeanCovariance(MEAN + shift, COV)), cp.Variable(3, nonneg=True)
        return solved(cp.Minimize(dro.sup_cvar(-z @ x)), cp.sum(x) == 1).value + shift, *x.value

    assert weights(5e7) == approx(weights(0), abs=1e-4)
