import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist, squareform

import dro
from dro import InputError, NestedFulfillment


def random_levels(rng, size):
    """Levels that join groups at random and repeat the others, with the cost of every arc."""
    local = rng.uniform(0, 1, size)
    arcs, groups, levels, costs = np.diag(local), [[i] for i in range(size)], [], []
    while len(groups) > 1 or not levels:
        rng.shuffle(groups)
        count = rng.integers(2, 5)
        joined = sum(groups[:count], [])
        groups = [joined, *groups[count:]]
        cost = len(levels) + 1 + rng.uniform()
        block = arcs[np.ix_(joined, joined)]
        arcs[np.ix_(joined, joined)] = np.where(block > 0, block, cost)
        levels.append(list(groups))
        costs.append([cost] * len(groups))
    return (levels, costs, local), arcs


@pytest.mark.parametrize("seed", range(20))
def test_cost_is_the_transportation_optimum(seed, transportation):
    rng = np.random.default_rng(seed)
    size = 1 + seed % 10
    arguments, arcs = random_levels(rng, size)
    network, stock, demand = (
        NestedFulfillment(*arguments),
        rng.uniform(0, 9, size),
        rng.uniform(0, 9, (4, size)),
    )
    expected = [transportation(arcs, stock, day, 1.5, 10) for day in demand]
    np.testing.assert_allclose(network.cost(stock, demand, 1.5, 10), expected, rtol=1e-9)
    assert network.cost(cp.Constant(stock), demand[0], 1.5, 10).value == pytest.approx(expected[0])
    np.testing.assert_array_equal(network.unit_costs, arcs)
    assert len(network.groups) <= 2 * size - 1


def test_a_repeated_group_is_one_node_at_its_first_cost():
    network = NestedFulfillment([[[0, 1], [2]], [[1, 0], [2]], [[0, 1, 2]]], [[2, 1], 3, 4], 0.5)
    assert network.groups == {(0,): 0.5, (1,): 0.5, (2,): 0.5, (0, 1): 2, (0, 1, 2): 4}


@pytest.mark.parametrize(
    ("levels", "costs", "local", "message"),
    [
        ([[[0, 1], [2]], [[0], [1, 2]], [[0, 1, 2]]], [1, 2, 3], 0, r"nest: the group \[0\].*\[0, 1\]"),
        ([[["a", "b"], ["c"]], [["a", "b", "c"]]], [[3, 0], 2], 0, r"\[a, b, c\] costs 2 and \[a, b\]"),
        ([[[0, 1]]], [1], [0, 2], r"\[0, 1\] costs 1 and \[1\] below it costs 2"),
        ([[[0, 1], [1, 2]], [[0, 1, 2]]], [1, 2], 0, r"\[1, 2\] in levels\[0\] repeats 1"),
        ([[[0, 1]], [[0, 1, 2]]], [1, 2], 0, r"levels\[0\] leaves out \[2\]"),
        ([[[0, 1]]], [1], [0, 0, 0], r"leaves out \[2\]"),
        ([[[0, 3]]], [1], [0, 0], "holds 3"),
        ([[[0, 1], [2]]], [1], 0, "End with a root"),
        ([[0, 1]], [1], 0, r"levels\[0\]\[0\] must be a list"),
        ([[[[0, 1]]]], [1], 0, "flat list"),
        ([], [], 0, "levels is empty"),
        ([[[0, 1]]], [1, 2], 0, "level_costs has 2"),
        ([[[0, 1]]], [[1, 2]], 0, r"level_costs\[0\] has 2"),
        ([[[0, 1]]], [np.nan], 0, "missing"),
        ([[[0, 1]]], [1], -1, "local_cost must not be negative"),
    ],
)
def test_bad_levels_are_named(levels, costs, local, message):
    with pytest.raises(InputError, match=message):
        NestedFulfillment(levels, costs, local)


