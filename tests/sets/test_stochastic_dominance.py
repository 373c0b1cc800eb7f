import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dro

DATA = np.random.default_rng(0).gamma(3, 10, size=(25, 2))


@pytest.mark.parametrize(
    "law",
    [stats.norm(3e7, 20), stats.t(2.5), stats.lognorm(1, scale=1e-4), stats.laplace(), stats.triang(0.2)],
)
@pytest.mark.parametrize("tail", [0.05, 0.8])
def test_the_worst_cvar_is_the_benchmarks(law, tail):
    z, median = dro.RandomVariable(pickle.loads(pickle.dumps(dro.StochasticDominance(law)))), law.median()
    levels = tail * ((np.arange(200_000) + 0.5) / 200_000) ** 3
    want = np.average(median - law.ppf(levels), weights=levels ** (2 / 3))
    result = dro.evaluate(dro.sup_cvar(median - z, tail))
    assert result.value == pytest.approx(want, rel=1e-5) and (result.status, result.cone) == ("optimal", "LP")


@pytest.mark.parametrize("law", [stats.poisson(4), stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5]))])
def test_a_discrete_benchmark(law):
    values = np.arange(0, 40, 0.5)
    result = dro.evaluate(dro.sup_expectation(cp.pos(3.2 - dro.RandomVariable(dro.StochasticDominance(law)))))
    assert result.value == pytest.approx(law.pmf(values) @ np.maximum(3.2 - values, 0), rel=1e-5)


def test_with_its_mean_a_sum_is_worst_when_the_columns_move_together():
    z = dro.RandomVariable(dro.StochasticDominance.from_samples(DATA) & dro.Mean.from_samples(DATA))
    result = dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z) - 80)))
    assert result.value == pytest.approx(
        np.maximum(np.sort(DATA, axis=0).sum(axis=1) - 80, 0).mean(), rel=1e-5
    )
    case, thresholds = result.worst_case, np.linspace(0, 150, 600)[:, None, None]
    ours = case.probabilities @ np.maximum(thresholds - case.atoms, 0)
    assert (ours <= np.maximum(thresholds - DATA, 0).mean(axis=1) + 1e-5).all()


def test_labels_are_aligned():
    benchmarks = dro.StochasticDominance({"b": stats.uniform(0, 10), "a": stats.norm()})
    z = dro.RandomVariable(dro.Box(upper=pd.Series({"a": 50, "b": 50})) & benchmarks)
    assert dro.evaluate(dro.sup_cvar(-z[1], 0.2)).value == pytest.approx(-1, rel=1e-5)


def test_nothing_bounds_it_from_above():
    z = dro.RandomVariable(dro.StochasticDominance(DATA[:, 0]))
    assert dro.evaluate(dro.sup_expectation(cp.pos(z))).status == "unbounded"
    with pytest.raises(dro.EmptySetError):
        dro.RandomVariable(dro.StochasticDominance(stats.norm(100, 20)) & dro.Box(0, 90))


@pytest.mark.parametrize(
    "benchmark", [stats.cauchy(), stats.gamma, stats.norm([0, 1]), [stats.norm(), 3], "normal", []]
)
def test_a_bad_benchmark_is_named(benchmark):
    with pytest.raises(dro.InputError, match="benchmark"):
        dro.StochasticDominance(benchmark)
