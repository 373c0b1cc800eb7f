"""What all the bounds share: broadcasting, derived quantities and errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dro import closed_forms as cf
from dro.errors import EmptySetError, InputError

EYE = np.eye(2)
BUILDERS = [
    lambda m: cf.ScarfBound(m, 0.5),
    lambda m: cf.SemivarianceBound(m, 0.5, 0.2),
    lambda m: cf.PowerBound(m, 3, 2 * m**3),
    lambda m: cf.ExponentialBound(m, 1, log_moment=m + 0.3),
    lambda m: cf.BivariateBound(np.multiply.outer(m, [1, 0.3]), EYE),
    lambda m: cf.ProjectionBound(np.multiply.outer(m, [1, 0.3]), EYE),
    lambda m: cf.PairwiseBound(np.multiply.outer(m, [1, 0.3, 2]), np.eye(3)),
]


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("size", [3, 3000])
def test_arrays_agree_with_single_problems(build, size):
    mean, q = np.linspace(1, 2, size), np.array([[0.3], [0.6], [0.95]])
    bound = pickle.loads(pickle.dumps(build(mean)))
    value, order = bound.shortfall(4 * q), bound.order(q)
    assert value.shape == order.cost.shape == (3, size)
    for i, j in [(0, 0), (1, size // 2), (2, size - 1)]:
        single = build(mean[j])
        assert isinstance(single.shortfall(1), float)
        assert_allclose(value[i, j], single.shortfall(4 * q[i, 0]), rtol=1e-9)
        assert_allclose([order.quantity[i, j], order.cost[i, j]], single.order(q[i, 0]), rtol=1e-9)
        if isinstance(bound, cf.TightBound):
            assert_allclose(
                bound.worst_case(4 * q).atoms[i, j], single.worst_case(4 * q[i, 0]).atoms, atol=1e-9
            )


@pytest.mark.parametrize("build", BUILDERS)
def test_no_problems(build):
    bound = build(np.empty(0))
    assert bound.shortfall(1).shape == bound.order(0.5).cost.shape == (0,)


def test_two_piece_losses():
    bound = cf.ScarfBound(10, 3)
    atoms, probabilities = bound.worst_case(12)
    expected = probabilities @ np.maximum(4 * (atoms - 12), 12 - atoms)
    assert_allclose(bound.two_piece([[4, -1], [-1, 4]], [[-48, 12], [12, -48]]), expected)
    assert_allclose(bound.two_piece([2, 2], [[1, 5], [5, 1]]), 25)


def test_cvar_and_the_ends_of_the_ratio():
    assert_allclose(cf.ScarfBound(10, 3).cvar([0.1, 0.95, 1]), [19, 10 / 0.95, 10])
    assert_allclose(cf.ScarfBound(0, 1, nonnegative=False).cvar(1e-20), 1e10)
    assert_allclose(cf.ScarfBound(10, 3).order([0, 1]), [[0, np.inf], [10, 0]])
    assert cf.ScarfBound(10, 3, nonnegative=False).order(0) == (-np.inf, 10)


def test_later_changes_to_the_input_do_not_reach_the_bound():
    mean = np.array([10.0])
    bound = cf.ScarfBound(mean, 3)
    mean[0] = -1
    assert_allclose(bound.shortfall(14), 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cf.ScarfBound([1, 0, -1], 1), "index 1: std is 1.*must be 0"),
        (lambda: cf.ScarfBound(1, [[1, 1], [-2, 1]]), r"index \(1, 0\): std is -2"),
        (lambda: cf.SemivarianceBound(1, 2, [0.7, 0.5]), r"index 1.*\[0.6, 1\)"),
        (lambda: cf.SemivarianceBound(1, 1, 1), r"\[0, 1\)"),
        (lambda: cf.PowerBound(2, 3, [8, 9, 7]), r"index 2.*\[8, inf\)"),
        (lambda: cf.PowerBound(2, 3, -1), r"\[8, inf\)"),
        (lambda: cf.PowerBound(0, 3, 1), "only be 0"),
        (lambda: cf.ExponentialBound(1, 1, 2), r"\[2.718"),
        (lambda: cf.ExponentialBound(1, 2, log_moment=1), r"log_moment is 1.*\[2, inf\)"),
        (lambda: cf.ExponentialBound(0, 1, 2), "only be 1"),
        (lambda: cf.BivariateBound([1, 1], [[4, -2], [-2, 4]]), r"\[-1, 4\]"),
        (lambda: cf.BivariateBound([1, 1], [[-4, 0], [0, 4]]), "variance of -4"),
        (lambda: cf.ProjectionBound([0, 0], [EYE, [[1, 2], [2, 1]]]), "index 1.*eigenvalue -1"),
        (lambda: cf.ProjectionBound([0, 0], [[0, 1e-7], [1e-7, 1e-14]]), "semidefinite"),
        (lambda: cf.PairwiseBound([1, 1, 1], [[4, 0, -2], [0, 4, 0], [-2, 0, 4]]), r"\[-1, inf\)"),
        (lambda: cf.UpperPartialBound(2, 8, 1, 1.6), r"\[1, 1.5\]"),
        (lambda: cf.UpperPartialBound(1, 3, 2, 0), r"\[1, 2\]"),
    ],
)
def test_infeasible_moments(build, message):
    with pytest.raises(EmptySetError, match=message):
        build()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.ScarfBound("5", 1), "mean must be a real number"),
        (lambda: cf.ScarfBound(pd.Series(["5"]), 1), "mean must be a real number"),
        (lambda: cf.ScarfBound(None, 1), "mean must be"),
        (lambda: cf.ScarfBound(1, [1, np.nan]), "index 1: std must be finite"),
        (lambda: cf.ScarfBound(np.ma.array([1, 2], mask=[0, 1]), 1), "index 1: mean must be finite"),
        (lambda: cf.ScarfBound([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: cf.ScarfBound([1, 2], 1).shortfall([1, 2, 3]), "do not broadcast"),
        (lambda: cf.ScarfBound(pd.Series({"a": 1, "b": 2}), pd.Series({"b": 1, "a": 2})), "labels"),
        (lambda: cf.ScarfBound(1, 1).order(1.5), "ratio must lie"),
        (lambda: cf.ScarfBound(1, 1).cvar(0), "tail must lie"),
        (lambda: cf.PowerBound(1, 1, 2), "order must be above 1"),
        (lambda: cf.ExponentialBound(1, 0, 2), "rate must be positive"),
        (lambda: cf.ExponentialBound(1, 1), "exactly one"),
        (lambda: cf.BivariateBound([1, 1, 1], EYE), "mean must have shape"),
        (lambda: cf.BivariateBound([1, 1], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: cf.BivariateBound([1, 1], EYE, [1, -1]), "weights must be non-negative"),
        (lambda: cf.ProjectionBound([1, 1], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: cf.PairwiseBound([1, 1], EYE, pairs=[(0, 0)]), "none twice"),
        (lambda: cf.TwoLocationBound([1, 1], EYE, 1, 5, 1, 7), r"\[1, 6\]"),
    ],
)
def test_malformed_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
