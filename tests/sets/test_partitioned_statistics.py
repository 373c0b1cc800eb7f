import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import dro

ORTHANT = dro.Box(lower=0)


def skewed(size, rows=120):
    rng = np.random.default_rng(size)
    return rng.lognormal(0, 0.6, (rows, size)) * rng.lognormal(2, 0.3, (rows, 1))


def statistics(points, mean):
    rows = np.hstack([np.ones((len(points), 1)), np.maximum(points - mean, 0), np.maximum(mean - points, 0)])
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(points), -1)


def shortage(z, q):
    return cp.sum(cp.pos(z - q)) + 2 * cp.pos(cp.sum(z - q))


def worst(ambiguity, q, **options):
    return dro.evaluate(dro.sup_expectation(shortage(dro.RandomVariable(ambiguity), q)), **options)


@pytest.mark.parametrize(("size", "count", "error"), [(1, 3000, 1e-4), (2, 70, 1e-2)])
def test_a_grid_of_atoms_approaches_the_value(size, count, error):
    data = skewed(size)
    mean = data.mean(axis=0)
    axes = [
        np.append(np.linspace(0, 5 * centre, count), centre * np.array([1, 7, 10, 20])) for centre in mean
    ]
    grid = np.vstack([np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size), data])
    excess = grid - 1.3 * mean
    losses = np.maximum(excess, 0).sum(axis=1) + 2 * np.maximum(excess.sum(axis=1), 0)
    on_grid = -linprog(-losses, A_eq=statistics(grid, mean).T, b_eq=statistics(data, mean).mean(axis=0)).fun
    result = worst(dro.PartitionedStatistics.from_samples(data) & ORTHANT, 1.3 * mean)
    assert result.status == "optimal"
    assert result.value * (1 - error) <= on_grid <= result.value * (1 + 1e-6)


def test_a_loss_that_is_not_convex():
    data = skewed(1)[:, 0]
    z = dro.RandomVariable(dro.PartitionedStatistics.from_samples(data) & ORTHANT)
    grid = np.append(np.linspace(0, 40, 4000), [data.mean(), 100, 1000])[:, None]
    rows, known = statistics(grid, data.mean()).T, statistics(data[:, None], data.mean()).mean(axis=0)
    least = linprog(np.maximum(grid[:, 0] - 7, 0), A_eq=rows, b_eq=known).fun
    assert dro.evaluate(dro.inf_expectation(cp.pos(z - 7))).value == pytest.approx(least, rel=1e-3)
    likeliest = -linprog(-1.0 * (grid[:, 0] >= 15), A_eq=rows, b_eq=known).fun
    assert dro.evaluate(dro.sup_probability(z >= 15)).value == pytest.approx(likeliest, rel=5e-3)


@pytest.mark.parametrize(("size", "method"), [(3, "conic"), (3, "relaxation"), (9, "auto")])
def test_it_is_tighter_than_two_moments_and_has_a_real_member(size, method):
    data = skewed(size)
    mean = data.mean(axis=0)
    result = worst(dro.PartitionedStatistics.from_samples(data) & ORTHANT, 1.3 * mean, method=method)
    assert result.value < worst(dro.MeanCovariance.from_samples(data) & ORTHANT, 1.3 * mean).lower
    assert result.gap < 0.06
    atoms, probabilities = np.asarray(result.worst_case.atoms), np.asarray(result.worst_case.probabilities)
    known = statistics(data, mean).mean(axis=0)
    assert probabilities @ statistics(atoms, mean) == pytest.approx(known, abs=1e-5)
    assert atoms.min() >= 0


def test_a_projection_of_many_coordinates_is_at_least_the_data_and_at_most_scarf():
    data = skewed(7)
    total = data.sum(axis=1)
    z = dro.RandomVariable(dro.PartitionedStatistics.from_samples(data))
    result = dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z) - total.mean())))
    assert np.maximum(total - total.mean(), 0).mean() <= result.lower * (1 + 1e-6)
    assert result.value < total.std() / 2


@pytest.mark.parametrize("method", ["conic", "relaxation"])
def test_constant_and_repeated_columns_and_other_units(method):
    data = skewed(1)
    alone = worst(dro.PartitionedStatistics.from_samples(data), 12.0).value / 3
    table = np.hstack([data, data, np.full_like(data, 12)]) * 1e5 + 1e8
    result = worst(dro.PartitionedStatistics.from_samples(table), 12e5 + 1e8, method=method)
    assert result.value == pytest.approx(6e5 * alone, rel=1e-5)


def test_labels_and_pickling():
    frame = pd.DataFrame(skewed(2), columns=["a", "b"])
    fitted = dro.PartitionedStatistics.from_samples(frame)
    rebuilt = dro.PartitionedStatistics(frame.mean(), fitted.first_moments, fitted.second_moments)
    turned = dro.Box(lower=pd.Series({"b": 0.0, "a": 0.0})) & pickle.loads(pickle.dumps(rebuilt))
    expected = worst(fitted & ORTHANT, np.array([8.0, 15])).value
    assert worst(turned, np.array([15.0, 8])).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ([1, 1, 1], np.eye(2), "first_moments must have shape"),
        ([1, 2], 9 * np.eye(2), "must be equal"),
        ([-1, -1], 9 * np.eye(2), "never negative"),
        ([1, 1], [[9, 1], [1, 9]], "must be 0"),
        ([1, 1], 1.5 * np.eye(2), "too large"),
        ([0, 0], np.eye(2), "varies"),
        ([1, np.nan], np.eye(2), "first_moments"),
    ],
)
def test_bad_input(first, second, words):
    with pytest.raises(dro.InputError, match=words):
        dro.PartitionedStatistics(5, first, second)


def test_a_support_with_no_room_below_the_mean_is_empty():
    with pytest.raises(dro.EmptySetError):
        worst(dro.PartitionedStatistics(2, [1, 1], [[9, 0], [0, 3]]) & ORTHANT, 2.0)
