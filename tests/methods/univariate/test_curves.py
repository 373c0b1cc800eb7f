"""A loss's spline against CVXPY's own evaluation."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.losses import evaluate_at, read_loss
from dro.methods.univariate.curves import Spline

Z = dro.RandomVariable(dro.Mean(0))


def spline_of(loss):
    return Spline.of(read_loss(loss, Z, np.zeros(1)), np.ones(1))


@pytest.mark.parametrize("seed", range(25))
def test_nested_maxima_and_minima(seed):
    rng = np.random.default_rng(seed)

    def build(depth):
        if not depth:
            a, b, c = rng.integers(-3, 4, 3) if seed % 2 else rng.normal(size=3)
            return a + b * Z + (c * cp.square(Z) if seed % 3 == 0 else 0)
        parts = [build(depth - 1) for _ in range(3)]
        return [cp.maximum, cp.minimum, lambda a, b, c: a - cp.abs(b) + c][rng.integers(3)](*parts)

    loss, points = build(3), np.append(np.linspace(-8, 8, 4001), [-1e4, 1e4])
    expected = evaluate_at(loss, Z, points[:, None])
    assert spline_of(loss)(points) == pytest.approx(expected, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("loss", [3 * Z + 1, cp.square(Z - 2)])
def test_a_polynomial_has_no_knots(loss):
    assert not spline_of(loss).knots.size
    assert spline_of(loss)(np.array([5.0])) == pytest.approx(evaluate_at(loss, Z, np.array([[5.0]])))


def test_tails_do_not_cancel():
    spline = spline_of(0.1 * cp.pos(Z - 1) + 0.2 * cp.pos(Z - 2) - 0.3 * cp.pos(Z - 3))
    assert spline.knots == pytest.approx([1, 2, 3])
    assert spline(np.array([1e17, 1e200])) == pytest.approx(0.4)
