"""A Series that meets a labelled random variable is aligned by label, or refused."""

import operator
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pytest import approx

import dro
from dro import inputs
from dro.losses import evaluate_at

MOST = pd.Series({"rye": 10.0, "bun": 1.0, "pie": 4.0})
PRICE = pd.Series({"pie": 2, "rye": 1, "bun": 5})
TABLE = pd.DataFrame([PRICE, PRICE**2], index=["low", "high"])
ORDERED = PRICE[MOST.index].to_numpy()


@pytest.fixture
def z():
    return dro.RandomVariable(dro.Box(0, MOST))


def at_most(expression, z):
    """The value where z is MOST; for a constraint, that of its left side less its right."""
    expression = expression.expr if isinstance(expression, cp.Constraint) else expression
    return evaluate_at(expression, z, MOST.to_numpy()[None])[0]


# Each is applied to z and to the Series MOST alike, so pandas says what the result must be.
CARRIERS = [
    lambda v: v,
    lambda v: -v,
    lambda v: 3 - 2 * v / 5,
    lambda v: v**2 + v,
    lambda v: np.arange(3.0) - v,
    lambda v: v - PRICE,
    lambda v: v[["pie", "bun", "rye"]],
    lambda v: v[::-1],
    lambda v: v @ pd.DataFrame(np.arange(9.0).reshape(3, 3), PRICE.index, ["bun", "pie", "rye"]),
]


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.truediv])
def test_arithmetic_agrees_with_pandas(z, carrier, operation):
    data = carrier(MOST)
    data = data[MOST.index] if carrier is CARRIERS[5] else data
    price = PRICE[data.index]
    assert_allclose(at_most(operation(carrier(z), PRICE), z), operation(data, price))
    assert_allclose(at_most(operation(PRICE, carrier(z)), z), operation(price, data))
    assert_allclose(at_most(carrier(z) @ PRICE, z), data @ PRICE)
    assert_allclose(at_most(carrier(z) @ TABLE.T, z), data @ TABLE.T)
    assert_allclose(at_most(operation(TABLE, carrier(z)), z), operation(TABLE[data.index], data))


@pytest.mark.parametrize(("compare", "sign"), [(operator.le, 1), (operator.ge, -1)])
def test_comparisons_on_either_side(z, compare, sign):
    assert_allclose(at_most(compare(z, PRICE), z), sign * (MOST - ORDERED))
    assert_allclose(at_most(compare(PRICE, z), z), sign * (ORDERED - MOST))
    assert_allclose(abs(at_most(operator.eq(PRICE, z), z)), abs(MOST - ORDERED))


@pytest.mark.filterwarnings("ignore:(?s).*matrix multiplication")
@pytest.mark.parametrize(
    "revenue",
    [
        lambda z: z @ PRICE,
        lambda z: z * PRICE,
        lambda z: cp.sum(PRICE * z),
        lambda z: (TABLE * z)["low"],
        lambda z: PRICE.mul(z),
        lambda z: np.multiply(PRICE, z),
        lambda z: (z + cp.Parameter(3, value=np.zeros(3))) @ PRICE,
        lambda z: (cp.Parameter(value=1.0) * z) @ PRICE,
        lambda z: sum(z[name] * price for name, price in PRICE.items()),
        lambda z: z[PRICE.index] @ PRICE.to_numpy(),
        lambda z: cp.sum(cp.multiply(PRICE[z.ambiguity.labels], z)),
        lambda z: cp.pos(z) @ PRICE[z.ambiguity.labels],
        lambda z: ORDERED @ z,
        lambda z: cp.sum(sp.csr_array(ORDERED[None]) @ z),
    ],
)
def test_a_solve_uses_each_products_own_price(z, revenue):
    assert dro.evaluate(dro.sup_expectation(revenue(z))).value == approx(MOST @ PRICE)


def test_a_robust_row_with_a_labelled_limit(z):
    stock = cp.Variable(3)
    dro.Problem(cp.Minimize(cp.sum(stock)), [z - stock <= PRICE]).solve()
    assert stock.value == approx(MOST - ORDERED, abs=1e-5)


@pytest.mark.parametrize("left", [PRICE, TABLE])
def test_pandas_on_the_left_of_a_product_is_told_the_way_out(z, left):
    for right in (z, 2 * z):
        with pytest.raises(dro.InputError, match="Write z @ series"):
            left @ right


@pytest.mark.parametrize(
    "index", [["rye", "bun", "tart"], range(3), ["rye", "rye", "bun"], ["rye", "bun"], [*MOST.index, "tart"]]
)
@pytest.mark.parametrize("operation", [operator.add, operator.matmul, operator.le])
def test_other_labels_are_refused(z, index, operation):
    with pytest.raises(dro.InputError, match="label"):
        operation(z, pd.Series(1.0, index=index))


