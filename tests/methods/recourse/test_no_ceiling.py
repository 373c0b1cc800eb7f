"""Facility location in a ball with no ceiling, where the worst case sends a vanishing mass very far."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from tests.methods.recourse.models import solved

LOST = 12


def instance(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 5, (4, 3)).round(2), rng.uniform(10, 30, (3, 3)).round(1)


def later(freight, opened, demand, sent, short):
    limits = [cp.sum(sent, axis=0) + short >= demand, cp.sum(sent, axis=1) <= 33.0 * opened]
    return cp.sum(cp.multiply(freight, sent)) + LOST * cp.sum(short), limits


@pytest.mark.parametrize(("seed", "norm", "steepest"), [(0, 1, 1), (3, 2, 3**0.5), (1, np.inf, 3)])
def test_it_is_the_extensive_form_plus_the_radius_in_lost_sales(seed, norm, steepest):
    (freight, samples), opened = instance(seed), cp.Variable(4, boolean=True)
    days = [
        later(freight, opened, day, cp.Variable((4, 3), nonneg=True), cp.Variable(3, nonneg=True))
        for day in samples
    ]
    average = 150 * cp.sum(opened) + sum(cost for cost, _ in days) / len(days)
    want = cp.Problem(cp.Minimize(average), [row for _, rows in days for row in rows]).solve(cp.HIGHS)

    demand = dro.RandomVariable(dro.Wasserstein(samples, 5, norm=norm) & dro.Box(lower=0))
    waiting = (dro.Adaptive(shape, on=demand, nonneg=True) for shape in ((4, 3), 3))
    cost, limits = later(freight, opened, demand, *waiting)
    result = solved(150 * cp.sum(opened) + dro.sup_expectation(cost), limits)
    assert (result.status, result.value) == ("optimal", pytest.approx(want + 5 * LOST * steepest, rel=1e-6))
