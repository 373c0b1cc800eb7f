"""A Series that meets a labelled random variable is in its order, or is refused."""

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
from dro import inputs, matching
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
    lambda v: v - PRICE[MOST.index],
    lambda v: v[["pie", "bun", "rye"]],
    lambda v: v[::-1],
    lambda v: v @ pd.DataFrame(np.arange(9.0).reshape(3, 3), MOST.index, ["bun", "pie", "rye"]),
]


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.truediv])
def test_arithmetic_agrees_with_pandas(z, carrier, operation):
    data, own = carrier(MOST), carrier(z)
    price, table = PRICE[data.index], TABLE[data.index]
    assert_allclose(own.align(PRICE), price)
    assert_allclose(own.align(TABLE), table)
    assert_allclose(own.align(TABLE.T), table.T)
    assert_allclose(at_most(operation(own, price), z), operation(data, price))
    assert_allclose(at_most(operation(price, own), z), operation(price, data))
    assert_allclose(at_most(own @ price, z), data @ PRICE)
    assert_allclose(at_most(own @ table.T, z), data @ TABLE.T)
    assert_allclose(at_most(operation(table, own), z), operation(table, data))


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "matmul", "le", "ge", "eq"])
def test_operators_refuse_another_order(z, carrier, name):
    own, operation = carrier(z), getattr(operator, name)
    table = TABLE.T if name == "matmul" else TABLE
    for operands in ((own, PRICE), (PRICE, own), (own, TABLE.T if name == "mul" else table), (TABLE, own)):
        with pytest.raises(dro.InputError, match="z.align"):
            operation(*operands)


@pytest.mark.parametrize(("compare", "sign"), [(operator.le, 1), (operator.ge, -1)])
def test_comparisons_on_either_side(z, compare, sign):
    price = PRICE[MOST.index]
    assert_allclose(at_most(compare(z, price), z), sign * (MOST - ORDERED))
    assert_allclose(at_most(compare(price, z), z), sign * (ORDERED - MOST))
    assert_allclose(abs(at_most(operator.eq(price, z), z)), abs(MOST - ORDERED))


def test_align(z):
    cov = pd.DataFrame(np.outer(PRICE, PRICE), PRICE.index, PRICE.index)
    assert z.align(cov).tolist() == np.outer(ORDERED, ORDERED).tolist()
    assert z.align(dict(PRICE)).tolist() == z.align(ORDERED).tolist() == ORDERED.tolist()
    for wrong in (PRICE[:2], PRICE.rename({"pie": "tart"}), PRICE.reset_index(drop=True), TABLE.iloc[:, :2]):
        with pytest.raises(dro.InputError, match="labels"):
            z.align(wrong)
    with pytest.raises(dro.InputError, match="no labels"):
        dro.RandomVariable(dro.Box(0, ORDERED)).align(PRICE)


@pytest.mark.parametrize("operation", [operator.add, operator.le, operator.matmul, cp.maximum])
def test_two_random_variables_in_different_orders_are_refused(z, operation):
    other = dro.RandomVariable(dro.Box(0, PRICE))
    with pytest.raises(dro.InputError, match="different orders"):
        operation(z, other)
    operation(z, other.loc[z.ambiguity.labels])
    operation(z, z[::-1])


