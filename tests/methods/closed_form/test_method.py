"""The closed_form method: which models it takes, and that it agrees with the other methods."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dro
from dro import closed_forms as cf

POSITIVE = dro.Box(lower=0)
SCARF = dro.MeanCovariance(100, 900) & POSITIVE
COV = np.array([[900.0, 200.0], [200.0, 800.0]])
examples = settings(max_examples=12, derandomize=True, deadline=None, phases=[Phase.generate])


def between(low, high):
    return st.integers(0, 100).map(lambda step: low + (high - low) * step / 100)


def agrees(problem):
    """Solve by formula and by the conic method, and return the formula's result."""
    reference = problem.solve(method="conic")
    assert_allclose(problem.solve(), reference, rtol=1e-5, atol=1e-6)
    assert (problem.result.method, problem.status) == ("closed_form", "optimal")
    assert problem.result.worst_case is not None
    return problem.result


def newsvendor_cost(demand, q, tail=0.2):
    return dro.sup_expectation(cp.pos(demand - q)) + tail * q


# Each is Scarf's newsvendor with underage 4 and overage 1, up to a constant and a factor.
SPELLINGS = [
    (lambda z, q: cp.Minimize(newsvendor_cost(z, q)), 32),
    (lambda z, q: cp.Minimize(dro.sup_expectation(4 * cp.pos(z - q) + cp.pos(q - z))), 60),
    (lambda z, q: cp.Minimize(dro.sup_expectation(4 * cp.neg(q - z) + cp.neg(z - q))), 60),
    (lambda z, q: cp.Minimize(dro.sup_expectation(cp.maximum(4 * (z - q), q - z))), 60),
    (lambda z, q: cp.Minimize(dro.sup_expectation(cp.max(cp.hstack([q - z, 4 * z - 4 * q])))), 60),
    (lambda z, q: cp.Minimize(dro.sup_expectation(2.5 * cp.abs(z - q) + 1.5 * (z - q)) / 2 + 1), 31),
    (lambda z, q: cp.Minimize(5 * dro.sup_expectation(cp.pos(q - z)) - 4 * q), -340),
    (lambda z, q: cp.Maximize(dro.inf_expectation(5 * cp.minimum(z, q)) - q), 340),
    (lambda z, q: cp.Maximize(dro.inf_expectation(4 * cp.minimum(q, z) - cp.pos(q - z))), 340),
    (
        lambda z, q: cp.Maximize(
            -dro.sup_expectation(cp.Parameter(value=5, nonneg=True) * cp.maximum(z, q)) + 4 * q
        ),
        -160,
    ),
]


@pytest.mark.parametrize(("objective", "value"), SPELLINGS)
@pytest.mark.parametrize("shape", [(), (1,)])
def test_spellings(objective, value, shape):
    q = cp.Variable(shape)
    problem = dro.Problem(objective(dro.RandomVariable(SCARF), q))
    assert_allclose([problem.solve(), q.value.item()], [value, 122.5])
    assert problem.result.method == "closed_form"
    assert_allclose(problem.objective.value, value)


@pytest.mark.parametrize(
    ("attributes", "constraints", "tail", "quantity"),
    [
        ({"nonneg": True}, lambda q: [q <= 110], 0.2, 110),
        ({}, lambda q: [2 * q - 20 >= 260, q <= 500], 0.2, 140),
        ({"bounds": [10, 90]}, lambda q: [], 0.2, 90),
        ({"nonpos": True}, lambda q: [], 0.2, 0),
        ({}, lambda q: [q == 70], 0.2, 70),
        ({}, lambda q: [q <= np.array([120, 115])], 0.2, 115),
        ({}, lambda q: [q <= 200], 0, 200),
        ({}, lambda q: [q <= 200], -1, 200),
        ({"nonneg": True}, lambda q: [], 1.5, 0),
        ({"nonneg": True}, lambda q: [], 0.95, 0),
    ],
)
def test_bounds_on_the_order(attributes, constraints, tail, quantity):
    q = cp.Variable(**attributes)
    agrees(dro.Problem(cp.Minimize(newsvendor_cost(dro.RandomVariable(SCARF), q, tail)), constraints(q)))
    assert_allclose(q.value, quantity, atol=1e-10)


