"""`Scenarios`, against a linear program over a grid of atoms for each scenario, and against closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro
from dro.facts.cells.shares import Shares
from dro.reductions import projection, rules

GRID = np.linspace(0, 12, 49)
SAMPLES = np.array([3.0, 8])
SHARES = np.array([0.4, 0.3, 0.2, 0.1])


def on(q, is_inside):
    return [q[~is_inside] == 0]


def ball(q, mass):
    plan = cp.Variable((len(GRID), 2), nonneg=True)
    spent = cp.sum(cp.multiply(np.abs(GRID[:, None] - SAMPLES), plan))
    return [cp.sum(plan, axis=1) == q, cp.sum(plan, axis=0) == mass / 2, spent <= mass]


def nested(q, mass):
    low = cp.Variable(len(GRID), nonneg=True)
    return [*on(low, GRID <= 2), *on(q - low, GRID == 11), cp.sum(low) >= 0.6 * mass, low <= q]


# Each scenario, with its constraints on masses q over the grid that add up to its probability.
PARTS = [
    (
        dro.Box(1, 7) & dro.Mean(4) & dro.ExpectationBound(lambda z: cp.abs(z - 4), 1),
        lambda q, mass: [*on(q, abs(GRID - 4) <= 3), q @ GRID == 4 * mass, q @ abs(GRID - 4) <= mass],
    ),
    (dro.Wasserstein(SAMPLES, 1) & dro.Box(0, 12), ball),
    (
        dro.FiniteSupport([2, 6, 10]) & dro.Mean(5),
        lambda q, mass: [*on(q, np.isin(GRID, [2, 6, 10])), q @ GRID == 5 * mass],
    ),
    (dro.Scenarios([dro.Box(0, 2), dro.FiniteSupport([11])], lambda p: [p[0] >= 0.6]), nested),
]
SETS = [part for part, _ in PARTS]
PROBABILITIES = {
    "fixed": SHARES,
    "free": lambda p: [],
    "box": lambda p: [cp.abs(p - SHARES) <= 0.15],
    "ball": lambda p: [cp.norm(p - SHARES) <= 0.1, p[0] == 2 * p[2]],
    "entropy": lambda p: [cp.sum(cp.rel_entr(p, SHARES)) <= 0.05],
}


def largest(losses, probabilities, joined=lambda q: []):
    masses = cp.Variable((len(PARTS), len(GRID)), nonneg=True)
    p, q = cp.sum(masses, axis=1), cp.sum(masses, axis=0)
    rows = [row for s, (_, own) in enumerate(PARTS) for row in own(masses[s], p[s])]
    rows += probabilities(p) if callable(probabilities) else [p == probabilities]
    return cp.Problem(cp.Maximize(q @ losses), [*rows, cp.sum(p) == 1, *joined(q)]).solve(solver="CLARABEL")


@pytest.fixture(params=["by scenario", "general dual"])
def route(request, monkeypatch):
    if request.param == "general dual":
        monkeypatch.setattr(rules, "RULES", ())


@pytest.mark.parametrize("name", PROBABILITIES)
def test_an_expectation_matches_the_primal(name, route):
    z, x = dro.RandomVariable(dro.Scenarios(SETS, PROBABILITIES[name])), cp.Variable()
    problem = dro.Problem(cp.Minimize(x + dro.sup_expectation(3 * cp.pos(z - x) + cp.abs(z - 5))))
    problem.solve()
    losses = 3 * np.maximum(GRID - x.value, 0) + np.abs(GRID - 5)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(x.value + largest(losses, PROBABILITIES[name]), rel=2e-6)
    case, p = problem.result.worst_case, cp.Variable(4)
    p.value = np.bincount(case.scenarios, case.probabilities, 4)
    limits = PROBABILITIES[name](p) if name != "fixed" else [p == SHARES]
    assert all(np.max(limit.violation()) < 1e-6 for limit in limits)
    assert set(case.atoms[case.scenarios == 2]) <= {2, 6, 10}
    assert (case.atoms @ (case.probabilities * (case.scenarios == 0))) == pytest.approx(
        4 * p.value[0], abs=1e-6
    )


@pytest.mark.parametrize("name", ["fixed", "box"])
def test_a_probability_and_a_cvar_match_the_primal(name, route):
    z = dro.RandomVariable(dro.Scenarios(SETS, PROBABILITIES[name]))
    result = dro.evaluate(dro.sup_probability(z >= 6))
    assert result.status == "optimal"
    assert result.value == pytest.approx(largest(1.0 * (GRID >= 6), PROBABILITIES[name]), rel=2e-6)
    level = cp.Variable()
    problem = dro.Problem(cp.Minimize(level + dro.sup_expectation(cp.pos(z - level)) / 0.3))
    expected = problem.solve()
    primal = level.value + largest(np.maximum(GRID - level.value, 0), PROBABILITIES[name]) / 0.3
    assert dro.evaluate(dro.sup_cvar(z, 0.3)).value == pytest.approx(expected, rel=2e-6) == primal
    problem = dro.Problem(cp.Minimize(level), [dro.chance_constraint(z <= level, 0.3)])
    assert problem.solve() <= expected + 1e-5
    assert largest(1.0 * (level.value + 1e-5 < GRID), PROBABILITIES[name]) <= 0.3 + 1e-6


@pytest.mark.parametrize(
    ("other", "joined"),
    [
        (dro.Mean(4.5), lambda q: [q @ GRID == 4.5]),
        (dro.ExpectationBound(lambda z: cp.pos(z - 6), 0.5), lambda q: [q @ np.maximum(GRID - 6, 0) <= 0.5]),
        (dro.Box(2, 9), lambda q: on(q, abs(GRID - 5.5) <= 3.5)),
        (dro.Box(2.5, 10), lambda q: on(q, abs(GRID - 6.25) <= 3.75)),
        (dro.FiniteSupport([2, 4, 6, 8]), lambda q: on(q, np.isin(GRID, [2, 4, 6, 8]))),
    ],
)
def test_a_support_holds_in_each_scenario_and_a_moment_for_the_whole(other, joined):
    def probabilities(p):
        return [p <= 0.6]

    z = dro.RandomVariable(dro.Scenarios(SETS, probabilities) & other)
    result = dro.evaluate(dro.sup_expectation(cp.abs(z - 5) + cp.pos(z - 7)))
    expected = largest(np.abs(GRID - 5) + np.maximum(GRID - 7, 0), probabilities, joined)
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=2e-6))


def test_squares_are_taken_in_each_scenarios_own_coordinates(route):
    means, covs = np.array([[0.0, 1], [5, -2]]), [np.array([[2.0, 1], [1, 1]]), np.diag([0.1, 3])]
    sets = [*map(dro.MeanCovariance, means, covs), dro.FiniteSupport([[1, 1], [-4, 0]])]
    z, form = dro.RandomVariable(dro.Scenarios(sets, [0.5, 0.3, 0.2])), np.array([[1.0, 0.3], [0.3, 2]])
    result = dro.evaluate(dro.sup_expectation(cp.quad_form(z, form) + z[0]))
    own = [np.sum(form * cov) + mean @ form @ mean + mean[0] for mean, cov in zip(means, covs, strict=True)]
    assert (result.status, result.value) == ("optimal", pytest.approx([0.5, 0.3, 0.2] @ np.append(own, 12)))


def test_scenarios_on_points_take_any_convex_loss_and_constraint(route):
    sets = [dro.FiniteSupport([1, 2]), dro.TotalVariation([0, 3, 6], 0.4) & dro.Box(0, 5)]
    z, x = dro.RandomVariable(dro.Scenarios(sets, [0.25, 0.75])), cp.Variable()
    problem = dro.Problem(
        cp.Minimize(dro.sup_expectation(cp.exp(z - x)) + x), [cp.SOC(x + 1, cp.hstack([z]))]
    )
    mean = 0.25 * np.exp(2) + 0.75 * (np.exp(3) * 11 / 15 + 4 / 15)
    assert (problem.solve(), problem.status) == (pytest.approx(1 + np.log(mean), rel=1e-6), "optimal")


def test_a_robust_row_holds_on_the_union_and_not_on_its_box(route):
    sets = [dro.Box([0, 0], [1, 3]), dro.Ellipsoid([3, 0], np.eye(2)), dro.FiniteSupport([[-5, 1]])]
    z, x = dro.RandomVariable(dro.Scenarios(sets, [0.5, 0.5, 0])), cp.Variable(2)
    problem = dro.Problem(cp.Minimize(cp.sum(x)), [cp.sum(z) <= x[0], -z[0] <= x[1]])
    assert (problem.solve(), problem.status) == (pytest.approx(8 + np.sqrt(2), rel=1e-6), "optimal")


def test_curved_rows_equalities_and_other_variables_are_taken_scenario_by_scenario():
    z = dro.RandomVariable(dro.Scenarios([dro.Box([0, 0], [1, 0]), dro.Box([3, 1], [4, 1])], [0.5, 0.5]))
    noise, x = dro.RandomVariable(dro.Box(0, 1)), cp.Variable(3)
    rows = [cp.sum(cp.exp(z)) <= x[0], z[0] - 3 * z[1] + noise <= x[1], x[2] * z[1] == 2 * z[1]]
    problem = dro.Problem(cp.Minimize(cp.sum(x)), rows)
    assert (problem.solve(), problem.status) == (pytest.approx(np.exp(4) + np.e + 2 + 2, rel=1e-6), "optimal")


def test_a_point_on_the_edge_of_an_event_counts_however_it_rounds():
    for shift in 1000 + np.arange(8):
        sets = [dro.Box(shift - 1.3, shift - 0.9), dro.FiniteSupport([[shift, shift + 1, shift - 1]])]
        z = dro.RandomVariable(dro.Scenarios(sets, [0.7, 0.3]))
        assert dro.evaluate(dro.sup_probability(cp.sum(z) >= 3 * shift)).value == pytest.approx(0.3)


def test_the_audit_tries_a_robust_row_in_every_scenario(monkeypatch):
    z, x = dro.RandomVariable(dro.Scenarios([dro.Box(0, 1), dro.Box(2, 3)], [0.5, 0.5])), cp.Variable()
    monkeypatch.setattr(Shares, "free", lambda count: Shares(np.eye(count)[0], is_fixed=True))
    with pytest.raises(dro.SolverError, match="audit"):
        dro.Problem(cp.Minimize(x), [z <= x]).solve()


def test_a_scenario_that_cannot_occur_adds_nothing(route):
    z = dro.RandomVariable(dro.Scenarios([dro.Box(0, 1), dro.Box(lower=0)], [1, 0]))
    assert dro.evaluate(dro.sup_expectation(z)).value == pytest.approx(1)
    z = dro.RandomVariable(dro.Scenarios([dro.Box(0, 1), dro.Box(lower=0)], [1 - 1e-6, 1e-6]))
    assert dro.evaluate(dro.sup_expectation(z)).value == np.inf


def test_a_scenario_too_rare_for_the_solver_still_has_a_member(route):
    z = dro.RandomVariable(dro.Scenarios([*SETS, dro.MeanCovariance(3, 4)], [1 - 4e-12, *[1e-12] * 4]))
    result = dro.evaluate(dro.sup_expectation(cp.pos(z - 4)))
    assert (result.status, result.value) == ("optimal", pytest.approx(0.5))
    assert set(result.worst_case.scenarios) == set(range(5))


def test_the_reductions_apply_within_each_scenario(monkeypatch):
    rng, cones, add = np.random.default_rng(0), [], projection.Projection.add
    monkeypatch.setattr(projection.Projection, "add", lambda *given: cones.append(1) or add(*given))
    means, stds = rng.normal(size=(20, 3)), rng.uniform(0.01, 2, (20, 3))
    sets = [dro.MeanCovariance(mean, np.diag(std**2)) for mean, std in zip(means, stds, strict=True)]
    z = dro.RandomVariable(dro.Scenarios(sets, np.full(20, 0.05)))
    result = dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z))))
    scarf = (means.sum(axis=1) + np.sqrt(means.sum(axis=1) ** 2 + np.sum(stds**2, axis=1))) / 2
    assert (result.status, result.cone, len(cones)) == ("optimal", "SOCP", 20)
    assert result.value == pytest.approx(scarf.mean(), rel=1e-6)


def test_integers_and_pickling():
    z = dro.RandomVariable(pickle.loads(pickle.dumps(dro.Scenarios(SETS, PROBABILITIES["box"]))))
    x = cp.Variable(integer=True)
    problem = dro.Problem(cp.Minimize(x + dro.sup_expectation(3 * cp.pos(z - x))))
    costs = [level + largest(3 * np.maximum(GRID - level, 0), PROBABILITIES["box"]) for level in range(4, 10)]
    assert (problem.solve(), problem.status) == (pytest.approx(min(costs), rel=2e-6), "optimal")


def test_groups_of_rows_keep_their_names_and_labels():
    data = pd.DataFrame({"a": [1.0, 10, 3, 20, 2], "b": [0.0, 5, 1, 7, 2]}, index=list("vwxyz"))
    days = pd.Series(["sat", "mon", "mon", "sat", "mon"], index=list("wvxyz"))
    ambiguity = dro.Scenarios.from_samples(data, days, dro.Wasserstein, radius=0.5, norm=1)
    assert (list(ambiguity.names), list(ambiguity.probabilities)) == (["mon", "sat"], [0.6, 0.4])
    z = dro.RandomVariable(dro.Box(0, pd.Series({"b": 9.0, "a": 30.0})) & ambiguity)
    result = dro.evaluate(dro.sup_expectation(z["a"]))
    assert result.value == pytest.approx(7.2 + 0.5)
    assert set(result.worst_case.atoms["b"][result.worst_case.scenarios == "sat"].round(5)) == {5, 7}


def test_scenarios_are_aligned_with_each_other_and_with_their_probabilities():
    first, second = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 20.0, "a": 10.0})
    sets = {"low": dro.Mean(first), "high": dro.Mean(second) & dro.Box(0, 2 * second)}
    z = dro.RandomVariable(dro.Scenarios(sets, {"high": 0.1, "low": 0.9}))
    assert dro.evaluate(dro.sup_expectation(z["a"])).value == pytest.approx(1.9)


TWO = [dro.Box(0, 1), dro.Box(2, 3)]


@pytest.mark.parametrize(
    ("sets", "probabilities", "error", "cause"),
    [
        (TWO, [0.5, 0.6], dro.InputError, "add up to 1.1"),
        (TWO, [1.5, -0.5], dro.InputError, "-0.5 for scenario 1"),
        (TWO, [1], dro.InputError, "each of the 2 scenarios"),
        ([], [], dro.InputError, "at least one"),
        (TWO[0], [1], dro.InputError, "list or a dict"),
        ([TWO[0], 3.0], [0.5, 0.5], dro.InputError, "Scenario 1 is a float"),
        ([dro.Mean([0, 1]), dro.Mean([0, 1, 2])], [0.5, 0.5], dro.InputError, r"scenario 1 has shape \(3,\)"),
        (TWO, lambda p: [p <= 0.4], dro.EmptySetError, "no probabilities"),
        (TWO, lambda p: [p[2] <= 0.4], dro.InputError, "2 entries"),
        (TWO, lambda p: [p], dro.InputError, "must return constraints"),
        (TWO, lambda p: [cp.norm(p) >= 0.8], dro.UnsupportedModelError, "convex"),
        ([TWO[0], dro.SubGaussian(0, 1)], [0.5, 0.5], dro.UnsupportedModelError, "1 holds SubGaussian"),
        ([TWO[0], dro.FiniteSupport([1, 4]) & TWO[1]], lambda p: [], dro.EmptySetError, "In scenario 1"),
    ],
)
def test_bad_input_names_the_cause(sets, probabilities, error, cause):
    with pytest.raises(error, match=cause):
        dro.RandomVariable(dro.Scenarios(sets, probabilities))


@pytest.mark.parametrize(
    ("other", "error", "cause"),
    [
        (dro.Box(0, 1.5), dro.EmptySetError, "In scenario 1"),
        (dro.Mean(2.5), dro.EmptySetError, "Scenarios and Mean"),
        (dro.Wasserstein([1, 2], 1), dro.UnsupportedModelError, "Scenarios & Wasserstein"),
    ],
)
def test_a_join_that_fails_says_why(other, error, cause):
    with pytest.raises(error, match=cause):
        dro.RandomVariable(dro.Scenarios(TWO, [0.5, 0.5]) & other)


@pytest.mark.parametrize(
    ("labels", "family", "cause"),
    [
        ([0, 1], dro.Box, "each of the 3 rows"),
        ([0, None, 1], dro.Box, "row 1"),
        ([0, 1, 1], dro.Support, "family"),
    ],
)
def test_bad_groups_are_refused(labels, family, cause):
    with pytest.raises(dro.InputError, match=cause):
        dro.Scenarios.from_samples([1, 2, 3], labels, family)


@pytest.mark.parametrize("other", [dro.FiniteSupport([[0, 0, 0]]), dro.Box(0, [0.1, 0.1, 0.1])])
def test_marginals_in_a_scenario_are_as_exact_as_alone(other):
    coins = dro.Marginals([dro.Distribution([-1, 1], [0.5, 0.5])] * 3)
    z = dro.RandomVariable(dro.Scenarios([coins, other], [0.4, 0.6]))
    result = dro.evaluate(dro.sup_probability(cp.sum(z) >= 0.5))
    assert (result.status, result.value) == ("optimal", pytest.approx(0.4 * 0.75))


def test_a_family_that_lacks_an_option_is_told_which():
    with pytest.raises(dro.InputError, match="radius"):
        dro.Scenarios.from_samples([1, 2, 3, 4], [0, 0, 1, 1], dro.Wasserstein)
