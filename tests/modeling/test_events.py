"""Hinges in a chance constraint: the same event, without its flat part."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro
from dro.losses import evaluate_at
from dro.modeling.events import conditions

# Cantelli's inequality puts the worst 10% of a standard variable above 3.
HINGES = {
    "pos": (lambda z, x: cp.pos(z - x) <= 0, 3),
    "allowance": (lambda z, x: 2 * cp.pos(z - x) <= 4, 1),
    "neg": (lambda z, x: cp.neg(x - z) / 3 <= 0, 3),
    "maximum": (lambda z, x: cp.maximum(z, 1) <= x, 3),
    "a maximum whose flat part binds": (lambda z, x: cp.maximum(z, 5) <= x, 5),
    "sales meet demand": (lambda z, x: cp.minimum(z, x) >= z, 3),
    "an entry": (lambda z, x: cp.pos(cp.hstack([z - x, -z]))[0] <= 0, 3),
    "an absolute value inside": (lambda z, x: cp.pos(cp.abs(z) - x) <= 0, 10**0.5),
}


@pytest.mark.parametrize("name", HINGES)
def test_a_hinge_is_the_inequality_inside_it(name):
    (event, wanted), z, x = HINGES[name], dro.RandomVariable(dro.MeanCovariance(0, 1)), cp.Variable()
    problem = dro.Problem(cp.Minimize(x), [dro.chance_constraint(event(z, x), 0.1)])
    assert (problem.solve(), problem.status) == (approx(wanted, rel=1e-6), "optimal")


def test_the_flat_part_holds_for_decisions_and_parameters():
    z, x, backlog = dro.RandomVariable(dro.MeanCovariance(0, 1)), cp.Variable(), cp.Variable()
    problem = dro.Problem(
        cp.Minimize(x + 2 * backlog), [dro.chance_constraint(cp.pos(z - x) <= backlog, 0.1)]
    )
    assert (problem.solve(), backlog.value) == (approx(3), approx(0, abs=1e-6))
    limit = cp.Parameter(value=1.0)
    problem = dro.Problem(cp.Minimize(x), [dro.chance_constraint(cp.pos(z - x) <= limit, 0.1)])
    assert problem.solve() == approx(2)
    limit.value = -1.0
    problem.solve()
    assert problem.status == "infeasible"


@pytest.mark.parametrize(
    ("excess", "is_split"),
    [
        (lambda z, x: np.array([1, 2, 3]) @ cp.pos(z - x), True),
        (lambda z, x: cp.sum(cp.pos(z - x)) + cp.pos(z[0] - z[1]), True),
        (lambda z, x: cp.max(cp.pos(z - x)) - 1, True),
        (lambda z, x: cp.multiply([-1, -2, -3], cp.minimum(z, x, 1)) - 1, True),
        (lambda z, x: cp.max(cp.maximum(z, -1)) - x, False),
        (lambda z, x: np.array([1, 0, 3]) @ cp.pos(z - x), False),
        (lambda z, x: cp.sum(cp.pos(z - x)) - 1, False),
        (lambda z, x: cp.multiply([1, -2, 3], cp.pos(z - x)), False),
        (lambda z, x: cp.pos(z[0]) - cp.pos(z[1]) + cp.pos(z[2]), False),
        (lambda z, x: cp.minimum(z[0], 1), False),
    ],
)
def test_the_event_never_changes(excess, is_split):
    z, outcomes = dro.RandomVariable(dro.Box(-np.ones(3), 1)), np.random.default_rng(0).normal(size=(400, 3))
    written = excess(z, np.array([0.5, 1, 0.2]))
    random, certain = conditions(written)

    def holds(parts):
        return np.all(
            [(evaluate_at(p, z, outcomes).reshape(400, -1) <= 0).all(axis=1) for p in parts], axis=0
        )

    assert (random[0] is not written) == is_split and 0 < holds([written]).sum() < 400
    assert (holds(random + certain) == holds([written])).all()