@pytest.mark.parametrize("names", [["x", "y", "z"], [1, 2, 3], [30, 10, 20]])
def test_groups_list_names_or_positions(names):
    by_position = NestedFulfillment([[[0, 2], [1]], [[0, 1, 2]]], [1, 2], [0.1, 0.2, 0.3], names)
    by_name = NestedFulfillment([[names[::2], [names[1]]], [names[::-1]]], [1, 2], [0.1, 0.2, 0.3], names)
    assert by_name.groups == by_position.groups
    assert by_name.groups[names[0], names[2]] == 1


def test_flat_network():
    network = NestedFulfillment.flat(["x", "y"], 2, {"y": 0.5, "x": 1})
    assert network.groups == {("x",): 1, ("y",): 0.5, ("x", "y"): 2}
    assert repr(network) == "NestedFulfillment(2 locations, local cost 0.5 to 1, 1 group at 2)"
    assert NestedFulfillment.flat(3, 2).names is None
    with pytest.raises(InputError, match="local_cost has 2"):
        NestedFulfillment.flat(3, 2, [0, 0])
    with pytest.raises(InputError, match="twice"):
        NestedFulfillment.flat(["x", "x"], 2)
    with pytest.raises(InputError, match="limit"):
        NestedFulfillment.flat(10**9, 2)


def test_labelled_tables_are_aligned(towns, sales):
    stock = pd.Series({"c": 30.0, "a": 20.0, "b": 150.0})
    expected = towns.cost([20, 150, 30], sales[["a", "b", "c"]].to_numpy(), 1, 5)
    costs = towns.cost(stock, sales.astype("Int64"), 1, 5)
    pd.testing.assert_series_equal(costs, pd.Series(expected, sales.index, name="cost"))
    np.testing.assert_allclose(towns.cost([150, 30, 20], sales, 1, 5), expected)
    np.testing.assert_allclose(towns.cost(sales * 0 + stock, sales, 1, 5), expected)
    assert towns.cost(stock.to_dict(), sales.iloc[0], 1, 5) == pytest.approx(expected[0])
    assert pickle.loads(pickle.dumps(towns)).groups == towns.groups


def test_a_labelled_random_variable_is_aligned(towns, sales):
    def solved(table):
        demand, stock = dro.RandomVariable(dro.MeanCovariance.from_samples(table)), cp.Variable(3)
        problem = dro.Problem(cp.Minimize(dro.sup_expectation(towns.cost(stock, demand, 1, 5))))
        return problem.solve(), stock.value

    value, stock = solved(sales)
    expected_value, expected_stock = solved(sales[["a", "b", "c"]].to_numpy())
    assert value == pytest.approx(expected_value, rel=1e-6)
    np.testing.assert_allclose(stock[[2, 0, 1]], expected_stock, atol=0.05)


def test_bad_operands_are_named(towns, sales):
    demand = dro.RandomVariable(dro.MeanCovariance.from_samples(sales))
    for stock, table, message in [
        (cp.Variable(3), 2 * demand, "another order"),
        (cp.Variable(2), demand, r"stock must have shape \(3,\)"),
        (cp.Variable(3), sales, "build a set"),
        ([cp.Variable()] * 3, demand, "hstack"),
        ([1, 2, 3], sales.rename(columns={"a": "d"}), r"lacks \['a'\] and adds \['d'\]"),
        ([1, 2, 3], sales.where(sales > 10), "missing value .* column 'c'"),
        ([1, 2], sales, "stock has 2"),
        (sales[::-1], sales, "same days"),
        ([1, 2, 3], 5, "demand must have an entry"),
    ]:
        with pytest.raises(InputError, match=message):
            towns.cost(stock, table, 1, 5)
    with pytest.raises(InputError, match="below the root's cost of 2.5"):
        towns.cost([1, 2, 3], sales, 1, 1)


POINTS = np.random.default_rng(3).uniform(0, 100, (12, 2))


def tariff(distance):
    return 0.5 + distance / 50 if distance else 0.25


