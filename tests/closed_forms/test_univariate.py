"""The one-dimensional bounds, against reference values, their own distributions and an LP over atoms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import logsumexp

from dro.closed_forms import ExponentialBound, PowerBound, ScarfBound, SemivarianceBound, UpperPartialBound

GRID = np.linspace(0, 12, 2401)

# Each family has mean 1, with the functions that it fixes and their expectations.
FAMILIES = {
    "scarf": (ScarfBound(1, 0.5), [lambda x: x**2], [1.25]),
    "semivariance": (
        SemivarianceBound(1, 0.5, 0.3),
        [lambda x: np.maximum(x - 1, 0) ** 2, lambda x: np.maximum(1 - x, 0) ** 2],
        [0.1625, 0.0875],
    ),
    "power 1.5": (PowerBound(1, 1.5, 1.1), [lambda x: x**1.5], [1.1]),
    "power 4": (PowerBound(1, 4, 3), [lambda x: x**4], [3]),
    "exponential": (ExponentialBound(1, 0.5, 1.75), [lambda x: np.exp(x / 2)], [1.75]),
}


def grid_maximum(objective, functions, values, grid=GRID):
    rows = [np.ones_like(grid), *(function(grid) for function in functions)]
    return -linprog(-objective, A_eq=rows, b_eq=[1, *values], options={"presolve": False}).fun


def expectation(values, probabilities):
    return (values * probabilities).sum(axis=-1)


def log_uniform(rng, low, high):
    return 10 ** rng.uniform(low, high, 10_000)


@pytest.mark.parametrize(
    ("bound", "q", "value"),
    [
        (ScarfBound(100, 30), 20, 81.651376147),
        (ScarfBound(1e6, 1), 1000002, 0.11803398875),
        (ScarfBound(5, 2), -3, 8),
        (ScarfBound(5, 4, nonnegative=False), 2, 4),
        (ScarfBound(0, 0), -2, 2),
        (SemivarianceBound(1e6, 1, 0.2), 1000003, 0.05),
        (SemivarianceBound(1, 0.5, 0), 1e6, 2.6785744898e-08),
        (SemivarianceBound(1, 1, 0), 1.5, 0.25),
        (PowerBound(1, 1.001, 1.002), 5, 0.58313168085),
        (PowerBound(1, 1.0001, 2), 5, 1),
        (PowerBound(1, 40, 1e4), 1.5, 1.263332901e-05),
        (PowerBound(1, 3, 1.000001), 1.001, 7.7302197375e-05),
        (PowerBound(1, 5, 120), 1e12, 119 * 4**4 / 5**5 / 1e48),
        (ExponentialBound(50, 1, 2.0**100), 75, 0.0012491625053),
        (ExponentialBound(1, 1, 4), 60, 4.1288503813e-27),
        (ExponentialBound(1, 0.001, 1.001001), 2, 0.20675347323),
        (ExponentialBound(1000, 1, log_moment=1001), 1100, np.expm1(1) * np.exp(-101)),
    ],
)
def test_reference_shortfalls(bound, q, value):
    assert_allclose(bound.shortfall(q), value, rtol=1e-9)


@pytest.mark.parametrize(
    ("bound", "ratio", "quantity", "cost"),
    [
        (SemivarianceBound(100, 50, 0.3), 0.05, 0, 100),
        (SemivarianceBound(100, 50, 0.3), 0.4, 76.6146413, 78.708286934),
        (SemivarianceBound(100, 50, 0.3), 0.8, 145.069391, 38.027756377),
        (SemivarianceBound(0.001, 0.0004, -0.4), 0.9, 0.00136546943, 0.00016743892786),
        (SemivarianceBound(1, 1, 0), 0.8, 2, 0.4),
        (PowerBound(50, 1.5, 530.33008589), 0.3, 0, 50),
        (PowerBound(1e6, 1.1, 4180125.29081), 0.95, 2813542.25, 346452.03173),
        (PowerBound(1, 20, 100), 0.99, 1.50506373, 0.015841933193),
        (ExponentialBound(50, 0.01, 2), 0.9999, 717.180767, 0.081682238916),
        (ExponentialBound(5, 1, 160), 0.3, 4.88617693, 3.6906898714),
    ],
)
def test_reference_orders(bound, ratio, quantity, cost):
    assert_allclose(bound.order(ratio), (quantity, cost), rtol=1e-8)


@pytest.mark.parametrize("name", FAMILIES)
def test_grid_of_atoms_approaches_the_shortfall_from_below(name):
    bound, functions, values = FAMILIES[name]
    for q in (0.3, 0.6, 1.1, 1.6, 3.0):
        best = grid_maximum(np.maximum(GRID - q, 0), [lambda x: x, *functions], [1, *values])
        assert -1e-9 <= bound.shortfall(q) - best <= 2e-5


@pytest.mark.parametrize("name", FAMILIES)
def test_worst_case_is_a_member_that_attains_the_value(name):
    bound, functions, values = FAMILIES[name]
    q = np.linspace(-1, 9, 401)
    atoms, probabilities = bound.worst_case(q)
    assert atoms.min() >= 0 and probabilities.min() >= 0
    for function, value in zip([np.ones_like, lambda x: x, *functions], [1, 1, *values], strict=True):
        assert_allclose(expectation(function(atoms), probabilities), value, rtol=1e-11)
    assert_allclose(expectation(np.maximum(atoms - q[:, None], 0), probabilities), bound.shortfall(q), 1e-11)


@pytest.mark.parametrize("name", FAMILIES)
def test_no_order_on_a_grid_is_cheaper(name):
    bound, ratio = FAMILIES[name][0], np.linspace(0.01, 0.99, 99)
    quantity, cost = bound.order(ratio)
    assert_allclose(bound.shortfall(quantity) + (1 - ratio) * quantity, cost, rtol=1e-12)
    assert (bound.shortfall(GRID[:, None]) + (1 - ratio) * GRID[:, None] >= cost - 1e-12).all()


def test_semivariance_regions():
    assert SemivarianceBound(100, 50, 0.3).region([30, 60, 100, 150, 400]).tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    "bound",
    [
        ScarfBound(3, 0),
        SemivarianceBound(3, 0, 1),
        PowerBound(3, 2.5, 3**2.5),
        ExponentialBound(3, 2, np.exp(6)),
    ],
)
def test_constant_demand(bound):
    q = np.array([-1, 0, 2, 3, 4])
    assert_allclose(bound.shortfall(q), np.maximum(3 - q, 0))
    atoms, probabilities = bound.worst_case(q)
    assert_allclose(expectation(atoms == 3, probabilities), 1)
    assert_allclose(bound.order([0.25, 1]), [[3, 3], [2.25, 0]])


@pytest.mark.parametrize(
    "bound", [ScarfBound(0, 0), SemivarianceBound(0, 0, 0), PowerBound(0, 2, 0), ExponentialBound(0, 1, 1)]
)
def test_zero_demand(bound):
    assert_allclose(bound.shortfall([-2, 0, 2]), [2, 0, 0])
    assert not expectation(*bound.worst_case([-2, 0, 2])).any()
    assert bound.order(0.5) == (0, 0)


@pytest.mark.parametrize("unit", [1e-200, 1e-6, 1e9, 1e200])
def test_units_do_not_matter(unit):
    def bounds(k):
        return (
            ScarfBound(k, k / 2),
            SemivarianceBound(k, k / 2, 0.3),
            PowerBound(k, 1.5, 1.1 * k**1.5),
            ExponentialBound(k, 1 / k, 4),
        )

    q = np.array([0.2, 1, 5])
    for scaled, plain in zip(bounds(unit), bounds(1.0), strict=True):
        assert_allclose(scaled.shortfall(q * unit) / unit, plain.shortfall(q), rtol=1e-11)
        assert_allclose(np.divide(scaled.order(0.9), unit), plain.order(0.9), rtol=1e-11)


@pytest.mark.parametrize("family", ["power", "exponential"])
def test_roots_over_many_orders_of_magnitude(family):
    rng = np.random.default_rng(0)
    excess = log_uniform(rng, -10, 2)
    if family == "power":
        t = 1 + log_uniform(rng, -3, 2)
        bound, scale = PowerBound(1, t, np.exp(excess)), np.minimum(np.sqrt(excess / (t * t - t)), 10)
    else:
        t = log_uniform(rng, -5, 3)
        bound, scale = ExponentialBound(1, t, log_moment=t + excess), (np.sqrt(excess) + excess) / t
    q = 1 + scale * rng.normal(size=t.size) * log_uniform(rng, -2, 3)
    value, (atoms, probabilities) = bound.shortfall(q), bound.worst_case(q)
    assert (value >= np.maximum(1 - q, 0) * (1 - 1e-10)).all()

    # Elsewhere the upper atom's probability is too small for a float.
    kept = probabilities[:, 1] > 1e-290
    assert kept.mean() > 0.8
    t, q, value, excess, atoms, probabilities = (a[kept] for a in (t, q, value, excess, atoms, probabilities))
    with np.errstate(divide="ignore"):
        exponents = np.log(probabilities) + t[:, None] * (np.log(atoms) if family == "power" else atoms - 1)
    assert_allclose(logsumexp(exponents, axis=1), excess, rtol=1e-9, atol=1e-12)
    assert_allclose(expectation(atoms, probabilities), 1, rtol=1e-13)
    assert_allclose(expectation(np.maximum(atoms - q[:, None], 0), probabilities), value, rtol=1e-7)

    ratio = 1 / (1 + log_uniform(rng, -9, 9))
    quantity, cost = bound.order(ratio)
    assert_allclose(bound.shortfall(quantity) + (1 - ratio) * quantity, cost, rtol=1e-11)


def test_second_power_is_scarf():
    q = np.linspace(-1, 50, 200)
    assert_allclose(PowerBound(10, 2, 109).shortfall(q), ScarfBound(10, 3).shortfall(q), rtol=1e-12)


@pytest.mark.parametrize(
    ("mean", "second", "q", "shortfall", "value"),
    [
        (1, 2, 2, 0.1, 0.025834261323),
        (1, 1.09, 1.1, 0.06, 0.0049265499252),
        (1, 1.5, 0.4, 0.65, 0.84),
        (2, 8, 1, 1.5, 4.5),
        (3, 10, 1, 2, 5),
        (1, 1.5, 2, 0, 0),
        (1, 2, -1, 2, 5),
        (1, 2, 0, 1, 2),
        (2, 4, 2, 0, 0),
        (2, 4, 1, 1, 1),
        (0, 0, -1, 1, 1),
    ],
)
def test_upper_partial_moment(mean, second, q, shortfall, value):
    bound = UpperPartialBound(mean, second, q, shortfall)
    assert_allclose(bound.value(), value, rtol=1e-9)
    functions = [lambda x: x, np.square, lambda x: np.maximum(x - q, 0)]
    least = -grid_maximum(-(np.maximum(GRID - q, 0) ** 2), functions, [mean, second, shortfall])
    assert -1e-9 <= least - value <= 2e-5

    atoms, probabilities = bound.best_case()
    assert atoms.min() >= 0 and probabilities.min() >= 0
    found = [expectation(f(atoms), probabilities) for f in (*functions, lambda x: np.maximum(x - q, 0) ** 2)]
    assert_allclose(found, [mean, second, shortfall, value], rtol=1e-9, atol=1e-14)


def test_upper_partial_moment_is_below_that_of_any_sample():
    data = np.random.default_rng(1).exponential(size=(5000, 3)) * (np.arange(15000).reshape(-1, 3) % 7 > 0)
    excess = np.maximum(data - 1, 0)
    bound = UpperPartialBound(data.mean(1), (data**2).mean(1), 1, excess.mean(1))
    assert (bound.value() <= (excess**2).mean(1) + 1e-12).all()
    atoms, probabilities = bound.best_case()
    assert_allclose(expectation(atoms**2, probabilities), (data**2).mean(1), rtol=1e-9)
    assert_allclose(expectation(np.maximum(atoms - 1, 0), probabilities), excess.mean(1), atol=1e-9)
