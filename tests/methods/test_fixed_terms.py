"""Terms that hold no decision."""

import cvxpy as cp
import pytest

import dro
from tests.small_models import assert_optimal


@pytest.mark.parametrize("method", ["closed_form", "relaxation", "moments"])
def test_a_sum_of_fixed_terms_reports_their_method(method):
    z = dro.RandomVariable(dro.MeanCovariance(1, 0.25))
    result = dro.evaluate(
        dro.sup_expectation(cp.pos(z - 1)) + dro.sup_expectation(cp.pos(1 - z)), method=method
    )
    assert_optimal(result, 0.5)
    assert result.method == method
