"""The ready-made newsvendor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dro
from dro.inventory import newsvendor

POSITIVE = dro.Box(lower=0)
DATA = np.random.default_rng(0).gamma(8, 12, 21)


def test_scarfs_rule():
    order = newsvendor(dro.MeanCovariance(100, 900) & POSITIVE, 4, 1)
    assert_allclose([order.quantity, order.cost], [122.5, 60])
    assert order.result.method == "closed_form"


def test_a_support_alone_equalises_the_two_ends():
    order = newsvendor(dro.Box(50, 150), 4, 1)
    assert_allclose([order.quantity, order.cost], [130, 80], rtol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dro.MeanCovariance.from_samples(DATA) & dro.Box(0, 200),
        lambda: dro.Mean.from_samples(DATA) & dro.Box.from_samples(DATA),
        lambda: dro.Semivariance.from_samples(DATA) & POSITIVE,
        lambda: dro.PowerMoment(DATA.mean(), 3, np.mean(DATA**3)),
        lambda: dro.ExponentialMoment(DATA.mean(), 0.02, np.exp(0.02 * DATA).mean()) & POSITIVE,
        lambda: dro.Wasserstein(DATA, 2),
        lambda: dro.KullbackLeibler(DATA, 0.1),
    ],
)
def test_the_guarantee_is_attained_and_covers_the_data(build):
    order = newsvendor(build(), 4, 1)

    def cost(demand):
        return np.maximum(4 * (demand - order.quantity), order.quantity - demand)

    assert order.result.status == "optimal"
    assert_allclose(order.worst_case.probabilities @ cost(order.worst_case.atoms), order.cost, rtol=1e-5)
    assert cost(DATA).mean() <= order.cost


def test_pooled_and_separate_orders():
    demand = dro.MeanCovariance(pd.Series({"rye": 100, "wheat": 200}), np.diag([900.0, 1600.0]))
    pooled = newsvendor(demand, 4, 1)
    assert_allclose([pooled.quantity, pooled.cost], [337.5, 100])
    # Uncorrelated demands can each follow their own worst case.
    separate = newsvendor(demand, pd.Series({"wheat": 1, "rye": 4}), 1, pooled=False)
    assert_allclose(separate.cost, 100, rtol=1e-5)
    assert_allclose(separate.quantity[["rye", "wheat"]], [122.5, 200], rtol=1e-3)


def test_options_reach_the_solve():
    assert newsvendor(dro.MeanCovariance(100, 900), 4, 1, method="conic").result.method == "conic"


def test_errors():
    demand = dro.MeanCovariance([1, 1], np.eye(2))
    with pytest.raises(dro.InputError, match="overage"):
        newsvendor(demand, 4, 0)
    with pytest.raises(dro.InputError, match="pooled=False"):
        newsvendor(demand, [4, 2], 1)
    with pytest.raises(dro.InputError, match="underage must be positive.*coordinate 1"):
        newsvendor(demand, [4, -2], 1, pooled=False)
    with pytest.raises(dro.UnsupportedModelError, match="No order has a finite worst-case cost"):
        newsvendor(POSITIVE, 4, 1)
