import math
import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro

NONNEGATIVE = dro.Box(lower=0)


def identity(z):
    return z


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_scarfs_order(unit):
    moments = dro.GeneralizedMoments([identity, np.square], [100 * unit, 10900 * unit**2])
    z, q = dro.RandomVariable(moments & NONNEGATIVE), cp.Variable(nonneg=True)
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(cp.pos(z - q)) + 0.2 * q))
    assert problem.solve() == pytest.approx(32 * unit, rel=1e-6)
    assert problem.status == "optimal" and problem.result.method == "moments"
    assert q.value == pytest.approx(122.5 * unit, rel=1e-3)
    priced = problem.result.multipliers @ [1, 100 * unit, 10900 * unit**2]
    assert priced + 0.2 * q.value == pytest.approx(problem.value, rel=1e-6)


def test_least_upper_partial_moment():
    moments = dro.GeneralizedMoments([identity, np.square, lambda z: np.maximum(z - 2, 0)], [1, 2, 0.1])
    z = dro.RandomVariable(moments & NONNEGATIVE)
    result = dro.evaluate(dro.inf_expectation(cp.square(cp.pos(z - 2))))
    assert result.status == "optimal" and result.value == pytest.approx(0.025834261323, rel=1e-7)


def test_a_geometric_mean_is_certified_by_its_multipliers():
    z = dro.RandomVariable(dro.GeneralizedMoments([identity, np.log], [10, 2.2]) & NONNEGATIVE)
    result, x = dro.evaluate(dro.sup_expectation(cp.pos(z - 12))), np.geomspace(1e-9, 1e6, 20001)
    assert result.worst_case.expectation(cp.hstack([z, cp.log(z)])) == pytest.approx([10, 2.2], rel=1e-11)
    assert result.worst_case.expectation(cp.pos(z - 12)) == pytest.approx(result.multipliers @ [1, 10, 2.2])
    assert (result.multipliers @ [x**0, x, np.log(x)] >= np.maximum(x - 12, 0) - 1e-7).all()


def test_a_vanishing_mass_at_zero_can_meet_a_logarithm():
    # It takes up any slack in the logarithm, so the answer is that for E log z >= -0.3.
    def order(moments):
        z, q = dro.RandomVariable(moments & dro.Box(0, 1.5)), cp.Variable()
        problem = dro.Problem(cp.Minimize(dro.sup_expectation(cp.maximum(3 * (z - q), q - z))))
        problem.solve()
        assert problem.status == "optimal"
        return z, problem.value

    z, value = order(dro.GeneralizedMoments([identity, np.log], [1, -0.3]))
    assert value == pytest.approx(
        order(dro.Mean(1) & dro.ExpectationBound(lambda z: -cp.log(z), 0.3))[1], rel=2e-6
    )
    best = dro.evaluate(dro.inf_expectation(cp.abs(z - 1) + 1))
    assert best.value == pytest.approx(1) and best.status == "optimal" and best.worst_case is None


def test_bounds_join_other_sets_and_pickle():
    tail = dro.Mean(10) & dro.GeneralizedMoments([lambda z: z >= 30], lower=0.1) & NONNEGATIVE
    z = pickle.loads(pickle.dumps(dro.RandomVariable(tail)))
    # A tenth of the mass at 30 leaves 7 of the mean to spend at 20.
    assert dro.evaluate(dro.sup_probability(z >= 20)).value == pytest.approx(0.1 + 7 / 20)