def quadrant(correlation, std):
    cross = max(correlation * std, -1.5)
    return dro.MeanCovariance([1, 2], [[1, cross], [cross, std**2]]) & POSITIVE


SETS = {
    "half line": lambda a, b: dro.MeanCovariance(2, b**2) & dro.Box(lower=a),
    "ceiling": lambda a, b: dro.CovarianceBound(2, b**2) & dro.Box(lower=a),
    "full line": lambda a, b: dro.MeanCovariance(a, b**2),
    "full space": lambda a, b: dro.MeanCovariance(
        [1, 2, 0], (a * a + np.eye(3)) * np.outer([1, b, 2], [1, b, 2])
    ),
    "quadrant": quadrant,
    "semivariance": lambda a, b: dro.Semivariance(2, b / 2, 0.5 + a / 2.5) & POSITIVE,
    "power": lambda a, b: dro.PowerMoment(2, 2.5 + a, 2 ** (2.5 + a) * (1 + b)),
    "exponential": lambda a, b: dro.ExponentialMoment(2, 1 + a / 2, np.exp(2 + a) * (1 + b)) & POSITIVE,
}


@pytest.mark.parametrize("name", SETS)
@examples
@given(
    a=between(-0.9, 0.9),
    b=between(0.3, 3),
    tail=between(0.05, 0.95),
    weight=between(0, 2),
    q=between(-1, 8),
    use=st.sampled_from(["order", "two pieces", "cvar", "lower tail"]),
)
def test_formulas_agree_with_the_conic_method(name, a, b, tail, weight, q, use):
    z = dro.RandomVariable(SETS[name](a, b))
    total = np.array([1, weight, -1])[: z.size] @ z if z.shape else (1 + weight) * z
    cost = {
        "order": lambda: newsvendor_cost(total, cp.Variable(nonneg=True), tail),
        "two pieces": lambda: dro.sup_expectation(cp.maximum(q - total, tail * (q - total) + 1)),
        "cvar": lambda: dro.sup_cvar(total + q, tail),
        "lower tail": lambda: dro.sup_cvar(q - total, tail),
    }[use]()
    problem = dro.Problem(cp.Minimize(cost))
    result = agrees(problem)
    assert_allclose(result.worst_case.expectation(z), z.ambiguity.parts[0].mean, atol=1e-10)


@examples
@given(std=between(0.3, 2), q=between(0.5, 3), share=between(0.1, 0.9))
def test_upper_partial_bound_agrees_with_the_moments_method(std, q, share):
    shortfall = share * cf.ScarfBound(1, std).shortfall(q) + (1 - share) * max(1 - q, 0)
    functions = [lambda x: x, np.square, lambda x: np.maximum(x - q, 0)]
    z = dro.RandomVariable(dro.GeneralizedMoments(functions, [1, 1 + std**2, shortfall]) & POSITIVE)
    reference = dro.evaluate(dro.inf_expectation(cp.square(cp.pos(z - q)))).value
    assert_allclose(
        cf.UpperPartialBound(1, 1 + std**2, q, shortfall).value(), reference, rtol=1e-5, atol=1e-7
    )


@examples
@given(correlation=between(-0.2, 0.9), q=between(0, 12))
def test_pairwise_bound_is_above_the_conic_value(correlation, q):
    mean, cov = [1, 2, 1.5], (1 - correlation) * np.eye(3) + correlation
    z = dro.RandomVariable(dro.MeanCovariance(mean, cov) & POSITIVE)
    exact = dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z) - q)), method="conic").lower
    assert cf.PairwiseBound(mean, cov).shortfall(q) >= exact - 1e-6


