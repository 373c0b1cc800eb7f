"""Sums over groups of coordinates, held against the general dual, closed forms and the sets' definitions."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.reductions import rules
from dro.reductions.separable import rule as separable

SIZE = 4


@pytest.fixture
def offered(monkeypatch):
    """The counterparts that the rule has offered, when it is the only rule."""
    found = []

    def spy(structure):
        for counterpart in separable.rule(structure):
            found.append(counterpart)
            yield counterpart

    monkeypatch.setattr(rules, "RULES", (spy,))
    return found


def splitting_sets(rng, size=SIZE):
    mean, std = rng.uniform(8, 12, size), rng.uniform(1, 3, size)
    table, weights = rng.uniform(4, 16, (5, size)), rng.uniform(1, 3, 5)
    box, known = dro.Box(0, rng.uniform(18, 25, size)), dro.Mean(mean)
    variances = dro.DirectionalVariance(mean, np.diag(std**2))
    ball = dro.Wasserstein(table, 3, norm=1)
    return {
        "box": box,
        "mean and box": known & box,
        "mean on the orthant": known & dro.Box(lower=0),
        "variances": variances,
        "variances on the orthant": variances & dro.Box(lower=0),
        "a constant coordinate": dro.DirectionalVariance(mean, np.diag(std**2 * (np.arange(size) > 0))),
        "deviations": known & dro.ExpectationBound(lambda z: cp.abs(z - mean), std) & box,
        "deviations alone": dro.ExpectationBound(lambda z: cp.abs(z - mean), std, shape=size),
        "total deviation": known & dro.ExpectationBound(lambda z: cp.norm1(z - mean), 5) & box,
        "semivariances": known & dro.ExpectationBound(lambda z: cp.square(cp.pos(z - mean)), std) & box,
        "exponential": known & dro.ExpectationBound(lambda z: cp.exp((z - mean) / 4), 1.3) & box,
        "mean of the total": dro.ExpectationBound(cp.sum, mean.sum()) & box,
        "written support": known & dro.Support(lambda z: [cp.square(z - mean) <= 9 * std]),
        "a disc and a box": known & box & dro.Support(lambda z: [cp.norm(z[:2] - mean[:2]) <= 4]),
        "ball": ball,
        "ball in a box": dro.Wasserstein(table, 9, norm=1, weights=weights) & box,
        "ball on the orthant": ball & dro.Box(lower=0),
        "samples outside the box": dro.Wasserstein(table, 6, norm=1) & dro.Box(6, 14),
        "ball with a mean": ball & dro.Mean(table.mean(axis=0) + 0.2) & box,
        "ball with a second moment": ball & dro.ExpectationBound(cp.square, np.mean(table**2, axis=0) + 2),
    }


def summed_losses(rng, z, x):
    a, b = rng.uniform(1, 4, (2, z.size))
    return {
        "newsvendor": a @ cp.pos(z - x) + b @ cp.pos(x - z),
        "tiers": cp.sum(cp.pos(z - x) + 2 * cp.pos(z - x - 2)) - a @ z / 5 + cp.sum(x),
        "three pieces": cp.sum(cp.maximum(cp.multiply(a, z - x), 1, x - z)),
        "decisions in the slopes": cp.sum(cp.abs(cp.multiply(x, z) / 10 - 3 * a)) + z @ x / 20,
        "pairs": cp.sum(cp.pos(z[::2] + z[1::2] - x[::2] - x[1::2]) + cp.abs(z[::2] - x[::2]))
        + cp.sum(x) / 3,
        "nested": cp.sum(cp.maximum(2 * cp.pos(z - x) + 1, b + x - z)),
        "two of the coordinates": cp.abs(z[0] - x[0]) + 3 * cp.pos(z[2] - x[2]) + x[2] + cp.square(x[1] - 3),
    }


SETS = list(splitting_sets(np.random.default_rng(0)))
LOSSES = list(summed_losses(np.random.default_rng(0), cp.Variable(SIZE), cp.Variable(SIZE)))


def solved(objective, constraints=()):
    problem = dro.Problem(objective, list(constraints))
    problem.solve()
    return problem.result


def assert_same(result, general_dual, objective, constraints):
    with general_dual():
        general = solved(objective, constraints)
    assert result.status == "optimal"
    assert result.value == pytest.approx(general.value, rel=3e-6)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("kind", LOSSES)
def test_expectation_matches_the_general_dual(name, kind, offered, general_dual):
    rng = np.random.default_rng([SETS.index(name), LOSSES.index(kind)])
    z, x = dro.RandomVariable(splitting_sets(rng)[name]), cp.Variable(SIZE, nonneg=True)
    loss = summed_losses(rng, z, x)[kind]
    objective, limits = cp.Minimize(dro.sup_expectation(loss)), [cp.sum(x) <= 9 * SIZE]
    result = solved(objective, limits)
    assert offered and all(counterpart.exact for counterpart in offered)
    assert result.worst_case.expectation(loss) == pytest.approx(result.value, rel=3e-6)
    assert len(result.history) == 1
    assert_same(result, general_dual, objective, limits)


@pytest.mark.parametrize("name", SETS)
def test_cvar_of_a_sum_matches_the_general_dual(name, offered, general_dual):
    rng = np.random.default_rng(SETS.index(name))
    z, x = dro.RandomVariable(splitting_sets(rng)[name]), cp.Variable(SIZE, nonneg=True)
    objective = cp.Minimize(dro.sup_cvar(summed_losses(rng, z, x)["newsvendor"], tail=0.3))
    result = solved(objective, [cp.sum(x) <= 9 * SIZE])
    assert len(offered[0].branches) == 2
    assert_same(result, general_dual, objective, [cp.sum(x) <= 9 * SIZE])


@pytest.mark.parametrize("name", ["variances", "deviations", "ball in a box"])
@pytest.mark.parametrize("integer", [False, True])
def test_gain_with_a_term_in_a_constraint(name, integer, offered, general_dual):
    rng = np.random.default_rng(1)
    z, x = dro.RandomVariable(splitting_sets(rng)[name]), cp.Variable(SIZE, integer=integer)
    objective = cp.Maximize(
        dro.inf_expectation(sum((3 + j) * cp.minimum(z[j], x[j]) for j in range(SIZE))) - cp.sum(x)
    )
    limits = [x >= 0, dro.sup_expectation(cp.sum(cp.pos(x - z))) <= 4]
    result = solved(objective, limits)
    assert len(offered) >= 2
    assert_same(result, general_dual, objective, limits)


def test_robust_rows_on_a_box_hold_at_the_worst_corner(offered):
    rng, size = np.random.default_rng(2), 30
    low, high, costs = rng.uniform(0, 5, size), rng.uniform(8, 12, size), rng.uniform(1, 2, (3, size))
    z, x, t = dro.RandomVariable(dro.Box(low, high)), cp.Variable(size), cp.Variable()
    limits = [cp.sum(x) <= 5 * size]
    result = solved(cp.Minimize(t), [*limits, costs @ cp.abs(z - x) <= t + np.arange(3)])
    corners = cp.Problem(cp.Minimize(t), [*limits, costs @ cp.maximum(high - x, x - low) <= t + np.arange(3)])
    assert offered and result.status == "optimal"
    assert result.value == pytest.approx(corners.solve("HIGHS"), rel=2e-6)


def test_many_variances_give_scarfs_bounds_with_few_atoms():
    rng, size = np.random.default_rng(3), 60
    mean, std, stock = rng.uniform(80, 120, size), rng.uniform(10, 40, size), rng.uniform(60, 140, size)
    z = dro.RandomVariable(dro.DirectionalVariance(mean, np.diag(std**2)))
    result = dro.evaluate(dro.sup_expectation(cp.sum(cp.pos(z - stock))))
    assert result.status == "optimal"
    assert result.value == pytest.approx(np.sum(np.hypot(std, mean - stock) + mean - stock) / 2, rel=1e-6)
    atoms, shares = result.worst_case.atoms, result.worst_case.probabilities
    assert len(shares) <= size + 1
    assert shares @ atoms == pytest.approx(mean, rel=1e-7)
    assert (shares @ (atoms - mean) ** 2 <= std**2 * (1 + 1e-6)).all()


def test_cvar_of_many_items_is_the_sum_of_their_cvars():
    rng, size = np.random.default_rng(4), 40
    mean, std = rng.uniform(80, 120, size), rng.uniform(10, 40, size)
    z = dro.RandomVariable(dro.DirectionalVariance(mean, np.diag(std**2)))
    result = dro.evaluate(dro.sup_cvar(cp.sum(cp.pos(z - mean)), tail=0.1))
    assert result.status == "optimal"
    assert result.value == pytest.approx(3 * std.sum(), rel=1e-6)


def test_many_tiers_make_few_pieces(offered):
    tiers, mean = np.arange(1.0, 21), np.array([5.0, 9, 14])
    z = dro.RandomVariable(dro.Mean(mean) & dro.Box(0, 30))
    result = dro.evaluate(dro.sup_expectation(sum(cp.sum(cp.pos(z - tier)) for tier in tiers)))
    assert list(offered[0].branches[0].pieces.counts) == [21] * 3
    assert result.value == pytest.approx(mean.sum() / 30 * np.sum(30 - tiers), rel=1e-6)


@pytest.mark.parametrize("upper", [np.inf, 1e7, 40])
def test_budget_goes_to_a_piece_that_no_sample_is_on(upper, offered):
    table = np.random.default_rng(5).uniform(0, 10, (6, 3))
    z = dro.RandomVariable(dro.Wasserstein(table, 0.5, norm=1) & dro.Box(0, upper))
    result = dro.evaluate(dro.sup_expectation(np.array([1, 2, 5]) @ cp.pos(z - 20)))
    assert offered and result.status == "optimal"
    assert result.value == pytest.approx(2.5 * (1 - 20 / upper) / (1 - table[:, 2].max() / upper), rel=1e-6)


def test_a_term_on_one_coordinate_leaves_the_others_out(offered):
    mean = np.arange(10.0, 40)
    z = dro.RandomVariable(dro.DirectionalVariance(mean, 4 * np.eye(30)) & dro.Box(lower=0))
    result = dro.evaluate(dro.sup_expectation(cp.abs(z[7] - 17)))
    assert list(offered[0].branches[0].coordinates) == [7]
    assert (result.status, result.value) == ("optimal", pytest.approx(2, rel=1e-6))


def test_unbounded_growth_is_infinite(offered):
    z = dro.RandomVariable(dro.Box(lower=np.zeros(3)))
    assert dro.evaluate(dro.sup_expectation(cp.sum(cp.pos(z - 1)))).value == np.inf
    assert offered


NEAR_MISSES = {
    "diagonal covariance": lambda: dro.MeanCovariance(np.full(3, 10), np.eye(3)),
    "diagonal ceiling": lambda: dro.CovarianceBound(np.full(3, 10), np.eye(3)),
    "variance of the total": lambda: dro.DirectionalVariance(
        np.full(3, 10), np.eye(3), [*np.eye(3), [1, 1, 1]]
    ),
    "2-norm ball": lambda: dro.Wasserstein([[9, 10, 11], [11, 10, 8]], 2),
    "max-norm ball": lambda: dro.Wasserstein([[9, 10, 11], [11, 10, 8]], 2, norm=np.inf),
    "budget": lambda: dro.Mean(np.full(3, 10)) & dro.Support(lambda z: [cp.norm1(z - 10) <= 2]),
    "simplex": lambda: dro.Mean(np.full(3, 10)) & dro.Support(lambda z: [z >= 0, cp.sum(z) <= 31]),
    "largest deviation": lambda: dro.ExpectationBound(lambda z: cp.norm_inf(z - 10), 1, shape=3),
    "length": lambda: dro.ExpectationBound(lambda z: cp.norm(z - 10), 1, shape=3),
    "total excess": lambda: (
        dro.Box(np.zeros(3), 20) & dro.ExpectationBound(lambda z: cp.pos(cp.sum(z) - 30), 1)
    ),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_set_that_ties_the_coordinates_does_not_match(name, offered):
    z = dro.RandomVariable(NEAR_MISSES[name]())
    assert dro.evaluate(dro.sup_expectation(cp.sum(cp.pos(z - 10)))).status == "optimal"
    assert not offered


def test_a_loss_that_ties_the_coordinates_does_not_match(offered):
    z = dro.RandomVariable(dro.DirectionalVariance(np.zeros(3), np.eye(3)))
    for loss in cp.sum(cp.pos(cp.cumsum(z))), cp.max(z), cp.sum(cp.pos(z)) - cp.abs(z[0] - 1):
        dro.evaluate(dro.sup_expectation(loss))
    assert not offered


def test_a_set_that_partly_splits_gives_a_safe_bound(offered):
    """The true worst case is 3: at most that much deviation in all, at every outcome."""
    size = 30
    z = dro.RandomVariable(
        dro.Mean(np.zeros(size)) & dro.Box(-1, 1) & dro.Support(lambda z: [cp.norm1(z) <= 3])
    )
    result = dro.evaluate(dro.sup_expectation(cp.sum(cp.abs(z))))
    assert offered and not offered[0].exact
    assert result.lower <= 3 + 1e-6 and result.value == pytest.approx(3, rel=1e-6)
