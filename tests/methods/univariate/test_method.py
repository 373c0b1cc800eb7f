"""``method="moments"`` against classical bounds and the conic method."""

import cvxpy as cp
import numpy as np
import pytest

import dro

NONNEGATIVE = dro.Box(lower=0)


def demand(unit=1.0, support=NONNEGATIVE):
    return dro.RandomVariable(dro.MeanCovariance(100 * unit, (30 * unit) ** 2) & support)


def solve(objective, constraints=(), **options):
    problem = dro.Problem(objective, constraints)
    problem.solve(**options)
    return problem.result


@pytest.mark.parametrize("unit", [1e-5, 1, 1e4])
def test_markov_cantelli_and_chebyshev(unit):
    z, positive = demand(unit), dro.RandomVariable(dro.Mean(unit) & NONNEGATIVE)
    for event, expected in [
        (positive >= 4 * unit, 0.25),
        (z >= 160 * unit, 0.2),
        ([z >= 160 * unit, z <= 160 * unit], 0.2),
        (cp.abs(z - 100 * unit) >= 60 * unit, 0.25),
        (cp.sqrt(z) >= np.sqrt(160 * unit), 0.2),
    ]:
        result = dro.evaluate(dro.sup_probability(event), method="moments")
        assert result.status == "optimal" and result.value == pytest.approx(expected, rel=1e-7)


def test_an_event_at_the_end_of_the_support():
    result = dro.evaluate(dro.sup_probability(demand(support=dro.Box(0, 200)) >= 200))
    assert result.value == pytest.approx(900 / 10900)
    assert result.worst_case.probabilities @ (result.worst_case.atoms >= 200) == pytest.approx(900 / 10900)


@pytest.mark.parametrize(
    "ambiguity",
    [
        dro.Mean(1) & dro.Support(lambda z: [z >= 0, cp.square(z) <= 9]),
        dro.Mean(1) & dro.Ellipsoid(1, 4),
        dro.Mean([1]) & dro.Polyhedron([[2], [-1]], [9, 0]),
        dro.Mean(1) & dro.ExpectationBound(lambda z: cp.abs(z - 1), 0.3),
        dro.CovarianceBound(1, 2),
        dro.DirectionalVariance(1, 2, [[1]]),
        dro.MeanCovariance(3, 0),
    ],
    ids=repr,
)
def test_other_sets_of_one_scalar(ambiguity):
    term = dro.sup_expectation(cp.pos(cp.sum(dro.RandomVariable(ambiguity)) - 1.5))
    result = dro.evaluate(term, method="moments")
    assert result.status == "optimal" and result.method == "moments" and "numerically" in result.message
    assert result.value == pytest.approx(dro.evaluate(term, method="conic").value, rel=1e-6)


def test_the_multipliers_give_a_dual_function():
    z, x = demand(), np.linspace(0, 500, 2001)
    result = dro.evaluate(dro.sup_expectation(cp.pos(z - 120)), method="moments")
    assert result.multipliers @ [1, 100, 900] == pytest.approx(result.value)
    assert (result.multipliers @ [x**0, x, (x - 100) ** 2] >= np.maximum(x - 120, 0) - 1e-7).all()


def test_any_loss_at_fixed_decisions():
    z, order = demand(), cp.Variable(value=3.0)
    assert dro.evaluate(dro.sup_expectation(order * cp.sqrt(z))).value == pytest.approx(30, rel=1e-6)
    # The logarithm's least expectation has an atom at 0.
    expected = np.log(110) * 100 / 109
    assert dro.evaluate(2 * dro.inf_expectation(cp.log(z + 1)) + 1).value == pytest.approx(2 * expected + 1)
    assert dro.evaluate(dro.sup_expectation(cp.exp(z))).status == "unbounded"


def test_a_spread_is_exact_far_out():
    z = dro.RandomVariable(NONNEGATIVE)
    assert dro.evaluate(dro.sup_expectation(cp.pos(z - 110.1) - cp.pos(z - 130.3))).value == pytest.approx(
        20.2
    )


def test_a_square_far_from_zero_keeps_its_digits():
    z = dro.RandomVariable(dro.MeanCovariance(1e7 + 0.1, 2))
    result = dro.evaluate(dro.sup_expectation(cp.square(z - 1e7)), method="moments")
    assert result.status == "optimal" and result.value == pytest.approx(2.01, rel=1e-7)


def test_cvar_of_any_loss():
    z, worst = demand(), 100 + 30 * np.sqrt(19)
    assert dro.evaluate(dro.sup_cvar(z), method="moments").value == pytest.approx(worst, rel=1e-6)
    # By Jensen's inequality, a concave increasing loss has the same worst case.
    result = dro.evaluate(dro.sup_cvar(cp.log(z + 1)))
    assert result.status == "optimal" and result.value == pytest.approx(np.log(worst + 1), rel=1e-6)


def test_a_supremum_out_of_reach_has_no_worst_case():
    z = dro.RandomVariable(dro.PowerMoment(1, 1.001, 1.002))
    result = dro.evaluate(dro.inf_expectation(1 + cp.pos(z - 2)))
    assert result.value == pytest.approx(1) and result.worst_case is None and "not attained" in result.message


