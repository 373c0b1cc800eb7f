import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import dro

DEMAND = pd.Series(np.random.default_rng(0).gamma(3, 20, 24), pd.date_range("2020-01-01", periods=24))


def newsvendor(samples, radius):
    z, stock = dro.RandomVariable(dro.TotalVariation(samples, radius)), cp.Variable()
    return dro.Problem(cp.Minimize(stock + dro.sup_expectation(3.7 * cp.pos(z - stock))))


def test_time_ordered_scores_use_only_the_past():
    choice = dro.select_radius(newsvendor, DEMAND, [0.9, 0], folds=2, time_ordered=True)
    for fold, end in enumerate((8, 16)):
        past, future = DEMAND.to_numpy()[:end], DEMAND.to_numpy()[end : end + 8]
        stocks = np.array([np.quantile(past, 1 - 1 / 3.7, method="inverted_cdf"), past.max()])
        wanted = stocks + 3.7 * np.maximum(future - stocks[:, None], 0).mean(axis=1)
        assert choice.scores[fold].to_numpy() == approx(wanted, rel=1e-5)
    assert choice.radius == choice.scores.mean(axis=1).idxmin()


def test_workers_give_the_same_scores_and_a_maximum_is_maximised():
    def portfolio(samples, radius):
        z, x = dro.RandomVariable(dro.Wasserstein(samples, radius)), cp.Variable(3, nonneg=True)
        return dro.Problem(cp.Maximize(-dro.sup_cvar(-z @ x, 0.25)), [cp.sum(x) == 1])

    returns = np.random.default_rng(1).normal([0.05, 0, 0], [0.01, 0.05, 0.05], (30, 3))
    alone, shared = (dro.select_radius(portfolio, returns, [0, 1], folds=2, n_jobs=jobs) for jobs in (1, 2))
    assert shared.scores.to_numpy() == approx(alone.scores.to_numpy())
    assert alone.radius == 0  # a large ball spreads the money over the two poor assets


def test_dates_out_of_order_are_refused():
    with pytest.raises(dro.InputError, match="time order"):
        dro.select_radius(newsvendor, DEMAND[::-1], [0], time_ordered=True)
