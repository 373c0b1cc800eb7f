"""The formulas for sums over single coordinates, held against the general dual."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.reductions.separable import scalars

SIZE = 3


@pytest.fixture
def used(monkeypatch):
    found, counterpart = [], scalars.counterpart

    def spy(*arguments):
        found.append(counterpart(*arguments))
        return found[-1]

    monkeypatch.setattr(scalars, "counterpart", spy)
    return lambda: any(found)


def sets(rng):
    mean, std = rng.uniform(8, 12, SIZE), rng.uniform(1, 3, SIZE)
    known, box = dro.Mean(mean), dro.Box(0, rng.uniform(18, 25, SIZE))
    variances = dro.DirectionalVariance(mean, np.diag(std**2))

    def bound(function, level):
        return known & dro.ExpectationBound(function, level)

    matching = {
        "variances": variances,
        "written variances": bound(lambda z: cp.square((z - mean) / 2), std),
        "deviations": bound(lambda z: cp.abs(z - mean), std) & box,
        "scaled deviations": bound(lambda z: cp.abs(cp.multiply(std, mean - z)), 3) & box,
        "deviations beyond the box": bound(lambda z: cp.abs(z - mean), 30 * std) & box,
    }
    near_misses = {
        "variances on the orthant": variances & dro.Box(lower=0),
        "variances and their total": dro.DirectionalVariance(mean, np.diag(std**2), [*np.eye(SIZE), np.ones(SIZE)]),
        "deviations about another point": bound(lambda z: cp.abs(z - mean - 0.5), std) & box,
        "deviations with no mean": dro.ExpectationBound(lambda z: cp.abs(z - mean), std) & box,
        "deviations on the orthant": bound(lambda z: cp.abs(z - mean), std) & dro.Box(lower=0),
        "deviations in a cut box": bound(lambda z: cp.abs(z - mean), std) & box & dro.Polyhedron([[1, 1, 0]], [27]),
        "deviations and variances": variances & bound(lambda z: cp.abs(z - mean), std / 2) & box,
    }  # fmt: skip
    return matching, near_misses


LOSSES = {
    "newsvendor": lambda z, x: cp.sum(4 * cp.pos(z - x) + cp.pos(x - z)),
    "a rare shortage": lambda z, x: cp.sum(x) + 300 * cp.sum(cp.pos(z - x)),
    "decisions in the slopes": lambda z, x: cp.sum(cp.abs(cp.multiply(x, z) / 10 - 6)) + z @ x / 20,
    "a straight coordinate": lambda z, x: cp.sum(cp.abs(z[:2] - x[:2])) + z[2] * x[2],
}


def solved(ambiguity, loss):
    z, x = dro.RandomVariable(ambiguity), cp.Variable(SIZE, nonneg=True)
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(cost := loss(z, x))), [x[0] + x[1] <= 70])
    problem.solve()
    return problem.result, cost


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", sets(np.random.default_rng(0))[0])
def test_the_formula_is_the_general_dual(name, loss, used, general_dual):
    ambiguity = sets(np.random.default_rng(len(name + loss)))[0][name]
    result, cost = solved(ambiguity, LOSSES[loss])
    assert used() and result.status == "optimal" and len(result.history) == 1
    assert result.worst_case.expectation(cost) == pytest.approx(result.value, rel=1e-6)
    with general_dual():
        assert result.value == pytest.approx(solved(ambiguity, LOSSES[loss])[0].value, rel=2e-6)


@pytest.mark.parametrize("name", sets(np.random.default_rng(0))[1])
def test_a_near_miss_takes_no_formula(name, used):
    assert solved(sets(np.random.default_rng(1))[1][name], LOSSES["newsvendor"])[0].status == "optimal"
    assert not used()


def test_three_pieces_take_no_formula_under_variances(used):
    ambiguity = sets(np.random.default_rng(1))[0]["variances"]
    assert solved(ambiguity, lambda z, x: cp.sum(cp.maximum(z - x, 1, x - z)))[0].status == "optimal"
    assert not used()
