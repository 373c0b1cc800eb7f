"""The bounds in two or more dimensions, against reference values, their own distributions and an LP."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from dro.closed_forms import BivariateBound, PairwiseBound, ProjectionBound, ScarfBound, TwoLocationBound
from dro.errors import UnsupportedModelError


def check_moments(distribution, mean, cov):
    atoms, probabilities = distribution
    scale = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)) + 1e-4 * abs(mean) + 1e-30
    white = (atoms - mean[..., None, :]) / scale[..., None, :]
    assert probabilities.min() >= 0
    assert_allclose(probabilities.sum(axis=-1), 1, rtol=1e-12)
    assert_allclose(np.einsum("...k,...ki->...i", probabilities, white), 0, atol=1e-9)
    found = np.einsum("...k,...ki,...kj->...ij", probabilities, white, white)
    assert_allclose(found - cov / scale[..., None] / scale[..., None, :], 0, atol=1e-9)


def shortfall_under(distribution, weights, q):
    atoms, probabilities = distribution
    totals = np.einsum("...ki,...i->...k", atoms, weights)
    return (probabilities * np.maximum(totals - q[..., None], 0)).sum(axis=-1)


def awkward_pairs(size):
    """Draw moments and weights in which zeros, perfect correlation and proportional demands are common."""
    rng = np.random.default_rng(0)
    mean = 10 ** rng.uniform(-2, 2, (size, 2)) * (rng.random((size, 2)) > 0.03)
    variation = 10 ** rng.uniform(-3, 1.5, (size, 2)) * (rng.random((size, 2)) > 0.05)
    std = mean * np.where(rng.random((size, 1)) < 0.1, variation[:, :1], variation)
    cross = np.maximum(np.clip(rng.uniform(-1.3, 1.3, size), -1, 1) * std.prod(1), -mean.prod(1))
    cov = np.stack([std[:, 0] ** 2, cross, cross, std[:, 1] ** 2], axis=1).reshape(size, 2, 2)
    weights = 10 ** rng.uniform(-1, 1, (size, 2)) * (rng.random((size, 2)) > 0.1)
    return mean, cov, np.where(rng.random((size, 1)) < 0.1, std[:, ::-1], weights), rng


@pytest.mark.parametrize(
    ("mean", "cov", "q", "condition", "value"),
    [
        ([71.861, 40.15], [[763.12, -89.117], [-89.117, 1211.2]], 38.22, 1, 77.719355438),
        ([26.787, 29.448], [[68.223, -100.72], [-100.72, 655.0]], 31.266, 2, 27.340238323),
        ([139.38, 42.222], [[2186.0, 489.84], [489.84, 141.02]], 43.032, 3, 142.0387346),
        ([139.16, 25.107], [[1299.6, -91.239], [-91.239, 26.238]], 466.2, 4, 0.93344255926),
        ([114.51, 108.99], [[651.31, -889.76], [-889.76, 1401.0]], 361.2, 5, 0.44122161128),
        ([59.411, 52.096], [[134.91, -62.495], [-62.495, 141.03]], 431.82, 6, 0.11777114871),
        ([1, 1], [[1, 2], [2, 4]], 1.5, 2, 1.3),
        ([1e6, 2e6], [[1, 0.5], [0.5, 4]], 3000002, 6, 0.58113883008),
        ([1, 1], [[1, 0.5], [0.5, 5]], 1e5, 6, 1.7500350004e-05),
        ([1, 1], [[1, 0.5], [0.5, 5]], -1, 1, 3),
        ([1, 1], [[0, 0], [0, 4]], 1.5, 2, 0.9),
    ],
)
def test_bivariate_reference_values(mean, cov, q, condition, value):
    bound = BivariateBound(mean, cov)
    assert_allclose(bound.shortfall(q), value, rtol=1e-9)
    assert bound.condition(q) == condition


@pytest.mark.parametrize(
    ("mean", "cov", "ratio", "quantity", "cost"),
    [
        ([1, 1], [[1, 0.3 * 5**0.5], [0.3 * 5**0.5, 5]], 0.7, 1.83498503, 1.7131639741),
        ([62.884, 100.22], [[1503.7, -2071.3], [-2071.3, 3070.4]], 0.95, 210.04705, 12.323819318),
        ([1, 1], [[1, 2], [2, 4]], 0.45, 0.5, 1.775),
        ([2, 3], [[1, -1], [-1, 1]], 0.8, 5, 1),
    ],
)
def test_bivariate_reference_orders(mean, cov, ratio, quantity, cost):
    assert_allclose(BivariateBound(mean, cov).order(ratio), (quantity, cost), rtol=1e-8)


@pytest.mark.parametrize(("weights", "q"), [((1, 1), 0.5), ((1, 1), 1.8), ((2, 0.5), 4), ((1, 0), 0.7)])
def test_bivariate_against_a_grid_of_atoms(weights, q):
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 6, 61), np.linspace(0, 7, 71)))
    loss = np.maximum(weights[0] * x + weights[1] * y - q, 0)
    rows = [np.ones_like(x), x, y, x * x, y * y, x * y]
    best = -linprog(-loss, A_eq=rows, b_eq=[1, 1, 1, 2, 6, 3], options={"presolve": False}).fun
    assert -1e-9 <= BivariateBound([1, 1], [[1, 2], [2, 5]], weights).shortfall(q) - best <= 3e-3


def test_a_demand_with_weight_zero_still_restricts_the_other():
    assert (
        BivariateBound([1, 1], [[1, 2], [2, 5]], [1, 0]).shortfall(0.7)
        < ScarfBound(1, 1).shortfall(0.7) - 0.1
    )


def test_bivariate_worst_case_and_order_on_awkward_input():
    mean, cov, weights, rng = awkward_pairs(20_000)
    bound, total = BivariateBound(mean, cov, weights), (mean * weights).sum(1)
    q = total * rng.uniform(-0.2, 3, total.size)
    distribution = bound.worst_case(q)
    assert set(bound.condition(q)) == {1, 2, 3, 4, 5, 6}
    assert distribution.atoms.min() >= 0
    check_moments(distribution, mean, cov)
    assert (abs(shortfall_under(distribution, weights, q) - bound.shortfall(q)) <= 1e-12 * total).all()

    ratio = rng.random(total.size)
    quantity, cost = bound.order(ratio)
    assert (abs(bound.shortfall(quantity) + (1 - ratio) * quantity - cost) <= 1e-12 * total).all()
    nearby = quantity + np.array([[-0.3], [-1e-4], [1e-4], [0.3]]) * total
    assert (bound.shortfall(nearby) + (1 - ratio) * nearby >= cost - 1e-12 * total).all()


def test_conditions_are_those_of_the_paper():
    rng = np.random.default_rng(2)
    a, b = 1 + 10 ** rng.uniform(-1, 1, (2, 5000))
    c = np.maximum(1 + rng.uniform(-0.99, 0.99, 5000) * np.sqrt((a - 1) * (b - 1)), 0.01)
    q = rng.uniform(0.1, 15, 5000)
    qa = np.sqrt(q * q - 2 * q * (a - c) / (a - 1) + (a * b - c * c) / (a - 1))
    qb = np.sqrt(q * q - 2 * q * (b - c) / (b - 1) + (a * b - c * c) / (b - 1))
    za, zb = a + c - q, b + c - q
    tests = [
        (qa >= q) & (qb >= q),
        (qb < q) & (qb <= zb),
        (qa < q) & (qa <= za),
        (qb < q) & (qb <= -zb),
        (qa < q) & (qa <= -za),
    ]
    bound = BivariateBound([1, 1], np.stack([a, c, c, b], axis=1).reshape(-1, 2, 2) - 1)
    assert (bound.condition(q) == np.select(tests, [1, 2, 3, 4, 5], 6)).all()


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (4, 4), (4, 2), (3, 0)])
def test_projection_worst_case(size, rank):
    rng = np.random.default_rng(size)
    factor = rng.normal(size=(50, size, rank)) * 10.0 ** np.arange(size)[:, None]
    mean, cov, weights = (
        rng.normal(size=(50, size)),
        factor @ factor.swapaxes(1, 2),
        rng.normal(size=(50, size)),
    )
    weights[0] = 0
    bound, q = ProjectionBound(mean, cov, weights), 30 * rng.normal(size=(3, 50))
    check_moments(bound.worst_case(q), mean, cov)
    assert_allclose(shortfall_under(bound.worst_case(q), weights, q), bound.shortfall(q), rtol=1e-9)
    std = np.linalg.norm(np.einsum("ni,nij->nj", weights, factor), axis=1)
    assert_allclose(bound.cvar(0.1), (mean * weights).sum(1) + 3 * std, rtol=1e-10)


def test_pairwise_is_exact_for_one_or_two_demands():
    q, cov = np.linspace(-1, 9, 50), [[1, 0.5], [0.5, 5]]
    assert_allclose(PairwiseBound([1, 1], cov).shortfall(q), BivariateBound([1, 1], cov).shortfall(q))
    assert_allclose(PairwiseBound([2], [[9]]).shortfall(q), ScarfBound(2, 3).shortfall(q))


def test_pairwise_split_is_optimal():
    mean, blocks, weights, rng = awkward_pairs(600)
    mean, blocks, weights = mean.reshape(-1, 2, 2), blocks.reshape(-1, 2, 2, 2), weights.reshape(-1, 2, 2)
    cov = np.zeros((300, 4, 4))
    cov[:, :2, :2], cov[:, 2:, 2:] = blocks[:, 0], blocks[:, 1]
    bound = PairwiseBound(mean.reshape(-1, 4), cov, weights.reshape(-1, 4))
    pairs, total = BivariateBound(mean, blocks, weights), (mean * weights).sum((1, 2))
    q = total * rng.uniform(-0.1, 3, 300)
    split, value = bound.split(q), bound.shortfall(q)
    assert_allclose(split.sum(1), q, rtol=1e-12)
    assert_allclose(pairs.shortfall(split).sum(1), value, rtol=1e-12)
    shifts = np.multiply.outer([-0.3, -1e-2, -1e-4, 1e-4, 1e-2, 0.3], total[:, None] * [1, -1])
    assert (pairs.shortfall(split + shifts).sum(-1) >= value - 1e-9 * total).all()
    quantity, cost = bound.order(0.8)
    assert_allclose(bound.shortfall(quantity) + 0.2 * quantity, cost, rtol=1e-9)


def test_pairwise_bounds_a_sample_and_follows_the_pairs():
    data = np.random.default_rng(3).exponential(size=(40, 5))
    data[:, 3] = data[:, 0].max() - data[:, 0]
    moments, q = (data.mean(0), np.cov(data.T, bias=True)), np.linspace(1, 20, 20)
    chosen = PairwiseBound(*moments, pairs=[(0, 3), (1, 4)]).shortfall(q)
    assert (np.maximum(data.sum(1) - q[:, None], 0).mean(1) <= chosen + 1e-12).all()
    assert (chosen < PairwiseBound(*moments, pairs=[]).shortfall(q)).all()


def test_two_locations():
    rng = np.random.default_rng(4)
    std, rho = rng.uniform(20, 40, (3000, 2)), rng.uniform(-0.9, 0.9, 3000)
    mean, cov = rng.uniform(80, 120, (3000, 2)), std[:, None] * std[:, :, None]
    cov[:, 0, 1] = cov[:, 1, 0] = cross = rho * std.prod(1)
    h, p, s0, s = 1.0, 20.0, 1.0, rng.uniform(1, 20, 3000)
    bound = TwoLocationBound(mean, cov, h, p, s0, s)
    best, cost = bound.order()
    assert_allclose(bound.cost(best), cost)
    stock = best + 10 * rng.normal(size=(3000, 2))
    assert (bound.cost(stock) > cost).all()

    # At the optimum, exactness reduces to three inequalities.
    nu, k, v = 1 + 2 * (p + h - s) / (p + h - s0), abs(p - h - s0) / (p + h - s0), std.min(1) ** 2
    g, safety = ((std**2).sum(1) + (nu - 1) * cross) / (nu + 1), (best - mean)[:, 0]
    expected = (g <= v) & (nu * g + cross + (nu + 1) * safety**2 >= 0)
    assert (bound.is_exact(best) == expected & (v + cross + (nu - 1) * g >= (nu + 1) * g * k / (1 + k))).all()

    kept = bound.is_exact(stock)
    assert 300 < kept.sum() < 2700
    mean, cov, s, stock = mean[kept], cov[kept], s[kept, None], stock[kept]
    bound = TwoLocationBound(mean, cov, h, p, s0, s[:, 0])
    demand, probabilities = distribution = bound.worst_case(stock)
    check_moments(distribution, mean, cov)
    short = demand - stock[:, None]
    costs = (s0 * demand - h * short).sum(2) + (s - s0) * np.maximum(short, 0).sum(2)
    costs += (p + h - s) * np.maximum(short.sum(2), 0)
    assert_allclose((costs * probabilities).sum(1), bound.cost(stock), rtol=1e-10)


def test_the_papers_condition_is_not_enough():
    bound = TwoLocationBound([100, 100], [[900, -720], [-720, 900]], 1, 20, 1, 17)
    stock, cost = bound.order()
    assert_allclose(cost - 200, 218.81, atol=0.005)
    assert not bound.is_exact(stock)
    with pytest.raises(UnsupportedModelError, match="only a bound"):
        bound.worst_case(stock)
