"""`FiniteSupport`, against programs over the points' probabilities that are written by hand."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import dro

GRID = np.array(list(product([0.0, 2, 5, 9], repeat=2)))
SHARES = np.random.default_rng(0).dirichlet(np.ones(len(GRID)))
MEAN, COV = SHARES @ GRID, np.cov(GRID.T, aweights=SHARES, ddof=0)
SAMPLES = np.random.default_rng(1).uniform(0, 9, (5, 2))
SEEN = np.vstack([GRID[[1, 1, 6, 11, 12]], [[3.0, 3.0]]])
LINE = np.arange(11.0)


def second(p):
    return (GRID - MEAN).T @ cp.diag(p) @ (GRID - MEAN)


def moved(p, distances, budget):
    plan = cp.Variable(distances.shape, nonneg=True)
    spent = cp.sum(cp.multiply(distances, plan))
    return [cp.sum(plan, axis=1) == p, cp.sum(plan, axis=0) == 1 / len(SAMPLES), spent <= budget]


def near_seen(p):
    weights = np.array([2, 1, 1, 1]) / 6
    return [cp.sum(p[[1, 6, 11, 12]]) == 1, cp.sum(cp.rel_entr(p[[1, 6, 11, 12]], weights)) <= 0.3]


JOINS = {
    "alone": (dro.Box(-1, 10), lambda p: []),
    "box": (dro.Box(1, 5), lambda p: [p @ ((GRID < 1) | (GRID > 5)).any(axis=1) == 0]),
    "points": (dro.FiniteSupport(SEEN), lambda p: [cp.sum(p[[1, 6, 11, 12]]) == 1]),
    "mean": (dro.Mean(MEAN), lambda p: [p @ GRID == MEAN]),
    "covariance": (dro.MeanCovariance(MEAN, COV), lambda p: [p @ GRID == MEAN, second(p) == COV]),
    "ceiling": (dro.CovarianceBound(MEAN, COV / 2), lambda p: [p @ GRID == MEAN, second(p) << COV / 2]),
    "transport": (dro.Wasserstein(SAMPLES, 2), lambda p: moved(p, cdist(GRID, SAMPLES), 2)),
    "transport and mean": (
        dro.Wasserstein(SAMPLES, 3.5, norm=1) & dro.Mean(MEAN),
        lambda p: [p @ GRID == MEAN, *moved(p, cdist(GRID, SAMPLES, "cityblock"), 3.5)],
    ),
    "divergence": (dro.KullbackLeibler(SEEN, 0.3), near_seen),
}


def largest(losses, constraints):
    p = cp.Variable(len(losses), nonneg=True)
    return cp.Problem(cp.Maximize(losses @ p), [cp.sum(p) == 1, *constraints(p)]).solve(solver="CLARABEL")


@pytest.mark.parametrize("name", JOINS)
@pytest.mark.parametrize("is_smooth", [False, True])
def test_joins_match_the_primal(name, is_smooth):
    other, constraints = JOINS[name]
    z, x = dro.RandomVariable(other & dro.FiniteSupport(GRID)), cp.Variable(2)
    loss = cp.sum(cp.exp((z - x) / 3)) if is_smooth else 3 * cp.pos(cp.sum(z - x)) + cp.abs(z[0] - x[0])
    problem = dro.Problem(cp.Minimize(cp.sum(x) + dro.sup_expectation(loss)))
    problem.solve()
    losses = np.array([dro.Distribution([point], [1], z).expectation(loss) for point in GRID])
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(x.value.sum() + largest(losses, constraints), rel=3e-6)
    case = problem.result.worst_case
    masses = case.probabilities @ (case.atoms[:, None] == GRID).all(axis=2)
    assert masses.sum() == pytest.approx(1)
    p = cp.Variable(len(GRID), nonneg=True)
    assert cp.Problem(cp.Minimize(cp.norm1(p - masses)), constraints(p)).solve(solver="CLARABEL") < 1e-5


@pytest.mark.parametrize(
    ("fit", "functions"),
    [
        (lambda data: dro.PowerMoment.from_samples(data, 3), [lambda z: z, lambda z: z**3]),
        (lambda data: dro.GeneralizedMoments.from_samples(data, [np.sin, np.sqrt]), [np.sin, np.sqrt]),
        (
            dro.Semivariance.from_samples,
            [lambda z: z, lambda z: np.maximum(z - 4, 0) ** 2, lambda z: np.minimum(z - 4, 0) ** 2],
        ),
    ],
)
def test_any_moments_of_a_scalar_are_exact(fit, functions):
    data = np.array([1.0, 2, 3, 5, 9])
    z = dro.RandomVariable(dro.FiniteSupport(LINE) & fit(data))
    result = dro.evaluate(dro.sup_probability(z >= 7))
    expected = largest(1.0 * (LINE >= 7), lambda p: [p @ f(LINE) == f(data).mean() for f in functions])
    assert (result.status, result.value) == ("optimal", pytest.approx(expected, rel=2e-6))


def test_a_distant_point_outside_the_support_blurs_nothing():
    z = dro.RandomVariable(dro.FiniteSupport([0, 1, 2, 1e12]) & dro.Box(0, 1.5))
    assert dro.evaluate(dro.sup_expectation(z)).value == pytest.approx(1)


def test_a_distant_point_does_not_blur_a_mean():
    z = dro.RandomVariable(dro.FiniteSupport([0, 1, 2, 1e6]) & dro.Mean(1))
    result = dro.evaluate(dro.sup_expectation(cp.pos(z - 1)))
    assert (result.status, result.value) == ("optimal", pytest.approx(1, rel=1e-6))


def test_a_ball_of_order_infinity_leaves_the_points_in_its_reach():
    z, x = (
        dro.RandomVariable(dro.FiniteSupport(LINE) & dro.Wasserstein([1, 4], 2.5, order=np.inf)),
        cp.Variable(),
    )
    assert dro.Problem(cp.Minimize(x + dro.sup_expectation(z)), [z <= x]).solve() == pytest.approx(6 + 4.5)


def cones(z, x, matrix):
    return {
        "matrix": [matrix >> cp.diag(z) + z[0] * np.ones((2, 2)), x == 0],
        "cone": [cp.SOC(cp.trace(matrix), x - z), matrix >> 0],
        "exponential": [cp.ExpCone(z[0] - x[0], cp.Constant(1), matrix[0, 0]), matrix >> 0, x == 1],
        "equality": [
            (z[1] - 2 * z[0]) * x[0] + x[1] == 3,
            matrix >> np.eye(2),
            x[0] >= 1,
            cp.trace(matrix) >= x[1],
        ],
        "inequality": [cp.log_sum_exp(cp.multiply(z, x) + z) <= cp.trace(matrix), matrix >> 0, x >= -0.5],
    }


@pytest.mark.parametrize("kind", ["matrix", "cone", "exponential", "equality", "inequality"])
def test_any_convex_constraint_holds_at_every_point(kind):
    points = np.array([[0.0, 1], [1, 3], [-2, -3]])
    z = dro.RandomVariable(dro.FiniteSupport([*points, [50, 0]]) & dro.Box(upper=9))
    x, matrix = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    objective = cp.Minimize(cp.trace(matrix))
    by_hand = [row for point in points for row in cones(cp.Constant(point), x, matrix)[kind]]
    expected = cp.Problem(objective, by_hand).solve(solver="CLARABEL")
    problem = dro.Problem(objective, cones(z, x, matrix)[kind])
    assert (problem.solve(), problem.status) == (pytest.approx(expected, rel=1e-5), "optimal")
    assert problem.to_cvxpy().solve(solver="CLARABEL") == pytest.approx(expected, rel=1e-5)


def test_a_constraint_may_hold_a_finite_variable_and_another():
    z, noise, x = (
        dro.RandomVariable(dro.FiniteSupport([-3, 2])),
        dro.RandomVariable(dro.Box(-1, 2)),
        cp.Variable(),
    )
    assert dro.Problem(cp.Minimize(x), [z * noise <= x]).solve() == pytest.approx(4)


def test_an_equality_that_no_decision_meets_is_infeasible():
    z, x = dro.RandomVariable(dro.FiniteSupport([1, 2])), cp.Variable()
    problem = dro.Problem(cp.Minimize(x), [x == z])
    problem.solve()
    assert problem.status == "infeasible"


def test_labels_are_aligned():
    points = pd.DataFrame({"b": [0.0, 10, 10], "a": [1.0, 2, 2]})
    z = dro.RandomVariable(
        dro.Mean(pd.Series({"a": 1.25, "b": 2.5})) & dro.FiniteSupport.from_samples(points)
    )
    case = dro.evaluate(dro.sup_expectation(cp.square(z["b"]))).worst_case
    assert case.atoms.to_dict("list") == {"a": [1, 2], "b": [0, 10]}
    assert case.probabilities == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (dro.Mean(7), "mean 7 is outside the support"),
        (dro.MeanCovariance(2.5, 1), "FiniteSupport and MeanCovariance"),
        (dro.Box(2, 3), "no point of FiniteSupport lies in Box"),
        (dro.FiniteSupport([3]), "no point of FiniteSupport lies in FiniteSupport"),
        (dro.Wasserstein([2.5], 1), "FiniteSupport & Wasserstein"),
        (dro.TotalVariation([1, 2], 0.4), "FiniteSupport & TotalVariation"),
    ],
)
def test_an_empty_set_names_the_cause(other, cause):
    with pytest.raises(dro.EmptySetError, match=cause):
        dro.RandomVariable(dro.FiniteSupport([0, 1, 4]) & other)


@pytest.mark.parametrize("points", [[], [[1, 2], [3]], [1, np.nan], 3.0])
def test_bad_points_are_refused(points):
    with pytest.raises(dro.InputError, match="points"):
        dro.FiniteSupport(points)
