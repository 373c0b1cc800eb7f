"""Matrix-shaped random variables, against vectors that are reshaped in the loss."""

import operator
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dro
from tests.small_models import assert_optimal, minimise

SHAPE = (2, 3)
DATA = np.random.default_rng(0).uniform(1, 3, (9, *SHAPE))
LOW = pd.DataFrame(DATA[0], ["oven", "labour"], ["rye", "bun", "pie"])
HIGH = LOW + DATA[1]
PRICE, HOURS = pd.Series({"pie": 5.0, "rye": 1.0, "bun": 2.0}), pd.Series({"labour": 7.0, "oven": 3.0})


def written(data):
    middle, widths = data.mean(axis=0), np.ptp(data, axis=0)
    return dro.Support(
        lambda z: [cp.norm1(cp.vec((z - middle) / widths, "C")) <= 2, cp.abs(z - middle) <= widths],
        shape=middle.shape,
    )


def deviations(data):
    mean = data.mean(axis=0)
    return (
        dro.Mean(mean) & dro.ExpectationBound.from_samples(data, lambda z: cp.abs(z - mean)) & dro.Box(0, 4)
    )


SETS = {
    "Box": dro.Box.from_samples,
    "Budget": dro.Budget.from_samples,
    "Ellipsoid": dro.Ellipsoid.from_samples,
    "Support": written,
    "ExpectationBound": deviations,
    "MeanCovariance": dro.MeanCovariance.from_samples,
    "CovarianceBound": lambda data: dro.CovarianceBound.from_samples(data) & dro.Box(0, 4),
    "Wasserstein": lambda data: dro.Wasserstein(data, 0.2, norm=1) & dro.Box(0, 4),
    "FiniteSupport": dro.FiniteSupport,
    "ChiSquare": lambda data: dro.ChiSquare(data, 0.2),
}


def worst(loss):
    return dro.evaluate(dro.sup_expectation(loss))


@pytest.mark.parametrize("name", SETS)
def test_a_matrix_is_its_entries_row_after_row(name):
    matrix, vector = (dro.RandomVariable(SETS[name](data)) for data in (DATA, DATA.reshape(len(DATA), -1)))
    assert matrix.shape == SHAPE
    values = []
    for z in (cp.reshape(vector, SHAPE, order="C"), matrix):
        x = cp.Variable(3, nonneg=True)
        loss = cp.sum(cp.pos(z @ x - [4, 6])) + z[0, 1] - 2 * z[1, 0]
        problem = dro.Problem(cp.Minimize(dro.sup_expectation(loss) - [2.5, 3, 2] @ x), [x <= 2])
        values.append(problem.solve())
        assert problem.status == "optimal"
    assert values[1] == pytest.approx(values[0], rel=1e-5)
    case = problem.result.worst_case
    assert case.atoms.shape[1:] == case.sample(4).shape[1:] == SHAPE
    assert case.expectation(matrix) == pytest.approx(np.tensordot(case.probabilities, case.atoms, 1))
    assert case.expectation(loss) - [2.5, 3, 2] @ x.value == pytest.approx(values[1], rel=1e-5)


def test_a_support_may_hold_each_row_in_its_own_ball():
    z = dro.RandomVariable(dro.Support(lambda z: [cp.norm(z - DATA[0], axis=1) <= [1, 2]], shape=SHAPE))
    exact = np.sum(DATA[0] * DATA[1]) + np.linalg.norm(DATA[1], axis=1) @ [1, 2]
    assert worst(cp.sum(cp.multiply(z, DATA[1]))).value == pytest.approx(exact)


@pytest.mark.parametrize("shape", [(1, 3), (3, 1)])
def test_a_single_row_or_column_is_a_vector_unless_a_shape_says_otherwise(shape):
    box = dro.Box(np.zeros(shape), 1)
    assert box.shape == dro.Budget(np.zeros(shape), 1, 1).shape == (3,)
    z = dro.RandomVariable(box & dro.Support(lambda z: [cp.sum(z) <= 2], shape))
    assert worst(cp.sum(z)).worst_case.atoms.shape[1:] == shape


@pytest.fixture(scope="module")
def usage():
    return dro.RandomVariable(dro.Box(LOW, HIGH.iloc[::-1, [2, 0, 1]]) & dro.Box(upper=2 * HIGH.iloc[::-1]))


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda z: z["labour", "bun"], HIGH.loc["labour", "bun"]),
        (lambda z: z["labour"] @ z.align(PRICE), HIGH.loc["labour"] @ PRICE),
        (lambda z: z[1]["pie"], HIGH.loc["labour", "pie"]),
        (lambda z: z.loc["labour", "bun":][1] + z.iloc[0, -1], HIGH["pie"].sum()),
        (lambda z: z[:, "pie"] @ z.align(HOURS), HIGH["pie"] @ HOURS),
        (lambda z: z[::-1, ["pie", "rye"]][0] @ PRICE[:2], HIGH.loc["labour", ["pie", "rye"]] @ PRICE[:2]),
        (lambda z: z[[0, 1], [2, 0]][1], HIGH.iloc[1, 0]),
        (lambda z: dot(dot(z, PRICE), HOURS), HIGH @ PRICE @ HOURS),
        (lambda z: dot(dot(z.T, HOURS), PRICE), HIGH @ PRICE @ HOURS),
        (lambda z: dot(np.ones(2) @ z, PRICE), HIGH.sum() @ PRICE),
        (lambda z: dot((z @ np.ones((3, 2))).T[0], HOURS), HIGH.sum(axis=1) @ HOURS),
        (
            lambda z: (z.align(LOW.iloc[::-1, ::-1]) - 2 * -z)["oven", "rye"],
            (LOW + 2 * HIGH).loc["oven", "rye"],
        ),
    ],
)
def test_both_axes_are_aligned_by_label(usage, loss, expected):
    assert worst(loss(usage)).value == pytest.approx(expected)


