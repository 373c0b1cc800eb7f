"""Data as people have it: every form gives the clean result, and every fault is named."""

import copy
from decimal import Decimal

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import dro
from dro.sets.base import facts_of

MEAN = np.array([100.0, 50.0, 60.0])
COV = np.array([[900.0, 200, -100], [200, 400, 50], [-100, 50, 2500]])
NAMES = ["north", "east", "west"]
TABLE = np.random.default_rng(0).integers(1, 60, (16, 3)).astype(float)
FRAME = pd.DataFrame(TABLE, columns=NAMES, index=pd.date_range("2024-01-01", periods=16))

# What `from_samples` takes after the data.
ARGUMENTS = {
    "ExpectationBound": (cp.abs,),
    "Wasserstein": (1.0,),
    "Gelbrich": (1.0,),
    "KullbackLeibler": (0.1,),
    "ChiSquare": (0.1,),
    "TotalVariation": (0.1,),
    "IntervalMoments": ([30],),
    "PowerMoment": (3,),
    "ExponentialMoment": (0.01,),
    "GeneralizedMoments": ([np.square],),
}
SCALAR = {"Semivariance", "IntervalMoments", "PowerMoment", "ExponentialMoment", "GeneralizedMoments"}
FITTED = [name for name in dro.__all__ if hasattr(getattr(dro, name), "from_samples")]


def fit(name, frame):
    data = frame.iloc[:, 1] if name in SCALAR and np.ndim(frame) == 2 else frame
    if name == "Scenarios":
        return dro.Scenarios.from_samples(data, np.arange(len(data)) % 2, dro.Box)
    return getattr(dro, name).from_samples(data, *ARGUMENTS.get(name, ()))


def arrays(holder):
    """Its numbers by name, with those of the sets and distributions that it holds."""
    found = {}
    for name, value in vars(holder).items():
        if isinstance(value, np.ndarray | float | pd.DataFrame) and np.asarray(value).dtype != object:
            found[name] = value
        elif isinstance(value, np.ndarray | tuple | list):
            parts = [part for part in value if isinstance(part, dro.AmbiguitySet | dro.Distribution)]
            found |= {f"{name} {i} {k}": v for i, part in enumerate(parts) for k, v in arrays(part).items()}
    return found


def shortfall(ambiguity):
    z = dro.RandomVariable(ambiguity)
    return dro.evaluate(dro.sup_expectation(cp.pos(np.array([1, 2, -1]) @ z - 150)))


def scarf(mean, cov):
    weights = np.array([1, 2, -1])
    return (np.hypot(np.sqrt(weights @ cov @ weights), weights @ mean - 150) + weights @ mean - 150) / 2


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        lambda m, c: (m.tolist(), c.tolist()),
        lambda m, c: (tuple(m), tuple(map(tuple, c))),
        lambda m, c: (m.astype(np.uint8), c.astype(np.int16)),
        lambda m, c: (m.astype(np.float32), c.astype(np.float32)),
        lambda m, c: (m[:, None], np.asfortranarray(c)),
        lambda m, c: (np.matrix(m), sp.csr_array(c)),
        lambda m, c: ([Decimal(x) for x in m], np.ma.masked_array(c)),
        lambda m, c: (dict(zip(NAMES, m, strict=True)), pd.DataFrame(c, columns=NAMES)),
        lambda m, c: (pd.Series(m, NAMES, "Int64"), pd.DataFrame(c, NAMES, NAMES).convert_dtypes()),
        lambda m, c: (pd.Series(m, NAMES).to_frame(), pd.DataFrame(c, NAMES, NAMES).iloc[[2, 0, 1], ::-1]),
    ],
)
def test_every_form_of_the_moments_gives_the_clean_result(convert):
    assert shortfall(dro.MeanCovariance(*convert(MEAN, COV))).value == pytest.approx(scarf(MEAN, COV), 1e-6)


