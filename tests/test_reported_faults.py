"""What has gone wrong for users of other tools, and the numerical traps found in this one."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.solving import solve as solving
from dro.solving.backends import Reply
from tests.catalogue import cvar

MEAN = np.array([100.0, 50.0, 60.0])
COV = np.array([[900.0, 200, -100], [200, 400, 50], [-100, 50, 2500]])
RETURNS = np.random.default_rng(0).normal(0.001, 0.02, (100, 4))
SALES = np.exp(np.random.default_rng(1).normal(0, 0.3, (15, 3)))
SCALES = np.array([1e-4, 1, 1e4])


def minimise(cost, constraints=(), **options):
    problem = dro.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    return problem.result


def newsvendor(ambiguity, scales=1, **options):
    z = dro.RandomVariable(ambiguity)
    stock = cp.Variable(z.shape, nonneg=True)
    return minimise(
        cp.sum(stock / scales) + dro.sup_expectation(5 * cp.sum(cp.pos(z - stock) / scales)), **options
    )


def portfolio(ambiguity, tail=0.05, most=np.inf, **options):
    z = dro.RandomVariable(ambiguity)
    x = cp.Variable(z.shape, nonneg=True)
    return minimise(dro.sup_cvar(-z @ x, tail), [cp.sum(x) == 1, x <= most], **options), x.value


def two_moment_cvar(mean, cov, x, tail):
    return -mean @ x + np.sqrt((1 - tail) / tail * max(x @ cov @ x, 0))


def assert_optimal(result, value, rel=2e-6):
    assert result.status == "optimal", result.message
    assert result.value == pytest.approx(value, rel=rel)


@pytest.mark.parametrize("data", [1 + np.random.default_rng(2).random((4, 9)), SALES[:, [0, 1, 1, 2]]])
def test_a_singular_covariance(data):
    result, x = portfolio(dro.CovarianceBound.from_samples(data))
    assert_optimal(result, two_moment_cvar(data.mean(axis=0), np.cov(data.T, ddof=0), x, 0.05))


def test_a_covariance_with_condition_number_1e12():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 200)))[0]
    z = dro.RandomVariable(dro.MeanCovariance(np.zeros(200), axes * np.geomspace(1, 1e-12, 200) @ axes.T))
    # Storing the matrix already moves its least eigenvalue by 1e-5 of itself.
    assert_optimal(dro.evaluate(dro.sup_expectation(cp.abs(axes[:, -1] @ z))), 1e-6, rel=1e-4)
    assert_optimal(dro.evaluate(dro.sup_expectation(cp.abs(axes[:, 0] @ z)), method="conic"), 1)


@pytest.mark.parametrize("kind", [dro.MeanCovariance, dro.DirectionalVariance, dro.Ellipsoid, dro.Polyhedron])
def test_coordinates_whose_scales_differ_by_1e8(kind):
    plain = newsvendor(kind.from_samples(SALES) & dro.Box(0))
    assert_optimal(newsvendor(kind.from_samples(SALES * SCALES) & dro.Box(0), SCALES), plain.value)


@pytest.mark.parametrize("norm", [1, 2])
def test_a_wasserstein_ball_on_such_coordinates(norm):
    average = newsvendor(dro.Wasserstein(SALES, 0)).value  # the whole budget goes to the smallest coordinate
    assert_optimal(
        newsvendor(dro.Wasserstein(SALES * SCALES, 1e-5, norm) & dro.Box(0), SCALES), average + 0.5
    )


@pytest.mark.parametrize("fit", [dro.Box.from_samples, lambda data: dro.KullbackLeibler(data, 0.1)])
def test_a_robust_inequality_holds_in_its_smallest_entry(fit):
    z, stock = dro.RandomVariable(fit(SALES * SCALES)), cp.Variable(3)
    assert_optimal(minimise(cp.sum(stock / SCALES), [z <= stock]), SALES.max(axis=0).sum())
    np.testing.assert_allclose(stock.value / SCALES, SALES.max(axis=0), rtol=1e-6)


def test_a_joint_chance_constraint_holds_in_its_smallest_entry():
    z, stock = dro.RandomVariable(dro.CovarianceBound(SCALES, np.diag(SCALES**2))), cp.Variable(3)
    minimise(cp.sum(stock / SCALES), [dro.chance_constraint(z <= stock, 0.1)])
    assert 0.099 < np.sum(1 / (1 + (stock.value / SCALES - 1) ** 2)) < 0.11


@pytest.mark.parametrize("solver", [None, "SCS"])
@pytest.mark.parametrize("radius", [1e-4, 1e-6, 1e-10])
def test_a_tiny_wasserstein_radius(radius, solver):
    result, x = portfolio(dro.Wasserstein(RETURNS, radius, 1) & dro.Box(-1), solver=solver)
    assert_optimal(result, cvar(-RETURNS @ x, np.full(100, 0.01), 0.05) + radius * x.max() / 0.05)


@pytest.mark.parametrize("radius", [1e-12, 1e-6, 1e-3, 1.0, 50.0])
def test_exponential_cones_do_not_stall(radius):
    result, x = portfolio(dro.KullbackLeibler(RETURNS, radius))
    assert_optimal(result, cvar(-result.worst_case.atoms @ x, result.worst_case.probabilities, 0.05))


def test_cvar_at_a_tail_of_1e_minus_4():
    result, x = portfolio(dro.MeanCovariance(MEAN, COV), 1e-4, method="conic")
    assert_optimal(result, two_moment_cvar(MEAN, COV, x, 1e-4))
    result, x = portfolio(dro.Wasserstein(RETURNS, 1e-3), 1e-4)
    assert_optimal(result, np.max(-RETURNS @ x) + 10 * np.linalg.norm(x))


def test_squares_are_solved_or_explained():
    z, x = dro.RandomVariable(dro.MeanCovariance(MEAN, COV)), cp.Variable(3)
    assert_optimal(minimise(dro.sup_expectation(cp.sum_squares(z - x))), np.trace(COV))
    for loss in (cp.square(z @ x), cp.pos(z[0] - x[0]) ** 2, cp.norm(z - x)):
        with pytest.raises(dro.UnsupportedModelError, match="Cannot read .*KullbackLeibler"):
            minimise(dro.sup_expectation(loss))


def test_two_random_vectors_in_one_constraint():
    z, w = (dro.RandomVariable(dro.Box(np.zeros(2), 1), name) for name in "zw")
    x = cp.Variable(2)
    with pytest.raises(dro.UnsupportedModelError, match="z and w.* one vector"):
        minimise(cp.sum(x), [z + w <= x])
    assert_optimal(minimise(x[0], [dro.sup_expectation(z[0]) + dro.sup_cvar(w[0] - x[0]) <= 0]), 2)


@pytest.mark.parametrize(
    ("solver", "words"),
    [("HIGHS", "cannot solve .* SDP"), ("OSQP", "cannot solve .* SDP"), ("none", "not installed")],
)
def test_a_solver_that_cannot_serve(solver, words):
    with pytest.raises(dro.SolverError, match=words):
        newsvendor(dro.CovarianceBound(MEAN, COV), solver=solver)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "HIGHS", "SCIPY"])
def test_an_unknown_solver_option_is_named(solver):
    with pytest.raises(dro.InputError, match="speed"):
        newsvendor(dro.Mean(MEAN) & dro.Box(0, 200), solver=solver, speed=[11])


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "SCS", "eps_abs": 1, "eps_rel": 1},
        {"solver": "SCS", "eps_infeas": 10.0},
        {"solver": "CLARABEL", "max_iter": 1},
        {"solver": "CLARABEL", "tol_infeas_rel": 100.0, "tol_ktratio": 1e9},
        {"solver": "HIGHS", "simplex_iteration_limit": 1, "presolve": "off"},
        {"solver": "OSQP", "max_iter": 1},
    ],
)
def test_options_that_cripple_a_solver_lead_to_a_fallback(options):
    result = newsvendor(dro.Mean(MEAN) & dro.Box(0, 200), **options)
    assert_optimal(result, 600)
    assert "fell back" in result.message


LIES = {
    "violated": lambda reply: replace(reply, primal=0.9 * reply.primal),
    "not finite": lambda reply: replace(reply, primal=np.nan * reply.primal),
    "wrong multipliers": lambda reply: replace(reply, duals=-reply.duals),
    "infeasible": lambda reply: Reply("infeasible", "sure"),
    "unbounded": lambda reply: Reply("unbounded", "sure"),
    "false ray": lambda reply: replace(reply, status="infeasible"),
    "false direction": lambda reply: replace(reply, status="unbounded"),
}


@pytest.mark.parametrize("lie", LIES.values(), ids=LIES)
def test_a_solver_that_lies(lie, monkeypatch):
    def corrupt(name):
        honest = solving.BACKENDS[name]
        monkeypatch.setitem(solving.BACKENDS, name, lambda form, request: lie(honest(form, request)))

    z, stock = dro.RandomVariable(dro.CovarianceBound(MEAN, COV)), cp.Variable(3)
    problem = dro.Problem(cp.Minimize(cp.sum(stock) + dro.sup_expectation(5 * cp.sum(cp.pos(z - stock)))))
    corrupt("CLARABEL")
    problem.solve()
    assert_optimal(problem.result, MEAN.sum() + 2 * np.sqrt(np.diag(COV)).sum())
    assert "fell back to SCS" in problem.result.message
    corrupt("SCS")
    with pytest.raises(dro.SolverError, match="trusted"):
        problem.solve()
    assert stock.value is None and problem.status is None and problem.value is None


@pytest.mark.parametrize(
    ("ambiguity", "words"), [(dro.Box(0), "lacks a mean"), (dro.Mean(1), "lacks a bound on the spread")]
)
def test_an_infinite_worst_case_says_what_the_set_lacks(ambiguity, words):
    result = newsvendor(ambiguity)
    assert (result.status, result.value) == ("unbounded", np.inf)
    assert words in result.message


def test_an_infeasible_model_clears_the_variables_and_is_not_called_unbounded():
    z, x, free = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable(value=3), cp.Variable()
    result = minimise(free, [dro.sup_expectation(cp.abs(z - x)) <= 0.1])
    assert (result.status, x.value) == ("infeasible", None)
    assert minimise(free, [dro.sup_expectation(cp.abs(z - x)) <= 0.6]).status == "unbounded"


@pytest.mark.parametrize("looseness", [1e2, 1e6])
def test_a_covariance_ceiling_far_looser_than_the_support(looseness):
    ambiguity = dro.CovarianceBound(np.full(2, 0.5), np.diag([looseness**2, 0.01])) & dro.Box(0, 1)
    result = dro.evaluate(dro.sup_expectation(cp.sum(cp.abs(dro.RandomVariable(ambiguity) - 0.5))))
    assert_optimal(result, 0.6)
    np.testing.assert_allclose(result.worst_case.probabilities @ result.worst_case.atoms, 0.5, atol=1e-7)


@pytest.mark.parametrize("penalty", [1e4, 1e7, 1e9])
def test_a_penalty_that_never_acts_excuses_no_gap(penalty):
    z, stock = dro.RandomVariable(dro.MeanCovariance(1, 0.25) & dro.Box(-5, 10)), cp.Variable()
    loss = 5 * cp.pos(z - stock) + penalty * cp.pos(z - 100)
    result = minimise(stock + dro.sup_expectation(loss), method="conic")
    assert result.lower - 1e-6 <= 2 <= result.upper
    assert result.status == "conservative" or result.value == pytest.approx(2, rel=2e-6)


@pytest.mark.parametrize("limit", [1e9, 1e20])
def test_a_huge_limit_stands_for_none(limit):
    ambiguity = dro.MeanCovariance(MEAN, COV)
    assert_optimal(portfolio(ambiguity, most=limit)[0], portfolio(ambiguity)[0].value)
    z, x = dro.RandomVariable(ambiguity), cp.Variable(3)
    miss = dro.sup_expectation(cp.abs(z @ x - 100))
    assert_optimal(minimise(miss, [cp.abs(x) <= limit]), 100 / np.sqrt(1 + MEAN @ np.linalg.solve(COV, MEAN)))


@pytest.mark.parametrize("size", [1, 2, 3])
def test_demand_so_variable_that_it_is_best_to_stock_nothing(size):
    ambiguity = dro.MeanCovariance(np.ones(size), 6 * np.eye(size) + 3) & dro.Box(0)
    assert_optimal(newsvendor(ambiguity, method="conic"), 5 * size)


def test_a_cvar_whose_threshold_is_the_end_of_the_support():
    z = dro.RandomVariable(dro.MeanCovariance(2, 7) & dro.Box(0))
    result = dro.evaluate(dro.sup_cvar(4 - z, 0.5), method="conic")
    assert_optimal(result, 4)
    assert cvar(4 - result.worst_case.atoms, result.worst_case.probabilities, 0.5) == pytest.approx(4)


def test_a_probability_on_the_orthant_reaches_cantelli():
    z = dro.RandomVariable(dro.MeanCovariance([1, 1], np.diag([1, 5])) & dro.Box(0))
    result = dro.evaluate(dro.sup_probability(z[0] <= 0.3))
    assert_optimal(result, 1 / 1.49)
    assert result.worst_case.probabilities @ (result.worst_case.atoms[:, 0] <= 0.3) == pytest.approx(1 / 1.49)


@pytest.mark.parametrize(
    "other", [dro.Ellipsoid([0, 1], 9 * np.eye(2)), dro.DelageYe([0, 0], 4 * np.eye(2), 9, 9)]
)
def test_a_flat_set_that_misses_the_centre_of_another(other):
    z = dro.RandomVariable(other & dro.DelageYe([1, 2], np.ones((2, 2)), 1, 1))
    assert_optimal(dro.evaluate(dro.sup_expectation(z[0])), 2)


def test_an_empty_set_blames_the_flat_ellipsoid_too():
    with pytest.raises(dro.EmptySetError, match="Ellipsoid and Box"):
        dro.RandomVariable(dro.Ellipsoid([1, 1], np.ones((2, 2))) & dro.Box([0, 1.5], [1, 2]))


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("holds_decision", [False, True])
def test_a_term_in_a_plain_problem_fails_loudly(holds_decision, solved):
    z, stock = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable(nonneg=True)
    cost = stock + dro.sup_expectation(5 * cp.pos(z - (stock if holds_decision else 1)))
    if solved:
        assert minimise(cost).value == pytest.approx(cost.value)
    with pytest.raises(dro.UnsupportedModelError, match="dro.Problem"):
        cp.Problem(cp.Minimize(cost)).solve()


@pytest.mark.parametrize("method", ["auto", "conic", "moments"])
def test_a_finite_set_constraint_is_not_relaxed_silently(method):
    z, stock = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable()
    with pytest.raises(dro.UnsupportedModelError, match="FiniteSet"):
        minimise(
            stock + dro.sup_expectation(5 * cp.pos(z - stock)), [cp.FiniteSet(stock, [1, 3])], method=method
        )


@pytest.mark.parametrize("method", ["closed_form", "relaxation", "moments"])
def test_a_sum_of_fixed_terms_reports_their_method(method):
    z = dro.RandomVariable(dro.MeanCovariance(1, 0.25))
    result = dro.evaluate(
        dro.sup_expectation(cp.pos(z - 1)) + dro.sup_expectation(cp.pos(1 - z)), method=method
    )
    assert_optimal(result, 0.5)
    assert result.method == method


@pytest.mark.parametrize("budget", [1e-12, 1e12])
def test_a_decision_whose_size_only_a_term_sets(budget):
    z, x = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable()
    assert_optimal(minimise(-x, [dro.sup_cvar(z * x, 0.2) <= budget]), -budget / 2)
    assert_optimal(minimise(x, [dro.inf_expectation(z * x) >= budget, x >= 1]), max(budget, 1))
    assert_optimal(minimise(-x, [dro.RandomVariable(dro.Box(1, 2)) * x <= budget]), -budget / 2)


def test_a_huge_limit_that_binds():
    z, x = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable(nonneg=True)
    result = minimise(dro.sup_expectation(cp.pos(-z * x - 1e-3)) - x, [x <= 1e12], method="conic")
    assert_optimal(result, 1e12 * ((np.hypot(1, 0.5) - 1) / 2 - 1))


def test_a_huge_limit_does_not_hide_that_a_model_is_infeasible():
    z, x = dro.RandomVariable(dro.CovarianceBound(MEAN, COV)), cp.Variable(3, nonneg=True)
    least = portfolio(z.ambiguity)[0].value
    constraints = [cp.sum(x) == 1, x <= 1e12, dro.sup_cvar(-z @ x) <= least - 0.4]
    assert minimise(dro.sup_cvar(-z @ x), constraints).status == "infeasible"


@pytest.mark.parametrize("options", [{}, {"solver": "HIGHS", "objective_bound": -1e9}])
def test_integers_of_the_order_of_1e12(options):
    z, stock = dro.RandomVariable(dro.CovarianceBound(1e12, 0.25e24)), cp.Variable(integer=True)
    opened = cp.Variable(boolean=True)
    cost = stock + 1e11 * opened + dro.sup_expectation(5 * cp.pos(z - stock))
    assert_optimal(minimise(cost, [stock <= 3e12 * opened], **options), 2.1e12)
    assert stock.value == np.round(stock.value)