def dot(left, series):
    with pytest.raises(dro.InputError, match="align"):
        left @ series
    return left @ left.align(series)


@pytest.mark.parametrize("table", [LOW.iloc[::-1], LOW.iloc[:, ::-1]])
@pytest.mark.parametrize("operation", [operator.sub, operator.le, cp.multiply, cp.maximum])
def test_a_table_in_another_order_on_either_axis_is_refused(usage, table, operation):
    with pytest.raises(dro.InputError, match="align"):
        operation(table, usage)


def test_limits_are_aligned_with_the_rows(usage):
    x = cp.Variable(3, nonneg=True)
    by_hand = cp.Problem(cp.Minimize(-cp.sum(x)), [HIGH.to_numpy() @ x <= [3, 7]]).solve()
    assert_optimal(minimise(-cp.sum(x), [usage @ x <= usage.align(HOURS)]), by_hand)
    with pytest.raises(dro.InputError, match="align"):
        operator.le(usage @ x, HOURS)


def test_the_worst_case_has_a_column_for_each_pair_of_labels(usage):
    usage = pickle.loads(pickle.dumps(usage))
    case = worst(cp.sum(usage)).worst_case
    pd.testing.assert_frame_equal(case.atoms.iloc[0].unstack().reindex_like(HIGH), HIGH)
    turned = dro.Distribution(case.atoms.iloc[:, ::-1], case.probabilities, usage)
    assert turned.expectation(usage) == pytest.approx(HIGH.to_numpy())
    assert "oven" in repr(case)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dro.Box(np.zeros((2, 3)), np.ones((3, 2))), r"upper has shape \(3, 2\)"),
        (lambda: dro.Budget(np.zeros((2, 2)), np.ones(2), 1), r"deviation has shape \(2,\)"),
        (lambda: dro.Box(DATA), "vector or matrix"),
        (lambda: dro.Box(np.zeros((2, 3))) & dro.Mean(np.ones((3, 2))), "one shape"),
        (lambda: dro.Box(np.zeros((2, 3))) & dro.Mean(np.ones(6)), "one shape"),
        (lambda: dro.Budget(DATA[0], np.eye(2, 3, 1) - np.eye(2, 3, -1), 1), "at row 1, column 0"),
        (lambda: dro.Box(LOW, HIGH.rename({"oven": "mixer"})), "lacks.*oven"),
        (lambda: dro.Support(lambda z: [z >= 0], (2, 2, 2)), "at most two axes"),
        (lambda: dro.Distribution(DATA[:1].mT, [1], dro.RandomVariable(dro.Box(DATA[0]))), "has shape"),
        (lambda: dro.RandomVariable(dro.Box(LOW, HIGH))["rye"], "no label 'rye'"),
        (lambda: cp.multiply(LOW[::-1], dro.RandomVariable(dro.Box(LOW, HIGH))), "another order"),
        (lambda: dro.DelageYe.from_samples(DATA), "row per observation"),
    ],
)
def test_bad_input_names_the_cause(build, cause):
    with pytest.raises(dro.InputError, match=cause):
        build()


def test_an_empty_entry_is_named():
    with pytest.raises(dro.EmptySetError, match="at row 0, column 1"):
        dro.Box(np.eye(2, 3, 1), 0.5)
    with pytest.raises(dro.EmptySetError, match="'oven', 'rye'"):
        dro.Box(LOW, HIGH) & dro.Mean(HIGH + 1)


@pytest.mark.parametrize(
    "fit", [lambda data: dro.Gelbrich.from_samples(data, 0.2), dro.Marginals.from_samples]
)
def test_a_ball_of_moments_and_marginals_treat_a_matrix_as_its_entries(fit):
    data, weights = np.random.default_rng(0).normal(size=(5, 2, 3)), np.arange(6.0)
    matrix = dro.evaluate(
        dro.sup_cvar(cp.sum(cp.multiply(weights.reshape(2, 3), dro.RandomVariable(fit(data)))), 0.3)
    )
    vector = dro.evaluate(dro.sup_cvar(weights @ dro.RandomVariable(fit(data.reshape(5, 6))), 0.3))
    assert (matrix.status, matrix.value) == ("optimal", pytest.approx(vector.value))
    assert matrix.worst_case.atoms.shape[1:] == (2, 3)
