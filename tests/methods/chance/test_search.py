"""Chance constraints and values-at-risk around samples, against the best over every choice of samples to give up."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro

DAYS = np.random.default_rng(3).uniform(1, 3, (8, 2)).round(2)
EQUAL, UNEQUAL = np.full(8, 1 / 8), np.array([0.05, 0.21, 0.13, 0.11, 0.09, 0.17, 0.07, 0.17])
COSTS, TAIL = np.array([1.0, 1.4]), 0.3

# Each gives the objective, the constraints, and the rows that must be at most 0 as a function of the outcome.
MODELS = {
    "joint": lambda x: (COSTS @ x, [], lambda z: z - x),
    "random coefficients": lambda x: (COSTS @ x, [x >= 0], lambda z: cp.hstack([4 - z @ x])),
    "two sides": lambda x: (-x[0], [x >= 0, x <= 9], lambda z: cp.hstack([z @ x - 7, 4 - z @ x])),
    "hinges": lambda x: (COSTS @ x, [x >= 0], lambda z: cp.hstack([cp.sum(cp.pos(z - x)) - 0.2])),
    "curved in the outcome": lambda x: (COSTS @ x, [], lambda z: cp.exp(z) - x),
    "curved in both": lambda x: (COSTS @ x, [x >= 0, x <= 3], lambda z: cp.hstack([cp.norm(z - x) - 1.2])),
}


def solved(cost, constraints, **options):
    problem = dro.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    return problem.result


def subsets(weights, mass):
    every = (list(each) for count in range(4) for each in combinations(range(8), count))
    return [each for each in every if weights[each].sum() <= mass + 1e-9]


def best_on_samples(cost, constraints, rows, allowed):
    largest = [each for each in allowed if not any(set(each) < set(other) for other in allowed)]
    kept = ([rows(z) <= 0 for z in np.delete(DAYS, each, axis=0)] for each in largest)
    return min(cp.Problem(cp.Minimize(cost), constraints + own).solve(solver="CLARABEL") for own in kept)


def best_in_ball(cost, constraints, rows, premium, weights=EQUAL):
    """Theorem 3 of Chen, Kuhn and Wiesemann, with the failing samples enumerated."""
    reach, shortfalls, fails = cp.Variable(nonneg=True), cp.Variable(8, nonneg=True), cp.Parameter(8)
    limits = [rows(z) + reach - shortfalls[i] <= 1e3 * fails[i] for i, z in enumerate(DAYS)]
    limits += [shortfalls >= cp.multiply(fails, reach), TAIL * reach - weights @ shortfalls >= premium]
    problem, values = cp.Problem(cp.Minimize(cost), constraints + limits), []
    for each in subsets(weights, TAIL):
        fails.value = 1.0 * np.isin(range(8), each)
        values.append(problem.solve(solver="CLARABEL"))
    return min(values)


def chance(known, rows, tail=TAIL):
    return dro.chance_constraint(rows(dro.RandomVariable(known)) <= 0, tail)


def assert_optimal(result, value):
    assert (result.status, result.value) == ("optimal", approx(value, rel=1e-5))
    assert None not in result.worst_cases.values()


@pytest.mark.parametrize("name", MODELS)
def test_a_known_distribution(name):
    cost, constraints, rows = MODELS[name](cp.Variable(2))
    result = solved(cost, [*constraints, chance(dro.Distribution(DAYS, UNEQUAL), rows)])
    assert UNEQUAL @ [rows(z).value.max() > 1e-6 for z in DAYS] <= TAIL + 1e-9
    assert_optimal(result, best_on_samples(cost, constraints, rows, subsets(UNEQUAL, TAIL)))


# With the limits on the probabilities p, written out.
FINITE = {
    "kl": (dro.KullbackLeibler(DAYS, 0.02), lambda p: [cp.sum(cp.rel_entr(p, EQUAL)) <= 0.02]),
    "chi-square": (dro.ChiSquare(DAYS, 0.01), lambda p: [8 * cp.sum_squares(p - EQUAL) <= 0.01]),
    "exactly the tail": (dro.TotalVariation(DAYS, 0.05), lambda p: [cp.norm1(p - EQUAL) <= 0.1]),
    "beyond the tail": (dro.TotalVariation(DAYS, 0.4), lambda p: [cp.norm1(p - EQUAL) <= 0.8]),
    "points": (dro.FiniteSupport(DAYS), lambda p: []),
    "a mean too": (
        dro.TotalVariation(DAYS, 0.15) & dro.Mean(DAYS.mean(axis=0)),
        lambda p: [cp.norm1(p - EQUAL) <= 0.3, (p - EQUAL) @ DAYS == 0],
    ),
}


@pytest.mark.parametrize("name", FINITE)
def test_sets_that_reweight_the_samples(name):
    (known, limits), p, mask = FINITE[name], cp.Variable(8, nonneg=True), cp.Parameter(8)
    likeliest, allowed = cp.Problem(cp.Maximize(mask @ p), [cp.sum(p) == 1, *limits(p)]), [[]]
    for each in subsets(EQUAL, TAIL)[1:]:
        mask.value = 1.0 * np.isin(range(8), each)
        allowed += [each] * bool(likeliest.solve(solver="CLARABEL") <= TAIL + 1e-7)
    cost, constraints, rows = MODELS["joint"](cp.Variable(2))
    assert_optimal(solved(cost, [chance(known, rows)]), best_on_samples(cost, constraints, rows, allowed))


@pytest.mark.parametrize(("weights", "support"), [(EQUAL, dro.Box(0, 9)), (UNEQUAL, dro.Box(lower=0))])
def test_a_joint_constraint_in_a_ball_whose_support_is_out_of_reach(weights, support):
    cost, _, rows = MODELS["joint"](cp.Variable(2))
    result = solved(cost, [chance(dro.Wasserstein(DAYS, 0.02, weights=weights) & support, rows)])
    assert_optimal(result, best_in_ball(cost, [], rows, 0.02, weights))


@pytest.mark.parametrize(
    ("name", "distance", "dual_norm"),
    [
        ("random coefficients", {"norm": 1}, cp.norm_inf),
        (
            "random coefficients",
            {"metric": [[2, 1], [1, 2]]},
            lambda x: cp.norm(cp.hstack([x, x[0] - x[1]])) / 3**0.5,
        ),
        ("random coefficients", {"fixed": [0]}, lambda x: cp.abs(x[1])),
        ("two sides", {"norm": np.inf}, cp.norm1),
    ],
)
def test_random_coefficients_in_a_ball(name, distance, dual_norm):
    cost, constraints, rows = MODELS[name](x := cp.Variable(2))
    result = solved(cost, [*constraints, chance(dro.Wasserstein(DAYS, 0.01, **distance), rows)])
    assert_optimal(result, best_in_ball(cost, constraints, rows, 0.01 * dual_norm(x)))


def test_the_whole_tail_may_fail_on_a_coordinate_that_cannot_move():
    # Any use of the second coordinate lets more mass fail, so that the worst day must be covered.
    days = np.array([[1.0, 1], [4, 1], [5, 1], [6, 1]])
    z, x = dro.RandomVariable(dro.Wasserstein(days, 0.01, fixed=[0])), cp.Variable(2, nonneg=True)
    assert_optimal(solved(cp.sum(x), [dro.chance_constraint(z @ x >= 1, 0.25)]), 1 / 4)


def test_a_label_that_may_flip_is_allowed_for():
    # The budget flips a fifth of the mass, which is more than the tail. So the larger sign must be covered.
    z = dro.RandomVariable(dro.Wasserstein([[0.0, -1]] * 4, 0.2, flips={1: 1.0}))
    assert dro.evaluate(dro.sup_value_at_risk(z[1], 0.1)).value == approx(1, abs=1e-5)


@pytest.mark.parametrize("radius", [0, 0.01])
def test_a_portfolios_value_at_risk(radius):
    z, x, level = dro.RandomVariable(dro.Wasserstein(DAYS, radius, norm=1)), cp.Variable(2), cp.Variable()
    risk, limits = dro.sup_value_at_risk(-z @ x, TAIL), [cp.sum(x) == 1, cp.norm1(x) <= 2]
    problem = dro.Problem(cp.Maximize(-risk), limits)
    value, worst = problem.solve(), problem.result.worst_case
    assert dro.evaluate(risk).value == approx(-value) == risk.value
    assert worst.probabilities @ (worst.atoms @ x.value <= value + 1e-5) > TAIL
    assert_optimal(
        problem.result, -best_in_ball(level, limits, lambda z: -z @ x - level, radius * cp.norm_inf(x))
    )


def test_a_budget_that_the_cvar_form_cannot_meet():
    cost, _, rows = MODELS["joint"](cp.Variable(2))
    least, known = best_in_ball(cost, [], rows, 0.005), dro.Wasserstein(DAYS, 0.005)
    safe = dro.sup_cvar(cp.max(rows(dro.RandomVariable(known))), TAIL) <= 0
    assert solved(cost, [safe, cost <= 1.001 * least]).status == "infeasible"
    assert_optimal(solved(cost, [chance(known, rows), cost <= 1.001 * least]), least)
    result = solved(cost, [chance(known, rows), cost <= 0.999 * least])
    assert result.status == "infeasible" and "worst case" in result.message


def test_integers_beside_another_term():
    x, other = cp.Variable(2, integer=True), dro.RandomVariable(dro.MeanCovariance(25, 16))
    served = chance(dro.Distribution(10 * DAYS), lambda z: z - x)
    result = solved(COSTS @ x + 4 * dro.sup_expectation(cp.pos(other - x[0])), [served])
    grid = np.stack(np.meshgrid(np.arange(40), np.arange(40)), axis=-1).reshape(-1, 2)
    grid = grid[(grid[:, None] < 10 * DAYS).any(axis=2).mean(axis=1) <= TAIL]
    assert_optimal(result, (grid @ COSTS + 2 * (np.hypot(4, grid[:, 0] - 25) - grid[:, 0] + 25)).min())


def test_beside_a_recourse():
    z, x = dro.RandomVariable(dro.Distribution(DAYS)), cp.Variable(2)
    bought = dro.Adaptive(2, on=z, nonneg=True)
    limits = [dro.chance_constraint(z <= x, TAIL), bought >= z - x]
    result = solved(COSTS @ x + dro.sup_expectation(2 * cp.sum(bought)), limits)
    cost = COSTS @ x + sum(cp.sum(cp.pos(day - x)) for day in DAYS) / 4
    assert_optimal(result, best_on_samples(cost, [], lambda day: day - x, subsets(EQUAL, TAIL)))


def test_a_fixed_order_needs_no_search_and_has_a_dual_value():
    z, x = dro.RandomVariable(dro.Distribution(DAYS)), cp.Variable()
    served = dro.chance_constraint(cp.sum(z) <= x, TAIL)
    assert_optimal(result := solved(3 * x, [served]), 3 * np.sort(DAYS.sum(axis=1))[-3])
    assert len(result.history) == 1 and served.dual_value == approx(3)


def test_a_quantile_may_improve_without_limit_where_the_mean_does_not():
    z, x = dro.RandomVariable(dro.Distribution([-1.0, -1, -1, 9])), cp.Variable(nonneg=True)
    assert solved(-x, [dro.chance_constraint(z * x <= 1, 0.25)]).status == "unbounded"


def test_with_no_big_m_the_answer_is_safe_and_says_why():
    z, x = dro.RandomVariable(dro.Distribution(DAYS - 2)), cp.Variable(2)
    result = solved(x[0], [dro.chance_constraint(z @ x <= 1, TAIL)])
    assert np.mean((DAYS - 2) @ x.value > 1 + 1e-6) <= TAIL
    assert result.status == "conservative" and "Bound them" in result.message


@pytest.mark.parametrize(
    ("known", "rows", "reason"),
    [
        (dro.Wasserstein(DAYS, 0.02) & dro.Box(0, 3), lambda z, x: z - x, "rest of its set"),
        (dro.Wasserstein(DAYS, 0.02), lambda z, x: 2 - cp.multiply(z, x), "different decisions"),
    ],
)
def test_a_ball_with_no_exact_form_is_between_the_samples_and_the_cvar(known, rows, reason):
    z, x = dro.RandomVariable(known), cp.Variable(2, nonneg=True)
    safe = solved(COSTS @ x, [dro.sup_cvar(cp.max(rows(z, x)), TAIL) <= 0]).value
    nominal = best_on_samples(COSTS @ x, [], lambda day: rows(day, x), subsets(EQUAL, TAIL))
    result = solved(COSTS @ x, [dro.chance_constraint(rows(z, x) <= 0, TAIL)])
    assert 0 < result.lower <= nominal + 1e-6 and nominal < result.upper <= safe + 1e-6
    assert result.status == "conservative" and reason in result.message
    assert dro.evaluate(dro.sup_probability(cp.max(rows(z, x)) >= 1e-5)).value <= TAIL + 1e-5


def test_many_samples_have_close_bounds_before_any_branching():
    days, x = np.random.default_rng(0).gamma(9, 10, (400, 4)), cp.Variable(4)
    result = solved(cp.sum(x), [chance(dro.Wasserstein(days, 0.1), lambda z: z - x, 0.1)], max_iters=4)
    assert result.gap < 0.02 and result.value < 0.95 * result.history[0].upper
    distances = np.sort(np.maximum((x.value - days).min(axis=1), 0))
    assert distances[:40].sum() / 400 == approx(0.1, rel=1e-5)