@pytest.mark.filterwarnings("ignore:(?s).*matrix multiplication")
@pytest.mark.parametrize(
    "revenue",
    [
        lambda z: z @ z.align(PRICE),
        lambda z: cp.pos(z) @ z.align(PRICE),
        lambda z: z * PRICE[MOST.index],
        lambda z: cp.sum(PRICE[MOST.index] * z),
        lambda z: (TABLE[MOST.index] * z)["low"],
        lambda z: PRICE[MOST.index].mul(z),
        lambda z: np.multiply(PRICE[MOST.index], z),
        lambda z: (z + cp.Parameter(3, value=np.zeros(3))).loc[PRICE.index] @ PRICE,
        lambda z: (cp.Parameter(value=1.0) * z).loc[PRICE.index] @ PRICE,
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
    dro.Problem(cp.Minimize(cp.sum(stock)), [z - stock <= z.align(PRICE)]).solve()
    assert stock.value == approx(MOST - ORDERED, abs=1e-5)


@pytest.mark.parametrize("left", [PRICE, TABLE])
def test_pandas_on_the_left_of_a_product_is_told_the_way_out(z, left):
    for right in (z, 2 * z):
        with pytest.raises(dro.InputError, match="Write z.align"):
            left @ right


@pytest.mark.parametrize(
    "index", [["rye", "bun", "tart"], range(3), ["rye", "rye", "bun"], ["rye", "bun"], [*MOST.index, "tart"]]
)
@pytest.mark.parametrize("operation", [operator.add, operator.matmul, operator.le, cp.multiply])
def test_other_labels_are_refused(z, index, operation):
    with pytest.raises(dro.InputError, match="label"):
        operation(z, pd.Series(1.0, index=index))


def test_indexing(z):
    assert at_most(z["pie"], z) == at_most(z[2], z) == at_most(z[-1], z) == 4
    for names in (["pie", "rye"], np.array(["pie", "rye"]), pd.Index(["pie", "rye"]), [2, 0]):
        assert at_most(z[names], z).tolist() == [4, 10]
    assert at_most(z.loc[PRICE < 3], z).tolist() == at_most(z[z.align(PRICE < 3)], z).tolist() == [10, 4]
    with pytest.raises(dro.InputError, match="align"):
        z[PRICE < 3]
    assert at_most(z[1:] @ PRICE[["bun", "pie"]], z) == 13
    assert at_most(z[1:] - z[:-1], z).tolist() == [-9, 3]
    assert z[:, None].shape == (3, 1) and len(list(z)) == 3
    for key in ("tart", ["rye", 1], slice("rye", "bun"), 1.5):
        with pytest.raises(dro.InputError, match="label"):
            z[key]
    with pytest.raises(dro.InputError, match="labelled data"):
        dro.RandomVariable(dro.Box(0, [1, 2]))["rye"]


@pytest.mark.parametrize(
    "key", [1, 3, [3, 1], slice(2, 3), slice(3, 2, -1), slice(None, 2), [True, False, True]]
)
def test_loc_agrees_with_pandas(key):
    stores = MOST.set_axis([1, 2, 3])
    z = dro.RandomVariable(dro.Box(0, stores))
    assert_allclose(at_most(z.loc[key], z), stores.loc[key], strict=True)


def test_an_integer_that_is_the_label_of_another_position_is_refused():
    z = dro.RandomVariable(dro.Box(0, MOST.set_axis([1, 2, 3])))
    for key in (1, 3, [0, 2], np.array([1])):
        with pytest.raises(dro.InputError, match=r"z\.loc\[\d\] for the label"):
            z[key]
    assert at_most(z.iloc[1], z) == 1 and at_most(z[1:], z).tolist() == [1, 4]
    assert at_most(sum(z), z) == 15
    with pytest.raises(dro.InputError, match="no label 0"):
        z.loc[0]
    plain = dro.RandomVariable(dro.Box(0, MOST.reset_index(drop=True)))
    assert at_most(plain[1], plain) == at_most(plain.loc[1], plain) == 1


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
    assert at_most(total @ total.align(PRICE), z) == 1201 * (MOST @ PRICE)
    copy, doubled = pickle.loads(pickle.dumps((z, 2 * z)))
    assert at_most(doubled @ doubled.align(PRICE), copy) == 2 * (MOST @ PRICE)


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
        assert not matching.same_labels(own, labels)
        with pytest.raises(dro.InputError, match="label"):
            matching.alignment(own, labels, "price")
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
    assert matching.alignment(first, second, "price").tolist() == order


def test_reading_a_table_never_touches_the_warning_filters(monkeypatch):
    table = pd.DataFrame({"a": [1.5, 2], "b": [True, False], "c": pd.array([3, 4], dtype="Int64")})
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", None)
        values = inputs.array(table, "table")
    assert values.tolist() == [[1.5, 1, 3], [2, 0, 4]]