@pytest.mark.parametrize("linkage", ["average", "complete", "single", "weighted"])
def test_clustered_costs_are_those_of_the_cophenetic_distances(linkage):
    network = NestedFulfillment.from_coordinates(POINTS, tariff, linkage=linkage)
    heights = squareform(hierarchy.cophenet(hierarchy.linkage(pdist(POINTS), linkage)))
    np.testing.assert_allclose(network.unit_costs, np.vectorize(tariff)(heights))


@pytest.mark.parametrize("max_levels", [1, 2, 4])
def test_a_cut_raises_costs_by_at_most_a_band(max_levels):
    full = NestedFulfillment.from_coordinates(POINTS, tariff)
    cut = NestedFulfillment.from_coordinates(POINTS, tariff, max_levels=max_levels)
    assert max(sum(i in group for group in cut.groups) for i in range(12)) <= max_levels + 1
    rise = (cut.unit_costs - full.unit_costs).to_numpy()
    assert rise.min() == 0 < rise.max() <= np.ptp(list(full.groups.values())[12:]) / max_levels + 1e-12


@pytest.mark.parametrize("max_levels", [None, 1, 3])
def test_by_default_no_shipment_is_priced_below_its_true_cost(max_levels):
    network = NestedFulfillment.from_coordinates(POINTS, tariff, max_levels=max_levels)
    assert (network.unit_costs.to_numpy() - np.vectorize(tariff)(cdist(POINTS, POINTS))).min() == 0


def test_distortion_compares_with_the_true_costs():
    places = pd.DataFrame({"km": [0, 10, 50]}, ["x", "y", "z"])
    network = NestedFulfillment.from_coordinates(places, lambda km: km / 10, linkage="average")
    report = network.distortion()
    assert report.loc["x", "z"].to_dict() == {"true": 5, "tree": 4.5, "error": -0.5}
    assert report.iloc[-1]["error"] == 0
    assert "by 0.33 on average and 0.5 at most" in repr(network)
    assert not network.distortion(network.unit_costs.iloc[::-1])["error"].any()
    with pytest.raises(InputError, match="true_costs"):
        NestedFulfillment.flat(2, 1).distortion()


def test_labelled_distances_ties_and_one_location():
    distances = pd.DataFrame(cdist(POINTS[:4], POINTS[:4]), list("wxyz"), list("wxyz"))
    expected = NestedFulfillment.from_distances(distances, tariff).groups
    assert NestedFulfillment.from_distances(distances.iloc[::-1], tariff).groups == expected
    assert len(NestedFulfillment.from_distances(1 - np.eye(5), tariff).groups) == 6
    assert NestedFulfillment.from_distances([[0]], tariff).groups == {(0,): 0.25}


@pytest.mark.parametrize(
    ("distances", "options", "message"),
    [
        ([[0, 1], [2, 0]], {}, "not symmetric"),
        ([[0, -1], [-1, 0]], {}, "negative"),
        ([0, 1], {}, "square"),
        ([[0, 1], [1, 0]], {"cost": 3}, "function of distance"),
        ([[0, 1], [1, 0]], {"cost": lambda d: 5 - d}, "must not fall"),
        ([[0, 1], [1, 0]], {"cost": lambda d: np.nan}, r"cost\(0\)"),
        ([[0, 1], [1, 0]], {"linkage": "centroid"}, "linkage"),
        ([[0, 1], [1, 0]], {"max_levels": 0}, "max_levels"),
    ],
)
def test_bad_distances_are_named(distances, options, message):
    with pytest.raises(InputError, match=message):
        NestedFulfillment.from_distances(distances, **{"cost": tariff, **options})


def test_the_dendrogram_keeps_groups_together(towns):
    ax = towns.plot(Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "c", "b"]
    bars = [lines.get_segments()[0].tolist() for lines in ax.collections[::2]]
    assert bars == [[[0, 1], [1, 1]], [[0.5, 2.5], [2, 2.5]]]
