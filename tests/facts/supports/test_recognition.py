"""Shapes that are written as constraints, against CVXPY's own optimum over the same constraints."""

import cvxpy as cp
import numpy as np
import pytest

import dro

RNG = np.random.default_rng(0)
SQUARE, TALL, SHIFT, WEIGHTS = (
    RNG.normal(size=(3, 3)),
    RNG.normal(size=(5, 3)),
    RNG.normal(size=3),
    np.array([1, 2, 0.5]),
)

# Each spelling, with the facts that it becomes.
SPELLINGS = {
    "bounds": (lambda z: [z >= -1, 2 * z <= WEIGHTS], "Linear"),
    "bounds in a loop": (lambda z: [cp.abs(z[i] - SHIFT[i]) <= WEIGHTS[i] for i in range(3)], "Linear"),
    "a fixed entry": (lambda z: [cp.abs(z) <= 2, z[1] == 0.5], "Linear Linear"),
    "largest entry": (lambda z: [3 * cp.norm_inf(z - SHIFT) + 1 <= 4], "Linear"),
    "max of abs": (lambda z: [cp.max(cp.abs(SQUARE @ z)) <= 2], "Linear"),
    "squares": (lambda z: [2 * cp.square(z - SHIFT) <= WEIGHTS], "Linear"),
    "pyramid": (lambda z: [cp.abs(z[:2]) <= 1 - z[2], z[2] >= 0], "Linear Linear"),
    "simplex": (lambda z: [cp.NonNeg(z), cp.sum(z) == 1], "Linear Linear"),
    "ball": (lambda z: [cp.norm(z - SHIFT) <= 2], "Ball"),
    "turned around": (lambda z: [4 - 2 * cp.norm(SQUARE @ z - SHIFT) >= 1], "Ball"),
    "tall": (lambda z: [cp.norm(TALL @ z - 1) <= 3], "Ball"),
    "sum of squares": (lambda z: [cp.sum_squares(z - SHIFT) / 2 <= 3], "Ball"),
    "weighted squares": (lambda z: [WEIGHTS @ cp.square(z) <= 3], "Ball"),
    "over a number": (lambda z: [cp.quad_over_lin(z, 4) <= 3], "Ball"),
    "quadratic form": (lambda z: [cp.quad_form(z - SHIFT, TALL.T @ TALL) <= 5], "Ball"),
    "cone": (lambda z: [cp.SOC(cp.Constant(2.0), z - SHIFT)], "Ball"),
    "cylinder": (lambda z: [cp.norm(SQUARE[:2] @ z - 1) <= 1, cp.abs(z[2]) <= 1], "Ball Linear"),
    "budget": (lambda z: [cp.abs(z) <= 1, cp.norm1(z) <= 1.5], "OneNormBall Linear"),
    "weighted 1-norm": (lambda z: [WEIGHTS @ cp.abs(z - SHIFT) <= 2], "OneNormBall"),
    "tall 1-norm": (lambda z: [cp.norm1(TALL @ z - 1) <= 6], "OneNormBall"),
    "tilted ball": (lambda z: [cp.norm(z) <= 1 + z[0] / 2], "Constraints"),
    "square and slope": (lambda z: [cp.square(z) <= 1 + z], "Constraints"),
    "two norms": (lambda z: [cp.norm(z) + cp.norm1(z) <= 1], "Constraints"),
    "3-norm": (lambda z: [cp.norm(z, 3) <= 1], "Constraints"),
    "fourth powers": (lambda z: [cp.sum(z**4) <= 2], "Constraints"),
    "norm of a hinge": (lambda z: [cp.norm(cp.pos(z)) <= 1, z >= -1], "Linear Constraints"),
    "norms of columns": (
        lambda z: [cp.norm(cp.vstack([z, z - 1]), axis=0) <= 2],
        "Constraints",
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_written_support_is_the_set_that_cvxpy_reads(name):
    constraints, kinds = SPELLINGS[name]
    z, point = dro.RandomVariable(dro.Support(constraints, shape=3)), cp.Variable(3)
    assert [type(fact).__name__ for fact in z._standardized.facts] == kinds.split()
    for slope in np.random.default_rng(1).normal(size=(3, 3)):
        expected = cp.Problem(cp.Maximize(slope @ point), constraints(point)).solve("CLARABEL")
        result = dro.evaluate(dro.sup_expectation(slope @ z))
        assert result.status == "optimal"
        assert result.value == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_a_written_ball_takes_a_quadratic_row():
    z, t = dro.RandomVariable(dro.Support(lambda z: [cp.norm(z) <= 2], shape=3)), cp.Variable()
    form = SQUARE + SQUARE.T
    value = dro.Problem(cp.Minimize(t), [z @ form @ z <= t]).solve()
    assert value == pytest.approx(4 * np.linalg.eigvalsh(form)[-1], rel=1e-5)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda z: [z >= 1, z <= 0],
        lambda z: [cp.abs(z) <= -1],
        lambda z: [cp.norm(TALL @ z - 1) <= 1e-3],
        lambda z: [cp.norm1(z) <= 1, z >= 1],
    ],
)
def test_an_empty_shape_is_refused(constraints):
    with pytest.raises(dro.EmptySetError, match="Support"):
        dro.RandomVariable(dro.Support(constraints, shape=3))


def test_a_large_budget_is_declared_without_a_solver(monkeypatch):
    monkeypatch.setattr("dro.duality.standardize.deepest_mean", None)
    z = dro.RandomVariable(dro.Support(lambda z: [cp.abs(z) <= 1, cp.norm1(z) <= 5.5], shape=500))
    assert dro.evaluate(dro.sup_expectation(np.arange(500) @ z)).value == pytest.approx(2485 + 494 / 2)