def test_indexing(z):
    assert at_most(z["pie"], z) == at_most(z[2], z) == at_most(z[-1], z) == 4
    for names in (["pie", "rye"], np.array(["pie", "rye"]), pd.Index(["pie", "rye"]), [2, 0]):
        assert at_most(z[names], z).tolist() == [4, 10]
    assert at_most(z[PRICE < 3], z).tolist() == [10, 4]
    assert at_most(z[1:] @ PRICE[["pie", "bun"]], z) == 13
    assert at_most(z[1:] - z[:-1], z).tolist() == [-9, 3]
    assert z[:, None].shape == (3, 1) and len(list(z)) == 3
    for key in ("tart", ["rye", 1], slice("rye", "bun"), 1.5):
        with pytest.raises(dro.InputError, match="label"):
            z[key]
    with pytest.raises(dro.InputError, match="labelled data"):
        dro.RandomVariable(dro.Box(0, [1, 2]))["rye"]


def test_integers_are_positions_and_other_keys_are_labels():
    def first(labels, key):
        z = dro.RandomVariable(dro.Box(0, MOST.set_axis(labels)))
        return at_most(z[key], z)

    assert first([7, 8, 9], 0) == 10
    assert first(pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]), ("b", 1)) == 4
    assert first(pd.date_range("2024-01-01", periods=3), pd.Timestamp("2024-01-02")) == 1
    with pytest.raises(dro.InputError, match="only an equal one"):
        first(pd.date_range("2024-01-01", periods=3), "2024-01-02")


@pytest.mark.parametrize("function", [cp.multiply, cp.maximum, cp.minimum])
def test_cvxpys_functions_refuse_a_series_in_another_order(z, function):
    for labelled in (z, 2 * z - cp.Variable(3)):
        for operands in ((PRICE, labelled), (labelled, PRICE)):
            with pytest.raises(dro.InputError, match="another order"):
                function(*operands)
    assert_allclose(at_most(function(PRICE[MOST.index], z), z), function(ORDERED, MOST.to_numpy()).value)


def test_without_labels_a_series_goes_by_position():
    z = dro.RandomVariable(dro.Box(0, MOST.to_numpy()))
    assert at_most(z @ PRICE, z) == MOST.to_numpy() @ PRICE.to_numpy()
    assert_allclose(at_most(PRICE - z, z), PRICE.to_numpy() - MOST.to_numpy())


def test_labelled_expressions_can_be_hashed_pickled_and_summed_in_a_loop(z):
    total = z
    for _ in range(1200):
        total = total + z
    assert len({z, total}) == 2 and str(-z) == "-z"
    assert at_most(total @ PRICE, z) == 1201 * (MOST @ PRICE)
    copy, doubled = pickle.loads(pickle.dumps((z, 2 * z)))
    assert at_most(doubled @ PRICE, copy) == 2 * (MOST @ PRICE)


DAYS = pd.date_range("2024-01-01", periods=2)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([1, 12], pd.IntervalIndex.from_breaks([0, 10, 20])),
        (pd.IntervalIndex.from_breaks([0, 1, 2]), pd.IntervalIndex.from_breaks([0, 1, 2], closed="left")),
        (["a", "b"], pd.MultiIndex.from_tuples([("a", 1), ("b", 2)])),
        (
            pd.MultiIndex.from_tuples([("a", 1), ("b", 0)]),
            pd.MultiIndex.from_tuples([("a", True), ("b", False)]),
        ),
        (["2024-01-01", "2024-01-02"], DAYS),
        (DAYS.tz_localize("UTC"), DAYS),
        (DAYS.to_period("D"), DAYS),
        ([1, 0], [True, False]),
        ([1, 2], ["1", "2"]),
        ([np.nan, 1], [1, np.nan]),
        (pd.Index([None, "a"], dtype=object), pd.Index([np.nan, "a"], dtype=object)),
        ([1, 1], [1, 2]),
    ],
)
def test_labels_that_are_not_equal_do_not_match(first, second):
    first, second = (each if isinstance(each, pd.Index) else pd.Index(each) for each in (first, second))
    for own, labels in ((first, second), (second, first)):
        assert not inputs.same_labels(own, labels)
        with pytest.raises(dro.InputError, match="label"):
            inputs.alignment(own, labels, "price")
        ones, threes = pd.Series(1.0, own), pd.Series(3.0, labels)
        with pytest.raises(dro.InputError, match="label"):
            dro.Mean(ones) & dro.Box(upper=threes)
        with pytest.raises(dro.InputError, match="label"):
            dro.KullbackLeibler(threes, 0.1, weights=ones / 2)


@pytest.mark.parametrize(
    ("first", "second", "order"),
    [
        (pd.Index([1, 2]), pd.Index([2.0, 1.0]), [1, 0]),
        (pd.CategoricalIndex(["a", "b"]), pd.Index(["b", "a"]), [1, 0]),
        (DAYS.as_unit("s"), DAYS[::-1].as_unit("ns"), [1, 0]),
        (pd.IntervalIndex.from_breaks([0, 1, 2]), pd.IntervalIndex.from_breaks([0, 1, 2])[::-1], [1, 0]),
        (pd.Index([np.nan, 1]), pd.Index([np.nan, 1]), [0, 1]),
    ],
)
def test_equal_labels_match_whatever_holds_them(first, second, order):
    assert inputs.alignment(first, second, "price").tolist() == order


def test_reading_a_table_never_touches_the_warning_filters(monkeypatch):
    table = pd.DataFrame({"a": [1.5, 2], "b": [True, False], "c": pd.array([3, 4], dtype="Int64")})
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", None)
        values = inputs.array(table, "table")
    assert values.tolist() == [[1.5, 1, 3], [2, 0, 4]]
