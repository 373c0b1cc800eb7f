"""What differs between the releases of CVXPY that are supported."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro

needs_1_10 = pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="new in CVXPY 1.10")
Z = dro.RandomVariable(dro.Box(0, 1))


def least(cost, constraints=()):
    return dro.Problem(cp.Minimize(cost + dro.sup_expectation(Z) - 1), constraints).solve()


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize(("exponent", "sign"), [(1.0001, 1), (0.9999, -1), (1e-4, -1)])
def test_a_power_near_zero_or_one_keeps_its_curvature(exponent, sign, inside):
    def solve(sign):
        x = cp.Variable()
        cost = sign * x**exponent
        return least(dro.sup_expectation(cost + Z) - 1 if inside else cost, [x >= 2, x <= 10])

    assert solve(sign) == approx(sign * (2 if sign > 0 else 10) ** exponent, rel=2e-6)
    with pytest.raises(dro.UnsupportedModelError, match="convex"):
        solve(-sign)


def test_a_power_near_one_in_a_support():
    z = dro.RandomVariable(dro.Support(lambda z: [z**1.0001 <= 1000]))
    assert dro.evaluate(dro.sup_expectation(z)).value == approx(1000 ** (1 / 1.0001))
    with pytest.raises(dro.UnsupportedModelError, match="convex"):
        dro.RandomVariable(dro.Support(lambda z: [z**1.0001 >= 1000]))


@needs_1_10
@pytest.mark.parametrize("axis", [None, 0, 1])
def test_rotated_cones_and_their_dual_values(axis):
    points = np.array([3.0, 4]) if axis is None else np.array([[3.0, 4], [1, 2]])
    shape = points.shape[1:]
    x, t = cp.Variable(points.shape), cp.Variable(shape)
    rows = [cp.RSOC(t, np.full(shape, 2.0), x, axis or 0), x == points]
    assert least(cp.sum(t), rows) == approx((points**2).sum() / 4)
    assert rows[1].dual_value == approx(-points / 2, rel=1e-3)


@needs_1_10
def test_huber_with_a_scale():
    x, t, data = cp.Variable(), cp.Variable(), np.array([1.0, 2, 4, 20])
    cost = 4 * t + cp.sum(cp.huber(x - data, 1.5, t))
    assert least(cost) == approx(cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL"))
    with pytest.raises(dro.UnsupportedModelError):
        least(t + dro.sup_expectation(cp.huber(dro.RandomVariable(dro.MeanCovariance(0, 1)) - x, 1.5, t)))
    z = dro.RandomVariable(dro.TotalVariation(data, 0))
    assert least(t + dro.sup_expectation(cp.huber(x - z, 1.5, t))) == approx(least(cost) / 4, rel=1e-5)


def test_the_diagonal_of_a_matrix_times_a_matrix():
    """In a process of its own, since CVXPY's compiled code crashes on a diagonal that is not reshaped."""
    source = """
import cvxpy as cp, numpy as np, dro
X, W, z = cp.Variable((3, 3)), np.arange(1.0, 7).reshape(3, 2), dro.RandomVariable(dro.Box(0, 1))
rows = [X == np.arange(9.0).reshape(3, 3)]
for cost in (cp.sum(cp.diag(X) @ W) + dro.sup_expectation(z), dro.sup_expectation(cp.norm(cp.diag(X) @ W) + z)):
    print(dro.Problem(cp.Minimize(cost), rows).solve())
"""
    printed = subprocess.run(
        [sys.executable, "-c", source], capture_output=True, text=True, check=True
    ).stdout
    assert list(map(float, printed.split())) == approx([117, 1 + np.hypot(52, 64)])