def test_from_samples_brackets_the_data():
    data = np.random.default_rng(0).gamma(2, 5, 50)
    fitted = dro.GeneralizedMoments.from_samples(data, [identity, np.log, lambda z: z * np.log(z)])
    loss = cp.pos(dro.RandomVariable(fitted & NONNEGATIVE) - 12)
    best, worst = dro.evaluate(dro.inf_expectation(loss)), dro.evaluate(dro.sup_expectation(loss))
    assert best.value < np.maximum(data - 12, 0).mean() < worst.value and worst.status == "optimal"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dro.GeneralizedMoments([identity, np.log], [10, 2.4]) & NONNEGATIVE, r"\[-inf, 2.302585"),
        (lambda: dro.GeneralizedMoments([identity, np.log], [10, 2.2]), "Restrict the support"),
        (lambda: dro.GeneralizedMoments([identity], [1, 2]), "one number for each"),
        (lambda: dro.GeneralizedMoments([identity]), "either values, or bounds"),
        (lambda: dro.GeneralizedMoments([identity], lower=2, upper=1), "above its upper"),
        (lambda: dro.GeneralizedMoments([1], [1]), "list of one or more functions"),
        (lambda: dro.GeneralizedMoments([math.log], [1]), "NumPy's elementwise"),
        (lambda: dro.GeneralizedMoments.from_samples([1, 0], [np.log]), "row 1"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(dro.InputError, match=message):
        dro.RandomVariable(build())


@pytest.mark.parametrize("method", ["auto", "moments"])
@pytest.mark.parametrize("around", [dro.KullbackLeibler, dro.Wasserstein])
def test_a_set_around_samples_is_refused_by_name(around, method):
    z = dro.RandomVariable(dro.GeneralizedMoments([np.square], [5]) & around(np.arange(5.0), 0.3))
    with pytest.raises(dro.UnsupportedModelError, match="GeneralizedMoments joins only with an interval"):
        dro.evaluate(dro.sup_expectation(cp.pos(z - 2)), method=method)


def test_export_is_refused_rather_than_dropping_the_functions():
    z, q = dro.RandomVariable(dro.GeneralizedMoments([np.square], [5]) & dro.Box(0, 9)), cp.Variable()
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(cp.pos(z - q)) + 0.2 * q))
    with pytest.raises(dro.UnsupportedModelError, match="no CVXPY form"):
        problem.to_cvxpy()
    problem.solve()
    with pytest.raises(dro.UnsupportedModelError, match="no CVXPY form"):
        problem.to_cvxpy()


@pytest.mark.parametrize(("low", "high"), [(137.2, 137.4), (61.3007, 61.3019), (211, 211)])
def test_a_narrow_band_on_a_bounded_support(low, high):
    # By hand: the worst case has one atom at the top of the band and one at 300, and meets the bound.
    known = dro.GeneralizedMoments([lambda z: z - 1000.0 * ((z >= low) & (z <= high))], upper=[50])
    result = dro.evaluate(dro.sup_expectation(dro.RandomVariable(known & dro.Box(0, 300))))
    assert (result.status, result.value) == (
        "optimal",
        pytest.approx(300 - 250 * (300 - high) / (1300 - high)),
    )


@pytest.mark.parametrize(
    "dip",
    [
        lambda z: np.exp(-(((z - 137.3) / 0.01) ** 2)),
        lambda z: np.maximum(1 - 200 * np.abs(z - 88.8), 0),
        lambda z: 1.0 * ((np.abs(z % 7 - 3.3) <= 0.01) & (z < 250)),
    ],
)
def test_narrow_spikes_against_a_fine_grid(dip):
    points = np.linspace(0, 300, 3_000_001)[:-1]
    shares = 250 / (300 - points + 1000 * dip(points))
    best = np.max((300 - shares * (300 - points))[shares <= 1])
    known = dro.GeneralizedMoments([lambda z: z - 1000 * dip(z)], upper=[50]) & dro.Box(0, 300)
    result = dro.evaluate(dro.sup_expectation(dro.RandomVariable(known)))
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6))


def test_a_narrow_band_near_the_centre_of_a_half_line():
    known = dro.GeneralizedMoments([lambda z: z - 100.0 * (np.abs(z - 137.3) <= 0.1)], upper=[50])
    result = dro.evaluate(dro.sup_expectation(dro.RandomVariable(known & dro.Box(lower=0))))
    assert result.value == pytest.approx(150)
