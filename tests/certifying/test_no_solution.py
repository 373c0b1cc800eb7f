"""Models with no solution say why."""

import cvxpy as cp
import numpy as np
import pytest

import dro
from tests.small_models import minimise, newsvendor


@pytest.mark.parametrize(
    ("ambiguity", "words"), [(dro.Box(0), "lacks a mean"), (dro.Mean(1), "lacks a bound on the spread")]
)
def test_an_infinite_worst_case_says_what_the_set_lacks(ambiguity, words):
    result = newsvendor(ambiguity)
    assert (result.status, result.value) == ("unbounded", np.inf)
    assert words in result.message


def test_an_infeasible_model_clears_the_variables_and_is_not_called_unbounded():
    z, x, free = dro.RandomVariable(dro.MeanCovariance(1, 0.25)), cp.Variable(value=3), cp.Variable()
    result = minimise(free, [dro.sup_expectation(cp.abs(z - x)) <= 0.1])
    assert (result.status, x.value) == ("infeasible", None)
    assert minimise(free, [dro.sup_expectation(cp.abs(z - x)) <= 0.6]).status == "unbounded"
