"""A refusal advises only what would be accepted, and `auto` takes the first method that fits."""

import re

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.methods.registry import NAMES

TABLE = np.random.default_rng(0).gamma(4, 2, (6, 18))


def hinges(ambiguity, count, integer=False):
    z, x = dro.RandomVariable(ambiguity), cp.Variable(count, integer=integer)
    return dro.Problem(cp.Minimize(cp.sum(x) + dro.sup_expectation(3 * cp.sum(cp.pos(z - x)))))


def of(term, ambiguity):
    return dro.Problem(cp.Minimize(term(dro.RandomVariable(ambiguity))))


def nested(z):
    return dro.sup_expectation(cp.sum(cp.pos(np.tri(18) @ z - 8 * np.arange(18))))


MODELS = {
    "Scarf": (lambda: hinges(dro.MeanCovariance(8, 4), 1), "closed_form"),
    "two items": (lambda: hinges(dro.CovarianceBound([8, 9], np.eye(2)) & dro.Box(0, 20), 2), "conic"),
    "many items": (lambda: hinges(dro.MeanCovariance(np.ones(18), np.eye(18) + 1), 18), "relaxation"),
    "samples": (lambda: hinges(dro.KullbackLeibler(TABLE, 0.1), 18), "conic"),
    "infinite set": (lambda: hinges(dro.SubGaussian([8, 9], 1), 2), "gip"),
    "infinite set, integer": (lambda: hinges(dro.SubGaussian(8, 4) & dro.Box(0), 1, integer=True), "gip"),
    "black boxes": (lambda: hinges(dro.GeneralizedMoments([np.sqrt], [3.0]) & dro.Box(0, 30), 1), "moments"),
    "smooth": (
        lambda: of(lambda z: dro.sup_expectation(cp.logistic(z)), dro.MeanCovariance(0, 1)),
        "moments",
    ),
    "quadratic": (
        lambda: of(lambda z: dro.sup_cvar(cp.sum_squares(z)), dro.CovarianceBound([0, 0], np.eye(2))),
        "conic",
    ),
    "too many pieces": (lambda: of(nested, dro.Wasserstein(TABLE, 1) & dro.Box(0, 40)), "conic"),
    "unreadable": (
        lambda: of(lambda z: dro.sup_expectation(cp.exp(z[0]) * z[1]), dro.Box(0, np.ones(2))),
        None,
    ),
}


def refusal(problem, method):
    try:
        problem.solve(method=method, max_iters=1)
    except dro.UnsupportedModelError as error:
        return str(error)
    return None


@pytest.mark.parametrize("name", MODELS)
def test_advice_names_the_methods_that_accept_and_no_other(name):
    build, automatic = MODELS[name]
    refusals = {method: refusal(build(), method) for method in NAMES}
    accepted = {method for method, message in refusals.items() if message is None}
    assert ("auto" in accepted) == (automatic is not None)
    for message in filter(None, refusals.values()):
        advised = set(re.findall(r'se method="(\w+)"', message)) | (
            {"auto"} if "`method` out" in message else set()
        )
        assert advised == accepted, message
    if automatic is not None:
        problem = build()
        problem.solve(max_iters=1)
        assert problem.result.method == automatic


def test_a_model_that_no_method_takes_is_told_why():
    message = refusal(MODELS["unreadable"][0](), "gip")
    assert "No other method" in message and "Cannot read" in message
