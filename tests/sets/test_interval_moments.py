import cvxpy as cp
import numpy as np
import pytest

import dro


def cell_moments(distribution, breakpoints):
    cells = np.searchsorted(breakpoints, distribution.atoms, side="right")
    return np.bincount(cells, distribution.probabilities * distribution.atoms**2, len(breakpoints) + 1)


@pytest.mark.parametrize("method", ["conic", "moments"])
def test_worst_and_best_case(method):
    breakpoints, moments = [50, 150], [284.82, 5006.7, 9708.5]
    z = dro.RandomVariable(dro.IntervalMoments(100, breakpoints, moments) & dro.Box(lower=0))
    for term, expected in [(dro.sup_expectation, 34.951715504), (dro.inf_expectation, 12.67576868)]:
        result = dro.evaluate(term(cp.pos(z - 100)), method=method)
        assert result.status == "optimal" and result.value == pytest.approx(expected, rel=1e-6)
        assert cell_moments(result.worst_case, breakpoints) == pytest.approx(moments, rel=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_two_methods_agree_and_bracket_the_data(seed):
    rng = np.random.default_rng(seed)
    data = rng.gamma(3, 10.0 ** rng.integers(-4, 6), 40)
    breakpoints = np.sort(rng.uniform(0, 1.2 * data.max(), seed % 4))
    z = dro.RandomVariable(dro.IntervalMoments.from_samples(data, breakpoints) & dro.Box(lower=0))
    q = np.quantile(data, 0.7)
    loss, observed = cp.maximum(3 * (z - q), q - z), np.maximum(3 * (data - q), q - data).mean()
    conic, moments = (dro.evaluate(dro.sup_expectation(loss), method=m) for m in ("conic", "moments"))
    assert conic.status == moments.status == "optimal"
    assert conic.value == pytest.approx(moments.value, rel=1e-6)
    assert dro.evaluate(dro.inf_expectation(loss)).value <= observed <= moments.value


def test_an_order_with_two_partitions():
    both = dro.Semivariance(1, 1, 0.2) & dro.IntervalMoments(1, [2], [0.8, 1.2])
    z, q = dro.RandomVariable(both & dro.Box(lower=0)), cp.Variable()
    problem = dro.Problem(cp.Minimize(dro.sup_expectation(cp.pos(z - q)) + 0.2 * q))
    assert problem.solve(method="moments") == pytest.approx(problem.solve(), rel=1e-6)
    assert problem.status == "optimal" and problem.result.cone == "SOCP"


def test_empty_cells():
    data = np.array([0.173939, 0.174742])
    fitted = dro.IntervalMoments.from_samples(data, [0.173977, 0.174022, 0.17465, 0.174658])
    result = dro.evaluate(dro.sup_expectation(cp.abs(dro.RandomVariable(fitted) - data.mean())))
    # Two equally likely atoms have the largest mean deviation that their variance allows.
    assert result.status == "optimal" and result.value == pytest.approx(data.std(), rel=1e-6)


@pytest.mark.parametrize("seed", [49, 94, 155])
def test_many_empty_cells(seed):
    rng = np.random.default_rng(seed)
    data = rng.gamma(3, 1, rng.choice([2, 3, 5, 9, 60])) + rng.choice([0, 30, 300])
    breakpoints = np.sort(data.mean() + data.std() * rng.normal(size=rng.integers(2, 14)))
    z = dro.RandomVariable(dro.IntervalMoments.from_samples(data, breakpoints))
    q = data.mean() + data.std() * rng.normal()
    result = dro.evaluate(dro.sup_expectation(cp.abs(z - q)))
    assert result.status == "optimal"
    assert np.abs(data - q).mean() <= result.value <= np.sqrt(np.mean((data - q) ** 2)) * (1 + 1e-6)


def test_constant_data():
    z = dro.RandomVariable(dro.IntervalMoments.from_samples([0.1] * 3, [0.1]))
    assert dro.evaluate(dro.sup_expectation(cp.pos(z))).value == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((10, [5, 5], [1, 1, 200]), "strictly increasing"),
        ((10, [5], [200]), "make 2 intervals"),
        ((10, [5], [-1, 200]), r"\[0, inf\)"),
        ((10, [5], [1, 90]), r"\[100, inf\)"),
        ((10, [10], [125, 0]), r"over \[-inf, 10\) cannot be 125.*\[0, 100\]"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(dro.InputError, match=message):
        dro.RandomVariable(dro.IntervalMoments(*arguments) & dro.Box(lower=0))
