"""MeanAbsoluteDeviation and Huber."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import huber

import dro

ANGLES = np.linspace(0, np.pi, 180, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
# Each set at unit spread, with its loss in CVXPY and in NumPy, scaled so that the bound is 1.
SETS = {
    "absolute": (dro.MeanAbsoluteDeviation, cp.abs, np.abs),
    "huber": (dro.Huber, cp.huber, lambda t: 2 * huber(1, t)),
}


@pytest.mark.parametrize("kind", SETS)
def test_the_plane_matches_a_fine_fan_of_directions(kind):
    cls, written, numeric = SETS[kind]

    def worst(ambiguity, **options):
        z = dro.RandomVariable(ambiguity & dro.Box(-4, 3))
        return dro.evaluate(dro.sup_expectation(cp.maximum(z[0] - 1, 2 * z[1] - z[0] - 2, 0)), **options)

    fan = worst(dro.Mean([0, 0]) & dro.ExpectationBound(lambda z: written(CIRCLE @ z), 1)).value
    result = worst(cls([0, 0], 1), max_iters=12)
    assert result.value == pytest.approx(fan, rel=1e-3) and 0.9 * fan <= result.lower <= fan + 1e-6
    case = result.worst_case
    assert (numeric(CIRCLE @ case.atoms.T) @ case.probabilities).max() <= 1 + 1e-6


def test_an_unattained_supremum_is_half_the_deviation():
    z = dro.RandomVariable(dro.MeanAbsoluteDeviation([1e6, 0], [30, 40], [[1, -0.5], [-0.5, 1]]))
    result = dro.evaluate(dro.sup_expectation(cp.pos(cp.sum(z) - 1e6 - 50)))
    assert result.value == pytest.approx(np.sqrt(1300) / 2, rel=1e-5) and result.status == "optimal"


def test_huber_tends_to_the_variance_bound():
    z = dro.RandomVariable(dro.Huber(0, 1, delta=1e3))
    assert dro.evaluate(dro.sup_expectation(cp.pos(z - 1))).value == pytest.approx((2**0.5 - 1) / 2, rel=1e-5)


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("rows", [8, 60])
def test_the_fitted_set_holds_its_data(kind, rows):
    cls, _, numeric = SETS[kind]
    data = np.random.default_rng(0).standard_t(3, (rows, 2)) @ [[1, 5], [0, 10]]
    fitted, single = cls.from_samples(data), cls.from_samples(data[:, 0])
    spread, alone = (getattr(s, "scale", getattr(s, "deviation", None)) for s in (fitted, single))
    root = np.linalg.cholesky(np.outer(spread, spread) * fitted.correlation)
    centred = data - data.mean(axis=0)
    assert 0.7 < numeric(CIRCLE @ np.linalg.solve(root, centred.T)).mean(axis=1).max() <= 1 + 1e-9
    assert numeric(centred[:, 0] / alone).mean() == pytest.approx(1)


def test_it_joins_a_set_on_samples():
    data = np.array([0.0, 1, 2, 7])
    ball, values = dro.TotalVariation(data, 0.2), []
    written = dro.Mean(2.5) & dro.ExpectationBound(lambda z: cp.abs(z - 2.5), 2.4)
    for other in (dro.MeanAbsoluteDeviation(2.5, 2.4), written):
        values.append(dro.evaluate(dro.sup_expectation(cp.pos(dro.RandomVariable(ball & other) - 3))))
    assert values[0].value == pytest.approx(values[1].value, rel=1e-5) and values[0].status == "optimal"


def test_bad_input_is_named():
    with pytest.raises(dro.InputError, match="deviation"):
        dro.MeanAbsoluteDeviation([0, 0], [1, 2, 3])
    with pytest.raises(dro.InputError, match="delta"):
        dro.Huber(0, 1, delta=0)