@pytest.mark.parametrize("name", FITTED)
def test_every_form_of_a_table_gives_the_same_set(name):
    clean = arrays(fit(name, FRAME))
    plain = TABLE[:, 1] if name in SCALAR else TABLE
    for data in (FRAME.convert_dtypes(), FRAME.astype("float32"), plain.astype(np.int8), plain.tolist()):
        for key, value in arrays(fit(name, data)).items():
            np.testing.assert_allclose(value, clean[key], rtol=1e-9, atol=1e-12, err_msg=key)


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.parametrize("entry", [np.nan, np.inf, None, "n/a", pd.Timestamp("2024-05-05"), 2j])
def test_a_bad_entry_is_located(name, entry):
    frame = FRAME.astype(object)
    frame.iloc[4, 1] = entry
    with pytest.raises(dro.InputError, match=r"^(data|samples|points|benchmark) .*2024-01-05") as caught:
        fit(name, frame)
    assert name in SCALAR or "'east'" in str(caught.value)


@pytest.mark.parametrize("name", sorted(set(FITTED) - SCALAR))
@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (FRAME.iloc[:0], "no rows"),
        (FRAME.set_axis(["a", "b", "a"], axis=1), "'a' twice"),
        (FRAME.reset_index(names="day"), "'day'"),
        (FRAME.convert_dtypes().mask(TABLE[3, 2] == FRAME), "missing"),
        (TABLE[None, None], "shape"),
        ([[1, 2], [3]], "different lengths"),
    ],
)
def test_a_bad_table_is_named(name, frame, words):
    with pytest.raises(dro.InputError, match=words):
        fit(name, frame)


@pytest.mark.parametrize("name", FITTED)
def test_inputs_are_neither_changed_nor_kept(name):
    data = (TABLE[:, 1] if name in SCALAR else TABLE).copy()
    original, ambiguity = data.copy(), fit(name, data)
    before = copy.deepcopy(arrays(ambiguity))
    dro.RandomVariable(ambiguity)
    np.testing.assert_array_equal(data, original)
    data *= 3
    np.testing.assert_equal(arrays(ambiguity), before)
    kept = [v for fact in facts_of(ambiguity, ambiguity.shape) for v in arrays(fact).values()]
    assert not any(np.shares_memory(data, value) for value in kept)
    with pytest.raises(AttributeError, match="immutable"):
        ambiguity.shape = (7,)


@pytest.mark.parametrize("name", sorted(set(FITTED) - SCALAR - {"Gaussian", "DelageYe"}))
def test_sets_labelled_in_different_orders_are_aligned(name):
    def largest_mean(frame):
        z = dro.RandomVariable(dro.Box.from_samples(FRAME) & fit(name, frame))
        return dro.evaluate(dro.sup_expectation(cp.pos(z[0] - 2 * z[2])), max_iters=1)

    straight, turned = largest_mean(FRAME), largest_mean(FRAME.iloc[:, [1, 2, 0]])
    assert turned.value == pytest.approx(straight.value, rel=1e-5)
    assert turned.worst_case is None or list(turned.worst_case.atoms.columns) == NAMES


def test_a_distribution_of_ones_own_is_aligned():
    z = dro.RandomVariable(dro.Mean.from_samples(FRAME))
    mean = dro.Distribution(FRAME.iloc[:, ::-1], [1 / 16] * 16, z).expectation(z)
    np.testing.assert_allclose(mean, TABLE.mean(axis=0))