def models():
    z, bounded, q, free = demand(), demand(support=dro.Box(0, 200)), cp.Variable(nonneg=True), cp.Variable()
    pair, many = dro.RandomVariable(dro.MeanCovariance([1, 2], np.eye(2))), cp.Variable(3, nonneg=True)
    shortfall, capped = dro.sup_expectation(cp.pos(z - q)), dro.sup_expectation(cp.pos(bounded - q)) + 0.2 * q
    hinges = dro.sup_expectation(cp.sum(cp.pos(z * np.array([0.5, 1, 2]) - many)))
    return {
        "profit": (cp.Maximize(dro.inf_expectation(5 * cp.minimum(z, q)) - 2 * q), []),
        "free": (cp.Minimize(dro.sup_expectation(cp.abs(z - free) + 3 * cp.pos(z - free))), []),
        "constraint": (cp.Minimize(q), [shortfall <= 2]),
        "cvar": (cp.Minimize(dro.sup_cvar(2 * q + 5 * cp.pos(z - q), 0.1)), []),
        "budget": (cp.Minimize(hinges + cp.sum(many) / 10), [cp.sum(many) <= 380]),
        "slopes": (
            cp.Minimize(dro.sup_expectation(cp.maximum(free * (z - 100), 10 - 3 * free)) + free**2),
            [],
        ),
        "robust": (cp.Minimize(capped), [bounded <= q + 50]),
        "mixed": (cp.Minimize(capped + dro.sup_expectation(cp.pos(30 * cp.sum(pair) - q))), []),
    }


@pytest.mark.parametrize("name", models())
def test_decisions_match_the_conic_method(name):
    expected, result = solve(*models()[name], method="conic"), solve(*models()[name], method="moments")
    assert result.status == "optimal" and result.value == pytest.approx(expected.value, rel=1e-6)
    assert result.lower <= expected.upper * (1 + 1e-8) and expected.lower <= result.upper * (1 + 1e-8)


def test_an_integer_order():
    z, packs = demand(), cp.Variable(integer=True)
    result = solve(cp.Minimize(dro.sup_expectation(cp.pos(z - 7 * packs)) + 1.3 * packs), method="moments")
    excess = 7 * np.arange(10, 30) - 100
    costs = (np.hypot(excess, 30) - excess) / 2 + 1.3 * np.arange(10, 30)
    assert packs.value == 10 + costs.argmin() and result.value == pytest.approx(costs.min())


def test_a_chance_constraint_is_safe():
    z, q = demand(), cp.Variable(nonneg=True)
    result = solve(cp.Minimize(q), [dro.chance_constraint(z <= q, 0.05)], method="moments")
    assert result.value == pytest.approx(100 + 30 * np.sqrt(19), rel=1e-6) and result.lower <= result.value


def test_models_with_no_decision_to_return():
    z, q, anything = demand(), cp.Variable(nonneg=True), dro.RandomVariable(NONNEGATIVE)
    tight = [dro.sup_expectation(cp.pos(z - q)) <= 2, q <= 110]
    assert solve(cp.Minimize(q), tight, method="moments").status == "infeasible"
    result = solve(cp.Minimize(q + dro.sup_expectation(cp.pos(anything - q))), method="moments")
    assert result.status == "unbounded" and result.value == np.inf
    assert solve(cp.Minimize(dro.sup_expectation(cp.pos(z - q)) - q), method="moments").value == -np.inf


@pytest.mark.parametrize("limit", [{"max_iters": 2}, {"callback": lambda step: step.iteration == 2}])
def test_an_early_stop_is_safe(limit):
    result = solve(*models()["profit"], method="moments", **limit)
    assert result.status == "conservative" and len(result.history) == 2
    assert result.value < 300 - 30 * np.sqrt(6) < result.upper


def test_a_vector_is_refused():
    z = dro.RandomVariable(dro.MeanCovariance([1, 2], np.eye(2)))
    with pytest.raises(dro.UnsupportedModelError, match="one scalar"):
        dro.evaluate(dro.sup_expectation(cp.pos(z[0])), method="moments")


@pytest.mark.parametrize("method", ["auto", "moments"])
def test_a_term_that_feeds_a_robust_row(method):
    """By Scarf's bound with mean 1 and variance 1, the shortfall is 0.1 at a stock of 3.4."""
    demand, stock = dro.RandomVariable(dro.PowerMoment(1, 2, 2) & dro.Box(0, 50)), cp.Variable()
    row = dro.sup_expectation(cp.pos(demand - stock)) + dro.RandomVariable(dro.Box(0, 1)) <= 1.1
    problem = dro.Problem(cp.Minimize(stock), [row])
    assert problem.solve(method=method) == pytest.approx(3.4, rel=1e-5) and problem.status == "optimal"


def test_a_narrow_spike_in_a_loss():
    # By Markov's inequality, at most 100 / 137.3 of the mass lies on the spike.
    z = dro.RandomVariable(dro.Mean(100) & dro.Box(0, 300))
    result = dro.evaluate(dro.sup_expectation(cp.exp(-cp.square((z - 137.3) / 0.001))))
    assert (result.status, result.value) == ("optimal", pytest.approx(100 / 137.3))
