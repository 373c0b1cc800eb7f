import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro

DATA = np.random.default_rng(0).gamma(2, 3, (12, 3))
FITTED = {
    kind.__name__: kind.from_samples
    for kind in (
        dro.Box,
        dro.Polyhedron,
        dro.Ellipsoid,
        dro.MeanCovariance,
        dro.CovarianceBound,
        dro.DirectionalVariance,
    )
} | {
    "Mean": lambda data: dro.Mean.from_samples(data) & dro.Box(lower=0),
    "ExpectationBound": lambda data: dro.ExpectationBound.from_samples(data, cp.square),
}


@pytest.mark.parametrize("name", FITTED)
def test_the_data_costs_no_more_than_the_worst_case(name):
    z = dro.RandomVariable(FITTED[name](DATA))
    for slopes in np.random.default_rng(1).standard_normal((3, 2, 3)):
        result = dro.evaluate(dro.sup_expectation(cp.max(slopes @ z)))
        assert result.status == "optimal"
        assert (DATA @ slopes.T).max(axis=1).mean() <= result.value + 1e-7


def test_fitted_moments_divide_by_n():
    assert dro.MeanCovariance.from_samples(DATA).cov == approx(np.cov(DATA.T, bias=True))


def test_sets_are_immutable_and_do_not_join_with_and():
    ambiguity = dro.Mean([1, 2])
    with pytest.raises(AttributeError):
        ambiguity.mean = 0
    with pytest.raises(ValueError, match="read-only"):
        ambiguity.mean[0] = 0
    with pytest.raises(dro.InputError, match="&"):
        _ = ambiguity and dro.Box(0)
    with pytest.raises(dro.InputError, match="shape"):
        ambiguity & dro.Box([0, 0, 0])
