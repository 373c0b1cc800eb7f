"""The comparison of pooling, against section 4 of the bivariate paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dro
from dro.inventory import compare_pooling

# The paper's Figure 4, recomputed to four decimals: ratios 0.9 to 0.1 down, correlations -0.26 to 0.86 across.
FIGURE_4 = [
    [0.3617, 0.2992, 0.2452, 0.1979, 0.1560, 0.1185, 0.0846, 0.0539, 0.0258],
    [0.2503, 0.1988, 0.1544, 0.1159, 0.0826, 0.0540, 0.0301, 0.0115, 0.0006],
    [0.1404, 0.1026, 0.0715, 0.0463, 0.0263, 0.0115, 0.0023, 0.0003, 0.0105],
    [0.0949, 0.0649, 0.0412, 0.0229, 0.0098, 0.0020, 0.0002, 0.0065, 0.0272],
    [0.0674, 0.0432, 0.0248, 0.0115, 0.0032, 0.0000, 0.0030, 0.0145, 0.0414],
    [0.0031, 0.0000, 0.0000, 0.0000, 0.0000, 0.0000, 0.0000, 0.0000, 0.0068],
    *[[0] * 9] * 3,
]


def covariance(correlation):
    return np.diag([1.0, 5.0]) + np.multiply.outer(correlation, 5**0.5 * (1 - np.eye(2)))


def test_figure_4():
    found = compare_pooling(
        [1, 1], covariance(np.linspace(-0.26, 0.86, 9)), np.linspace(0.9, 0.1, 9)[:, None]
    )
    assert found.decentralised_gap.shape == (9, 9)
    assert_allclose(found.decentralised_gap, FIGURE_4, atol=5e-5)
    assert (found.one_dimensional.cost >= found.centralised.cost - 1e-14).all()


def test_pooling_can_raise_the_order():
    found = compare_pooling([1, 1], covariance(0.3), [0.9, 0.7])
    assert_allclose(found.centralised.quantity, [5.612728, 1.834985], atol=1e-6)
    assert_allclose(found.decentralised.quantity, [[2.333333, 3.981424], [1.436436, 0]], atol=1e-6)


def test_costs_at_a_ratio_of_one_half():
    rho = np.linspace(-(5**-0.5), 1, 15)
    found = compare_pooling([1, 1], covariance(rho), 0.5)
    assert_allclose(found.centralised.cost, np.sqrt(5 - 5 * rho**2) / 5 + 5**0.5 * rho / 10 + 1.5, rtol=1e-8)
    assert_allclose(found.decentralised.cost, 2)
    assert_allclose(found.one_dimensional.cost, np.minimum(2, 1 + np.sqrt(6 + 2 * 5**0.5 * rho) / 2))
    assert_allclose(
        found.one_dimensional_gap, found.one_dimensional.cost / found.centralised.cost - 1, atol=1e-14
    )


def test_no_demand_has_no_gap():
    assert compare_pooling([0, 0], np.zeros((2, 2)), 0.5).decentralised_gap == 0


def test_infeasible_correlation():
    with pytest.raises(dro.EmptySetError, match="index 1"):
        compare_pooling([1, 1], covariance([0, -0.5]), 0.5)
