"""The rays are complete, or else there are none: against linear programs."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dro.facts.supports.extreme_rays import extreme_rays


def degenerate_polytope(rng):
    """``matrix @ p <= limits`` for p >= 0, with whole numbers, so that many faces meet at a vertex."""
    size = rng.integers(2, 6)
    matrix = np.vstack([rng.integers(-1, 2, (size + 5, size)), np.eye(size)])
    return matrix, np.append(rng.integers(1, 3, size + 5), np.full(size, 2.0))


def corners(matrix, limits, rng):
    count, size = matrix.shape
    cone = np.vstack([-matrix.T, -np.eye(count), limits]) * rng.uniform(0.1, 10, count)
    rays = extreme_rays(cone, np.zeros(len(cone), dtype=bool), 5000)
    return None if rays is None else rays[:, :size] / rays[:, -1:]


def assert_complete(points, matrix, limits, rng):
    costs = rng.normal(size=(20, matrix.shape[1]))
    best = linprog(costs.ravel(), np.kron(np.eye(20), matrix), np.tile(limits, 20)).x.reshape(costs.shape)
    assert (points @ costs.T).min(axis=0) == pytest.approx(np.sum(best * costs, axis=1), abs=1e-6)


def test_degenerate_vertices_are_all_found():
    rng = np.random.default_rng(0)
    for _ in range(20):
        polytope = degenerate_polytope(rng)
        assert_complete(corners(*polytope, rng), *polytope, rng)


@pytest.mark.parametrize("error", [1e-17, 1e-11])
def test_errors_in_the_last_digits_lose_no_vertex(error):
    rng, answered = np.random.default_rng(0), 0
    for _ in range(100):
        matrix, limits = degenerate_polytope(rng)
        noisy = matrix + error * rng.normal(size=matrix.shape) * (rng.random(matrix.shape) < 0.2)
        if (points := corners(noisy, limits, rng)) is not None:
            assert_complete(points, matrix, limits, rng)
            answered += 1
    assert answered


def test_nearly_parallel_faces_give_no_rays():
    matrix = np.array([[1, 0], [1, 1], [-1 + 1e-10, -1]])
    assert corners(matrix, np.array([1, 1, -1 + 5e-11]), np.random.default_rng(0)) is None