@pytest.mark.parametrize("mean", [[2, 3], [3, 2]])
@pytest.mark.parametrize("variances", [(1, 4), (4, 1)])
def test_cvar_at_the_top_of_a_range_that_correlation_bounds(mean, variances):
    z = dro.RandomVariable(dro.MeanCovariance(mean, [[variances[0], -2], [-2, variances[1]]]) & POSITIVE)
    result = dro.evaluate(dro.sup_cvar(cp.sum(z), 0.01), method="closed_form")
    assert_allclose(result.value, 5 + mean[variances.index(1)])
    assert_allclose(result.worst_case.atoms.sum(axis=1).max(), result.value)


def test_nested_fulfillment_of_two_locations():
    z = dro.RandomVariable(dro.MeanCovariance([100, 80], COV))
    cost = dro.inventory.NestedFulfillment([[[0, 1]]], [5], 1).cost(cp.Variable(2), z, holding=1, penalty=20)
    agrees(dro.Problem(cp.Minimize(dro.sup_expectation(cost))))


def test_evaluate_keeps_far_tails_and_labels():
    z = dro.RandomVariable(dro.MeanCovariance(0, 1))
    assert_allclose(dro.evaluate(dro.sup_expectation(cp.pos(z - 1e7))).value, 2.5e-8, rtol=1e-12)
    assert_allclose(dro.evaluate(dro.sup_expectation(cp.neg(z + 1e7))).value, 2.5e-8, rtol=1e-12)
    z = dro.RandomVariable(
        dro.MeanCovariance(pd.Series({"a": 1, "b": 2}), np.eye(2)) & dro.Box(pd.Series({"b": 1, "a": 0}))
    )
    result = agrees(dro.Problem(cp.Minimize(dro.sup_expectation(cp.pos(cp.sum(z) - 2)))))
    assert result.worst_case.atoms.min().to_dict() == {"a": 0, "b": 1}


def test_a_worst_case_that_underflows_is_left_out():
    z = dro.RandomVariable(dro.ExponentialMoment(1, 1, 4) & POSITIVE)
    result = dro.evaluate(dro.sup_expectation(cp.pos(z - 900)))
    assert (result.value, result.method) == (0, "closed_form")
    assert result.worst_case is None and "No worst case" in result.message


def two_locations(ambiguity, stock, cross=4.0, holding=1.0):
    excess = dro.RandomVariable(ambiguity) - stock
    pooled = 16 * cp.pos(cp.sum(excess))
    return dro.sup_expectation(
        cp.sum(cp.multiply(cross, cp.pos(excess)) - cp.multiply(holding, excess)) + pooled
    )


def test_two_locations():
    demand, stock = dro.MeanCovariance([100, 80], COV), cp.Variable(2, nonneg=True)
    term = two_locations(demand, stock)
    result = agrees(dro.Problem(cp.Minimize(term)))
    assert_allclose(result.worst_case.expectation(term.risk.loss), result.value)
    assert_allclose(dro.evaluate(term, method="closed_form").value, result.value)
    agrees(dro.Problem(cp.Minimize(two_locations(demand, np.array([110, 95])))))
    first, second = cp.Variable(), cp.Variable()
    mixed = cp.hstack([first + second, 2 * second + 5])
    assert_allclose(dro.Problem(cp.Minimize(two_locations(demand, mixed))).solve("closed_form"), result.value)


def scarf_model(ambiguity=SCARF, constraints=lambda z, q: [], cost=newsvendor_cost, **attributes):
    z, q = dro.RandomVariable(ambiguity), cp.Variable(**attributes)
    return dro.Problem(cp.Minimize(cost(z, q)), constraints(z, q))


def network_model(ambiguity=None, constraints=lambda stock: [], **costs):
    stock = cp.Variable(2)
    ambiguity = dro.MeanCovariance([100, 80], COV) if ambiguity is None else ambiguity
    return dro.Problem(cp.Minimize(two_locations(ambiguity, stock, **costs)), constraints(stock))


