"""A ball's metric, fixed coordinates and flips, against transport plans on a grid and regularised programs."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dro
from dro.losses import evaluate_at
from tests.small_models import minimise
from tests.transport import is_member, worst_on_grid

E = dro.sup_expectation
SAMPLES = np.column_stack([np.random.default_rng(0).integers(0, 13, (6, 2)) / 4, [1, -1, 1, 1, -1, 1]])
GRID = np.array(list(itertools.product(*[np.linspace(0, 3, 13)] * 2, [-1, 1])))
BOX = dro.Box([0, 0, -1], [3, 3, 1])
COSTS = {
    "diagonal": {"metric": [4, 0.5, 1], "norm": 1},
    "matrix": {"metric": [[2, 0.7, 0.1], [0.7, 1, 0], [0.1, 0, 1]], "fixed": [2]},
    "fixed": {"fixed": [0, -1], "norm": np.inf},
    "flips": {"flips": {2: 0.3}},
    "all": {"flips": {2: 0.4}, "fixed": [1], "metric": [3, 1, 1], "norm": 1},
}
LOSSES = {
    "pieces": lambda z, w: cp.maximum(z[:2] @ w + z[2] - 2, 1 - z[0] * w[1], 0),
    "sum": lambda z, w: cp.sum(cp.abs(z[:2] - w - 1)) + cp.pos(z[2]),
    "hinge": lambda z, w: cp.pos(1 - z[2] * (z[:2] @ w - 1.5)),
    "revenue": lambda z, w: w[0] - (2 + z[2]) * cp.minimum(z[0], 3 * w[0]),
    "logistic": lambda z, w: cp.logistic(-z[2] * (z[:2] @ w - 1.5)),
    "squared hinge": lambda z, w: cp.square(cp.pos(1 - z[2] * (z[:2] @ w - 1.5))),
    "squares": lambda z, w: cp.sum_squares(z[:2] - w) + z[2],
}
CASES = [
    *itertools.product(["pieces"], COSTS, [1, 2, np.inf], [False]),
    *itertools.product(["sum"], ["diagonal", "matrix", "all"], [1, 2], [True]),
    *itertools.product(["hinge", "revenue"], ["matrix", "flips"], [1, 2, np.inf], [False, True]),
    *itertools.product(["logistic"], ["fixed", "all"], [1, np.inf], [False]),
    *itertools.product(["squared hinge"], ["matrix", "flips"], [2, np.inf], [False]),
    ("logistic", "flips", np.inf, True),
    ("squares", "matrix", 2, False),
    ("squares", "flips", np.inf, False),
]


@pytest.mark.parametrize(("name", "cost", "order", "is_boxed"), CASES)
def test_a_member_reaches_the_value_and_no_plan_on_a_grid_beats_it(name, cost, order, is_boxed):
    ball, w = dro.Wasserstein(SAMPLES, 0.5, order=order, **COSTS[cost]), cp.Variable(2, nonneg=True)
    loss = LOSSES[name](z := dro.RandomVariable(ball & BOX if is_boxed else ball), w)
    result = minimise(E(loss), [cp.sum(w) == 1])
    atoms, shares = result.worst_case.atoms, result.worst_case.probabilities
    assert (result.status, result.value) == (
        "optimal",
        approx(shares @ evaluate_at(loss, z, atoms), rel=1e-5),
    )
    assert is_member(ball, atoms, shares)
    assert worst_on_grid(ball, GRID, evaluate_at(loss, z, GRID)) <= result.value + 1e-6


def classes(count=30):
    rng = np.random.default_rng(1)
    features = rng.normal(size=(count, 2))
    labels = np.sign(0.5 + features @ [2, -1] + rng.normal(size=count))
    return pd.DataFrame(features, columns=["a", "b"]).assign(label=labels)


def margin(z, w):
    return z["label"] * (z["a"] * w[0] + z["b"] * w[1] + w[2])


@pytest.mark.parametrize("flip", [None, 0.02, 1.0])
@pytest.mark.parametrize("curve", [lambda m: cp.logistic(-m), lambda m: cp.pos(1 - m)])
def test_a_classifier_is_its_regularised_program(curve, flip):
    table, w, price = classes(), cp.Variable(3), cp.Variable()
    margins = cp.multiply(table["label"].to_numpy(), table.to_numpy()[:, :2] @ w[:2] + w[2])
    worst = curve(margins) if flip is None else cp.maximum(curve(margins), curve(-margins) - flip * price)
    wanted = cp.Problem(cp.Minimize(0.05 * price + cp.mean(worst)), [cp.norm(w[:2]) <= price]).solve(
        "CLARABEL"
    )
    cost = {"fixed": "label"} if flip is None else {"flips": {"label": flip}}
    z = dro.RandomVariable(dro.Wasserstein.from_samples(table, 0.05, **cost))
    result = minimise(E(curve(margin(z, w))))
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=2e-6))


def test_integer_coefficients_with_flips():
    table, w = classes().to_numpy(), cp.Variable(2, integer=True)

    def cost(slopes):
        margins = table[:, 2] * (table[:, :2] @ slopes)
        stay, flip, least = np.maximum(1 - margins, 0), np.maximum(1 + margins, 0), np.abs(slopes).max()
        prices = np.maximum(np.append(flip - stay, 0), least)
        return min(0.05 * price + np.maximum(stay, flip - price).mean() for price in prices)

    z = dro.RandomVariable(dro.Wasserstein(table, 0.05, norm=1, flips={2: 1}))
    result = minimise(E(cp.pos(1 - z[2] * (z[:2] @ w))), [cp.abs(w) <= 3])
    wanted = min(cost(np.array(each)) for each in itertools.product(range(-3, 4), repeat=2))
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=2e-6))


def test_the_worst_rate_of_errors_fills_the_cheapest_moves_first():
    table, w = classes(), np.array([2, -1, 0.5])
    costs = np.sort(np.clip(margin(table, w) / 5**0.5, 0, 0.4)) / len(table)
    spent = np.cumsum(costs)
    wanted = np.interp(0.05, spent[spent > 0], (1 + np.flatnonzero(spent)) / len(table))
    z = dro.RandomVariable(dro.Wasserstein(table, 0.05, flips={"label": 0.4}))
    result = dro.evaluate(dro.sup_probability(margin(z, w) <= 0))
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=2e-6))


@pytest.mark.parametrize("order", [1, 2, np.inf])
@pytest.mark.parametrize("cost", ["matrix", "all"])
def test_on_given_points(cost, order):
    ball, w = dro.Wasserstein(SAMPLES, 0.5, order=order, **COSTS[cost]), np.array([0.4, 0.6])
    points = GRID[np.isin(GRID[:, 0], SAMPLES[:, 0]) & np.isin(GRID[:, 1], SAMPLES[:, 1])]
    loss = LOSSES["logistic"](z := dro.RandomVariable(ball & dro.FiniteSupport(points)), w)
    result, wanted = dro.evaluate(E(loss)), worst_on_grid(ball, points, evaluate_at(loss, z, points))
    assert (result.status, result.value) == ("optimal", approx(wanted, rel=2e-6))


@pytest.mark.parametrize(("cost", "value"), [({"fixed": [0, 1]}, 3), ({"fixed": [0], "flips": {1: 2}}, 3.5)])
def test_where_nothing_moves_freely(cost, value):
    z = dro.RandomVariable(dro.Wasserstein([[3, 1], [3, -1]], 0.5, **cost))
    assert dro.evaluate(E(z[0] + z[1])).value == approx(value)


@pytest.mark.parametrize("order", [1, 2, np.inf])
def test_held_coordinates_are_a_support(order):
    z, x = (
        dro.RandomVariable(dro.Wasserstein(SAMPLES, 0.5, order=order, fixed=[0], flips={2: 0.3})),
        cp.Variable(),
    )
    result = minimise(x, [z[0] - z[2] <= x])
    assert (result.status, result.value) == ("optimal", approx(SAMPLES[:, 0].max() + 1))


@pytest.mark.parametrize(("rule", "order"), [("any", 1), ("any", np.inf), ("lifted", 2)])
def test_a_recourse_has_the_value_of_its_formula(rule, order):
    z = dro.RandomVariable(dro.Wasserstein(SAMPLES, 0.5, order=order, **COSTS["all"]) & BOX)
    stock, short = cp.Variable(), dro.Adaptive(on=z, rule=rule, nonneg=True)
    wanted = minimise(stock + 3 * E(cp.pos(cp.sum(z) - stock))).value
    assert minimise(stock + 3 * E(short), [short >= cp.sum(z) - stock]).value == approx(wanted, rel=1e-5)


def test_a_singular_covariance_ties_a_coordinate_to_a_fixed_one():
    table = SAMPLES[:, [0, 0, 1]]
    ball = dro.Wasserstein(table, 0.5, fixed=[0]) & dro.CovarianceBound(
        table.mean(axis=0), 100 * np.cov(table.T)
    )
    z = dro.RandomVariable(ball)
    assert dro.evaluate(E(cp.abs(z[1] - 1))).value == approx(np.abs(table[:, 0] - 1).mean(), rel=1e-5)


def test_labels_are_matched_in_any_order():
    table, names = classes(), ["label", "b", "a"]
    metric = pd.DataFrame([[1, 0, 0], [0, 4, 1], [0, 1, 2]], names, names)
    ball = dro.Wasserstein(table, 0.1, metric=metric, fixed=["label"])
    z = dro.RandomVariable(dro.Box(pd.Series(-1e3, names[1:] + names[:1])) & ball)
    gain = 0.1 * np.linalg.inv(metric)[2, 2] ** 0.5
    assert dro.evaluate(E(z["a"] + z["label"])).value == approx(table[["a", "label"]].mean().sum() + gain)


def test_an_entry_of_a_matrix_is_a_pair():
    z = dro.RandomVariable(dro.Wasserstein(np.ones((2, 2, 2)), 1, fixed=[(0, 1)]))
    assert dro.evaluate(E(cp.sum(z))).value == approx(4 + 3**0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metric": [1, 0, 1]}, "metric must be positive definite.*'b'"),
        ({"metric": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "metric must be positive definite"),
        ({"metric": np.ones((3, 3))}, "metric must be positive definite"),
        ({"metric": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]}, "metric must be symmetric"),
        ({"metric": np.eye(2)}, "metric must have shape"),
        ({"metric": [1, np.nan, 1]}, "metric"),
        ({"metric": np.eye(3) + 0.1, "norm": 1}, "metric.*norm=2"),
        ({"fixed": ["c"]}, "fixed names 'c'"),
        ({"fixed": [0]}, "fixed names 0"),
        ({"flips": {"c": 1}}, "flips names 'c'"),
        ({"flips": {"a": 1}}, "flips names 'a', which must be 1 or -1"),
        ({"flips": {"label": -1}}, "'label' in flips must be above 0"),
        ({"flips": ["label"]}, "flips must map"),
        ({"flips": {"label": 1}, "fixed": ["label"]}, "both fixed and flips"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(dro.InputError, match=message):
        dro.Wasserstein(classes(), 0.1, **arguments)


@pytest.mark.parametrize("name", [3, -4, True, 0.0, "a"])
def test_without_labels_a_coordinate_is_a_position(name):
    with pytest.raises(dro.InputError, match="fixed names.*position"):
        dro.Wasserstein(SAMPLES, 0.1, fixed=[name])


def test_a_weight_on_a_maximum_needs_one_sign():
    z = dro.RandomVariable(dro.Wasserstein(SAMPLES, 0.5, fixed=[2]))
    with pytest.raises(dro.UnsupportedModelError, match="one sign"):
        minimise(E(z[2] * cp.pos(z[0] - cp.Variable())))
