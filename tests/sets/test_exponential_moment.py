import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.closed_forms import ExponentialBound


def shortfall(ambiguity, q, **options):
    return dro.evaluate(dro.sup_expectation(cp.pos(dro.RandomVariable(ambiguity) - q)), **options)


@pytest.mark.parametrize("method", ["conic", "moments"])
@pytest.mark.parametrize(
    ("mean", "rate", "moment", "q", "expected"),
    [(1, 1, 4, 2, 0.10946071684), (50, 1, 2.0**100, 55, 10.514671626), (1e6, 1e-6, 3.5, 2e6, 69013.258091)],
)
def test_shortfall(method, mean, rate, moment, q, expected):
    result = shortfall(dro.ExponentialMoment(mean, rate, moment) & dro.Box(lower=0), q, method=method)
    assert result.status == "optimal" and result.value == pytest.approx(expected, rel=1e-6)


def test_a_tiny_rate_keeps_its_digits():
    result = shortfall(dro.ExponentialMoment(1, 1e-4, 1.00010001) & dro.Box(lower=0), 2, method="moments")
    assert result.status == "optimal" and result.value == pytest.approx(0.20707142576, rel=1e-7)


def test_a_shifted_or_mirrored_set_has_the_same_shortfall():
    shifted = dro.ExponentialMoment(5001, 1, log_moment=5000 + np.log(4)) & dro.Box(lower=5000)
    assert shortfall(shifted, 5002).value == pytest.approx(0.10946071684, rel=1e-6)
    mirrored = dro.ExponentialMoment(-1, -1, 4) & dro.Box(upper=0)
    assert shortfall(mirrored, -2).value == pytest.approx(1.10946071684, rel=1e-6)


def test_from_samples():
    fitted = dro.ExponentialMoment.from_samples([1000, 1002], 1)
    assert fitted.log_moment == pytest.approx(1001 + np.log(np.cosh(1)), rel=1e-14)
    assert shortfall(fitted & dro.Box(1000, 1002), 1001).value == pytest.approx(0.5, rel=1e-6)
    assert shortfall(dro.ExponentialMoment.from_samples([0.3] * 3, 7), 0).value == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dro.ExponentialMoment(1, 1, 2), r"\[2.718281828, inf\)"),
        (lambda: dro.ExponentialMoment(1, 1, -2), "moment is -2"),
        (lambda: dro.ExponentialMoment(1000, 1, log_moment=999), r"\[1000, inf\)"),
        (lambda: dro.ExponentialMoment(1, 0, 1), "rate is 0"),
        (lambda: dro.ExponentialMoment(1, 1), "exactly one"),
        (lambda: dro.ExponentialMoment(1, -1, 1) & dro.Box(lower=0), r"\[0.3678794412, 1\)"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(dro.InputError, match=message):
        dro.RandomVariable(build())


@pytest.mark.parametrize("rate", [2e-4, 1e-5, 1e-8])
def test_cones_resolve_a_tiny_rate(rate):
    log_moment = 50 * rate + (20 * rate) ** 2 / 2
    ambiguity = dro.ExponentialMoment(50, rate, log_moment=log_moment) & dro.Box(lower=0)
    expected = ExponentialBound(50, rate, log_moment=log_moment).shortfall(70)
    result = shortfall(ambiguity, 70, method="conic")
    assert result.status == "optimal" and result.value == pytest.approx(expected, rel=1e-6)
