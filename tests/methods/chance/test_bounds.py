"""The knapsack behind the big-Ms, against a linear program."""

import numpy as np
from pytest import approx
from scipy.optimize import linprog

from dro.methods.chance.bounds import ColumnBounds


def test_the_largest_value_under_one_limit():
    rng, box = (
        np.random.default_rng(0),
        ColumnBounds(np.array([1, -1, 0, 0, -np.inf]), np.array([1, 2, 3, np.inf, 1])),
    )
    rows, limits = rng.integers(-3, 4, (2, 60, 5)) * 0.7
    for row, limit, found in zip(rows, limits, box.largest_given(rows, limits), strict=True):
        answer = linprog(-row, limit[None], [0], bounds=np.column_stack([box.lower, box.upper]))
        if answer.status != 2:  # where the limit cannot hold, any number is a bound
            assert found == approx(np.inf if answer.status == 3 else -answer.fun, abs=1e-9)
