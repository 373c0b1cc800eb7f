"""Every set matches by label, in whatever order the sets are joined. The values are by hand."""

import operator
from functools import reduce
from itertools import permutations

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import dro

LIMIT = pd.Series({"bun": 5.0, "rye": 1.0})
FLOOR, CAP = dro.Box(lower=0 * LIMIT), dro.Box(upper=pd.Series({"rye": 10.0, "bun": 10.0}))


def largest_means(known):
    z = dro.RandomVariable(known)
    return [dro.evaluate(dro.sup_expectation(z.loc[name])).value for name in LIMIT.index]


@pytest.mark.parametrize("shape", [None, 2])
@pytest.mark.parametrize(
    "limited",
    [
        lambda shape: dro.ExpectationBound(lambda z: z, LIMIT, shape),
        lambda shape: dro.ExpectationBound(lambda z: 2 * cp.abs(z), dict(2 * LIMIT), shape),
        lambda shape: dro.ExpectationBound(lambda z: cp.pos(z[::-1]), LIMIT, shape),
        lambda shape: dro.ExpectationBound(lambda z: z - z.align(LIMIT), 0, shape),
        lambda shape: dro.Support(lambda z: [z <= z.align(LIMIT)], shape),
        lambda shape: dro.Support(lambda z: [z["bun"] <= 5, z.loc["rye"] <= 1], shape),
        lambda shape: dro.ExpectationBound.from_samples(LIMIT.to_frame().T, cp.abs),
        lambda shape: dro.Scenarios([dro.Support(lambda z: z <= z.align(LIMIT), shape)], [1]),
    ],
)
def test_the_order_of_an_intersection_does_not_matter(limited, shape):
    for parts in list(permutations([FLOOR, CAP, limited(shape)]))[1:5]:
        assert largest_means(reduce(operator.and_, parts)) == approx(LIMIT.to_numpy(), abs=1e-5)


@pytest.mark.parametrize("shape", [None, 2])
def test_a_series_in_another_order_inside_a_function_is_refused(shape):
    for known in (
        dro.Support(lambda z: [z <= LIMIT], shape),
        dro.ExpectationBound(lambda z: z - LIMIT, 0, shape),
    ):
        assert largest_means(FLOOR & known) == approx([5, 1])
        assert largest_means(CAP & (FLOOR & known)) == approx([5, 1])
        with pytest.raises(dro.InputError, match="z.align"):
            largest_means(CAP & known)


def test_a_bound_in_another_order_is_refused_where_the_entries_have_no_labels():
    with pytest.raises(dro.InputError, match="another order"):
        largest_means(CAP & dro.ExpectationBound(lambda z: np.eye(2) @ z, LIMIT))


def test_bounds_label_a_variable_that_has_no_other_labels():
    squares = dro.ExpectationBound(cp.square, pd.Series({"rye": 9.0, "bun": 4.0}))
    known = dro.Box(lower=np.zeros(2)) & dro.ExpectationBound(lambda z: z, LIMIT) & squares
    assert largest_means(known) == approx([2, 1], abs=1e-5)


def test_an_array_keeps_the_labels_that_it_was_first_joined_with():
    assert largest_means(CAP & (FLOOR & dro.Box(upper=[5, 1]))) == approx([5, 1])


def test_the_sets_within_a_users_set_are_matched():
    class Limited(dro.AmbiguitySet):
        shape = (2,)

        def describe(self, shape):
            yield dro.Box(upper=LIMIT)

    assert largest_means(CAP & Limited()) == approx([5, 1])


def test_the_names_of_scenarios_label_their_probabilities():
    sets, most = {"low": dro.Box(0, 1), "high": dro.Box(0, 11)}, pd.Series({"high": 0.1, "low": 1})
    z = dro.RandomVariable(dro.Scenarios(sets, lambda p: p <= p.align(most)))
    assert dro.evaluate(dro.sup_expectation(z)).value == approx(2)
    with pytest.raises(dro.InputError, match="align"):
        dro.Scenarios(sets, lambda p: p <= most)


TABLE = pl.DataFrame({"rye": [0.5, 1.5, 1], "bun": [4, 5, 6]})


@pytest.mark.parametrize(
    "known",
    [
        lambda: dro.Wasserstein(TABLE, 0),
        lambda: dro.MeanCovariance.from_samples(TABLE),
        lambda: dro.Mean(TABLE.mean()),
        lambda: dro.Polyhedron(pl.DataFrame({"rye": [1, 0], "bun": [0, 1]}), [1, 5]),
        lambda: dro.Scenarios.from_samples(TABLE, pl.Series([0, 0, 1]), dro.Mean),
    ],
)
def test_polars_columns_are_labels(known):
    assert largest_means(FLOOR & known()) == approx([5, 1])


def test_polars_in_a_covariance_an_expression_and_a_rule():
    assert dro.MeanCovariance(LIMIT, pl.DataFrame({"rye": [1, 0], "bun": [0, 4]})).cov.tolist() == [
        [4, 0],
        [0, 1],
    ]
    z = dro.RandomVariable(FLOOR & CAP)
    assert z.align(TABLE)[0].tolist() == [4, 0.5]
    with pytest.raises(dro.InputError, match="align"):
        z - TABLE
    rule = dro.Adaptive(on=z, rule="affine")
    dro.Problem(cp.Minimize(0), [rule == z["rye"]]).solve()
    assert rule.decide(TABLE) == approx([0.5, 1.5, 1])
    with pytest.raises(dro.InputError, match="row 1, column 'bun'"):
        dro.Mean.from_samples(pl.DataFrame({"rye": [1, 2], "bun": [1, None]}))


@pytest.mark.parametrize(
    "build", [lambda x: dro.Box(0, x), lambda x: dro.Mean([1, 2 * x]), lambda x: dro.Wasserstein([1, 2], x)]
)
def test_a_decision_in_a_set_is_told_the_way_out(build):
    with pytest.raises(dro.InputError, match="Move the decision into the loss"):
        build(cp.Variable())
