"""Integer weights give the set that repeated rows give."""

import inspect

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog

import dro
from dro.sets.base import break_down

DATA = pd.DataFrame(np.random.default_rng(0).uniform(1, 4, (9, 2)), list("abcdefghi"), ["rye", "bun"])
DATA.iloc[2] = 9
COUNTS = pd.Series([3, 1, 0, 2, 5, 1, 4, 2, 6], DATA.index)
SCALAR = {
    dro.EntropicDominance: [],
    dro.ExponentialMoment: [0.5],
    dro.GeneralizedMoments: [[np.abs, np.square]],
    dro.IntervalMoments: [[2.5]],
    dro.PowerMoment: [3],
    dro.Semivariance: [],
}
ARGUMENTS = dict.fromkeys([dro.Gelbrich, dro.Wasserstein, dro.ChiSquare, dro.KullbackLeibler], (0.1,))
ARGUMENTS |= {dro.ExpectationBound: [cp.square], dro.TotalVariation: [0], **SCALAR}
FITTED = [kind for name in dro.__all__ if hasattr(kind := getattr(dro, name), "from_samples")]
FITTED = [kind for kind in FITTED if issubclass(kind, dro.AmbiguitySet)]


def fit(kind, data, **options):
    data = data["rye"] if kind in SCALAR else data
    if kind is dro.Scenarios:
        return kind.from_samples(data, (data["rye"] > 2.5).to_numpy(), dro.MeanCovariance, **options)
    return kind.from_samples(data, *ARGUMENTS.get(kind, ()), **options)


def worst(known, loss=lambda z: cp.pos(cp.sum(z) - 2.5 * z.size)):
    return dro.evaluate(dro.sup_expectation(loss(dro.RandomVariable(known))))


@pytest.mark.parametrize("kind", [kind for kind in FITTED if kind is not dro.DelageYe])
def test_integer_weights_are_repeated_rows(kind):
    weighted, repeated = fit(kind, DATA, weights=COUNTS[::-1]), fit(kind, DATA.loc[DATA.index.repeat(COUNTS)])
    by_rows = {"samples", "weights", "atoms", "probabilities", "distributions", "names"}
    for name, value in vars(repeated).items():
        if name[0] != "_" and name not in by_rows and isinstance(value, np.ndarray | float):
            assert getattr(weighted, name) == approx(value, rel=1e-9), name
    if kind in (dro.Gaussian, dro.Huber, dro.SubGaussian, dro.FourthMoment, dro.MeanAbsoluteDeviation):
        return  # their attributes are all that they hold
    bounded = [known & dro.Box(0, 10) for known in (weighted, repeated)]
    assert worst(bounded[0]).value == approx(worst(bounded[1]).value, rel=1e-5)


@pytest.mark.parametrize("kind", FITTED)
def test_the_weighted_data_is_a_member(kind):
    assert inspect.signature(kind.from_samples).parameters["weights"].kind is inspect.Parameter.KEYWORD_ONLY
    standardized = dro.RandomVariable(known := fit(kind, DATA, weights=COUNTS))._standardized
    for data in break_down(known, known.shape)[1]:
        assert data.weights @ data.table[:, 0] == approx(np.average(DATA["rye"], weights=COUNTS))
        assert standardized.contains(data.atoms(standardized.frame))


@pytest.mark.parametrize("kind", FITTED)
def test_bad_weights_are_named(kind):
    renamed = COUNTS.rename({"a": "z"})
    for weights in (
        -COUNTS,
        0 * COUNTS,
        COUNTS[1:],
        COUNTS.where(COUNTS > 1),
        renamed,
        "count",
        np.ones((3, 3)),
    ):
        with pytest.raises(dro.InputError, match="weights"):
            fit(kind, DATA, weights=weights)


def test_delage_ye_uses_the_effective_sample_size():
    rng = np.random.default_rng(0)
    data, weights = rng.normal(size=400), np.where(np.arange(400) < 40, 1, 1e-9)
    few, weighted = dro.DelageYe.from_samples(data[:40]), dro.DelageYe.from_samples(data, weights=weights)
    assert weighted.cov == approx(few.cov, rel=1e-6) and weighted.gamma1 == approx(few.gamma1, rel=0.25)
    plain = dro.DelageYe.from_samples(data)
    assert dro.DelageYe.from_samples(data, weights=np.full(400, 7)).gamma1 == plain.gamma1 < few.gamma1 / 5


def test_a_scenario_with_no_weight_is_left_out():
    known = dro.Scenarios.from_samples([1, 3, 10, 99], list("aabc"), dro.Mean, weights=[3, 1, 4, 0])
    assert known.names.tolist() == ["a", "b"] and worst(known, cp.sum).value == approx(5.75)


@pytest.mark.parametrize(("radius", "value"), [(0, 0.5), (0.1, 1.1), (0.7, 4.5), (1, 6)])
def test_total_variation_reaches_a_sample_of_weight_zero(radius, value):
    result = worst(dro.TotalVariation([6, 0, 1], radius, weights=[0, 1, 1]), cp.sum)
    assert (result.status, result.value) == ("optimal", approx(value))


def test_unweighted_samples_among_many_against_the_primal():
    samples, weights = np.linspace(0, 1, 600) ** 2, (np.arange(600) % 3 == 0) / 200
    z, x = dro.RandomVariable(dro.TotalVariation(samples, 0.02, weights=weights)), cp.Variable()
    problem = dro.Problem(cp.Minimize(x + 20 * dro.sup_expectation(cp.pos(z - x))))
    value, losses = problem.solve(), 20 * np.maximum(samples - x.value, 0)
    moves = np.repeat([1, -1], 600)  # what each sample gains, then what it loses
    limits = [(0, None)] * 600 + [(0, w) for w in weights]
    primal = linprog(-moves * np.tile(losses, 2), [1.0 * (moves > 0)], [0.02], [moves], [0], limits)
    assert (problem.status, value) == ("optimal", approx(x.value + weights @ losses - primal.fun))


def test_another_ball_rules_out_the_sample_of_weight_zero():
    balls = [
        kind([6, 0, 1], radius, [0, 1, 1]) for kind, radius in ((dro.TotalVariation, 0.1), (dro.ChiSquare, 9))
    ]
    assert worst(balls[0] & balls[1], cp.sum).value == approx(0.6)
    assert worst(balls[1] & balls[0], cp.sum).value == approx(0.6)
    assert worst(balls[0] & dro.Box(0, 9) & dro.FiniteSupport([0, 1, 6]), cp.sum).value == approx(1.1)