def crooked(change):
    return COV + np.array([[0, change, 0], [0, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: dro.MeanCovariance(MEAN, COV[:2, :2]), r"cov must have shape \(3, 3\)"),
        (lambda: dro.MeanCovariance(MEAN, np.diag(COV)), "np.diag"),
        (lambda: dro.MeanCovariance(COV, COV), "mean must be"),
        (lambda: dro.MeanCovariance(None, 1), "mean is None"),
        (lambda: dro.MeanCovariance([1, np.nan], np.eye(2)), "mean .* entry 1"),
        (lambda: dro.MeanCovariance(pd.Series(MEAN, NAMES), COV * [1, -1, 1]), "variance -400 .*'east'"),
        (lambda: dro.MeanCovariance(MEAN, crooked(1e-3)), "cov is not symmetric"),
        (lambda: dro.MeanCovariance([0, 0], [[1e8, 0.01], [0, 1e-8]]), "cov is not symmetric"),
        (lambda: dro.MeanCovariance([0, 0], [[1, 1.001], [1.001, 1]]), "not positive semidefinite"),
        (lambda: dro.MeanCovariance([0, 0], [[1e8, 2], [2, 1e-8]]), "not positive semidefinite"),
        (lambda: dro.MeanCovariance(pd.Series(MEAN, list("abc")), FRAME.cov()), "labels of cov"),
        (lambda: dro.Mean(pd.Series(MEAN, NAMES)) & dro.Box(55), "'east'.* outside the support"),
        (lambda: dro.Mean(MEAN) & dro.Box([0, 0]), "one shape"),
        (lambda: dro.MeanCovariance(0.5, 0.3) & dro.Box(0, 1), "at most 0.25"),
        (lambda: dro.Box(2, 1), "Box is empty"),
        (lambda: dro.Wasserstein(TABLE, -1), "radius"),
        (lambda: dro.Wasserstein(TABLE, 1, norm=3), "norm"),
        (lambda: dro.ChiSquare(TABLE, 1, weights=[1, 2]), "weights"),
        (lambda: dro.sup_cvar(dro.RandomVariable(dro.Box(0, 1)), tail=95), "tail .* 95"),
        (lambda: dro.chance_constraint(dro.RandomVariable(dro.Box(0, 1)) <= 1, tail=95), "tail .* 95"),
        (lambda: dro.RandomVariable(FRAME), "ambiguity"),
        (lambda: dro.Problem(cp.Minimize(0), cp.Variable(2)), "constraint"),
        (lambda: dro.Distribution([1, 2], [0.5, 0.6]), "add up to 1.1"),
        (lambda: dro.Distribution([1, 2, 3], [0.5, 0.5]), "a row for each"),
    ],
)
def test_a_bad_argument_is_named(make, words):
    with pytest.raises(dro.InputError, match=words):
        make()


def test_rounding_in_a_covariance_is_forgiven():
    assert shortfall(dro.MeanCovariance(MEAN, crooked(2.5e-7))).value == pytest.approx(scarf(MEAN, COV), 1e-6)
    flat = np.outer([30, 20, 50], [30, 20, 50])
    result = shortfall(dro.MeanCovariance(MEAN, flat - 2.5e-7 * np.eye(3)))
    assert result.value == pytest.approx(scarf(MEAN, flat), 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"time_limit": [1, 2]},
        {"time_limit": -1},
        {"max_iters": 2.5},
        {"seed": -1},
        {"method": "SCS"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(dro.InputError, match=next(iter(options))):
        dro.evaluate(dro.sup_expectation(dro.RandomVariable(dro.Box(0, 1))), **options)


@pytest.mark.parametrize(("constant", "limit"), [(np.inf, 0), (0, np.inf), (0, np.nan)])
def test_a_model_that_is_not_finite_is_refused(constant, limit):
    z, stock = dro.RandomVariable(dro.Box(0, 1)), cp.Variable()
    problem = dro.Problem(cp.Minimize(constant + dro.sup_expectation(cp.abs(z - stock))), [stock >= limit])
    with pytest.raises(dro.InputError, match="infinit"):
        problem.solve()


@pytest.mark.parametrize("size", [1, 2, 3])
def test_results_print_and_plot(size):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    z = dro.RandomVariable(dro.CovarianceBound(MEAN[:size], COV[:size, :size]), name="demand")
    result = dro.evaluate(dro.sup_expectation(cp.sum(cp.pos(z - 80))))
    assert "optimal" in repr(result) and "optimal" in result._repr_html_()
    assert "probability" in repr(result.worst_case) and "<table" in result.worst_case._repr_html_()
    axes = result.worst_case.plot()
    assert "demand" in axes.get_xlabel() + axes.get_xticklabels()[0].get_text()
    assert result.plot().lines[0].get_ydata()[-1] == pytest.approx(result.value)
    pyplot.close("all")