class Capped(dro.MeanCovariance):
    def describe(self, shape):
        yield from super().describe(shape)
        yield dro.Box(upper=130)


def total_cost(z, q):
    return newsvendor_cost(cp.sum(z), q)


@pytest.mark.parametrize(
    "build",
    [
        lambda: scarf_model(integer=True),
        lambda: scarf_model(SCARF & dro.Box(upper=130)),
        lambda: scarf_model(SCARF & dro.ExpectationBound(lambda z: cp.abs(z - 100), 10)),
        lambda: scarf_model(Capped(100, 900)),
        lambda: scarf_model(dro.Semivariance(100, 50, 0.3)),
        lambda: scarf_model(constraints=lambda z, q: [cp.square(q) <= 1e4]),
        lambda: scarf_model(constraints=lambda z, q: [q + cp.Variable(nonneg=True) == 100]),
        lambda: scarf_model(constraints=lambda z, q: [dro.sup_expectation(cp.pos(z - q)) <= 2]),
        lambda: scarf_model(constraints=lambda z, q: [q >= 2, q <= 1]),
        lambda: scarf_model(cost=lambda z, q: newsvendor_cost(z, q, 1.5)),
        lambda: scarf_model(cost=lambda z, q: newsvendor_cost(z, q) + cp.square(q) / 100),
        lambda: scarf_model(cost=lambda z, q: dro.sup_expectation(cp.pos(z - q) + cp.pos(q - z - 1e-3))),
        lambda: scarf_model(
            cost=lambda z, q: dro.sup_expectation(cp.pos(z - q)) + dro.sup_expectation(cp.pos(q - z))
        ),
        lambda: scarf_model(cost=lambda z, q: dro.sup_expectation(cp.pos(100 - q * z)) + 30 * q),
        lambda: scarf_model(cost=lambda z, q: dro.sup_cvar(cp.abs(z - q), 0.2)),
        lambda: scarf_model(cost=lambda z, q: dro.sup_expectation(cp.pos(z - cp.sqrt(q))) + q / 1000),
        lambda: scarf_model(quadrant(0.3, 2), cost=lambda z, q: newsvendor_cost(z[0] - z[1], q)),
        lambda: scarf_model(dro.CovarianceBound([1, 1], np.eye(2)) & POSITIVE, cost=total_cost),
        lambda: scarf_model(dro.MeanCovariance([1, 1], np.eye(2)) & dro.Box([0, -np.inf]), cost=total_cost),
        lambda: scarf_model(dro.MeanCovariance([1, 1, 1], np.eye(3)) & POSITIVE, cost=total_cost),
        lambda: network_model(dro.MeanCovariance([100, 80], [[900, 0], [0, 25]])),
        lambda: network_model(dro.MeanCovariance([100, 80], COV) & POSITIVE),
        lambda: network_model(constraints=lambda stock: [stock <= 100]),
        lambda: network_model(cross=np.array([4, 4.001])),
        lambda: network_model(holding=np.array([1, 1.001])),
    ],
)
def test_other_models_take_another_route(build):
    problem = build()
    with pytest.raises(dro.UnsupportedModelError, match="No closed form fits"):
        problem.solve(method="closed_form")
    problem.solve()
    assert problem.result.method != "closed_form"


@pytest.mark.parametrize("variance", [900, 7.3, 1e-5])
def test_scarfs_worst_case_has_two_atoms(variance):
    z = dro.RandomVariable(dro.MeanCovariance(100, variance))
    result = dro.evaluate(dro.sup_expectation(cp.pos(z - 100.01)))
    assert result.method == "closed_form"
    assert_allclose(
        np.sort(result.worst_case.atoms), 100.01 + np.hypot(0.01, variance**0.5) * np.array([-1, 1])
    )
