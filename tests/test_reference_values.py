"""Values computed by methods that share no code with the package: high-precision LPs over atoms, and plain SDPs."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro
from benchmarks.instances import RandomInstance, portfolio

RECORDS = json.loads(Path(__file__).with_name("reference_values.json").read_text())
POSITIVE = dro.Box(lower=0)


def each(*kinds, where=lambda record: True):
    chosen = {f"{r['kind']}-{i}": r for i, r in enumerate(RECORDS) if r["kind"] in kinds and where(r)}
    assert chosen
    return pytest.mark.parametrize("record", chosen.values(), ids=chosen.keys())


def solved(problem, **options):
    problem.solve(**options)
    return problem.result


def least(cost, *constraints, **options):
    return solved(dro.Problem(cp.Minimize(cost), constraints), **options)


def shortfall(ambiguity, record, **options):
    z = dro.RandomVariable(ambiguity)
    total = cp.sum(cp.multiply(record.get("weights", 1), z))
    return dro.evaluate(dro.sup_expectation(cp.pos(total - record["q"])), **options)


@each("random_covariance", where=lambda record: record["size"][0] <= 80)
def test_covariance_bound_on_a_box(record):
    data = RandomInstance.draw(record["size"], record["seed"])
    result = solved(data.problem())
    assert (result.status, result.value) == ("optimal", approx(record["value"], rel=2e-6))
    standard, p = result.worst_case.atoms / data.std, result.worst_case.probabilities
    assert np.abs(result.worst_case.atoms).max() <= 50
    assert p @ standard == approx(0, abs=1e-7)
    assert np.linalg.norm(np.sqrt(p)[:, None] * standard, 2) <= 1 + 1e-7


@each("random_covariance_gip", where=lambda record: record["size"][2] <= 10)
def test_covariance_by_cuts(record):
    result = solved(RandomInstance.draw(record["size"], record["seed"]).problem(), method="gip", max_iters=20)
    assert result.cone == "SOCP"
    assert 0.98 * record["value"] <= result.lower <= record["value"] * (1 + 1e-6)
    assert record["value"] * (1 - 1e-6) <= result.upper <= 1.005 * record["value"]


@each("random_covariance_integer", where=lambda record: record["seed"] == 0)
def test_integer_decisions(record):
    result = solved(RandomInstance.draw(record["size"], 0).integer_problem(record["budget"] == "exactly"))
    assert (result.status, result.value) == ("optimal", approx(record["value"], rel=2e-6))
    assert len(result.history) < 60


@each("portfolio_covariance", "portfolio_subgaussian")
def test_portfolio_table(record):
    means = np.zeros(50)
    moments = (
        dro.CovarianceBound(means, np.eye(50)) if record["set"] == "covariance" else dro.SubGaussian(means, 1)
    )
    assert portfolio(moments, record["tail"]).solve() == approx(record["value"], abs=2e-6)


@each("fourth_moment_shortfall")
def test_fourth_moment(record):
    ambiguity = dro.FourthMoment(record["mean"], record["std"], record["fourth_moment"])
    assert shortfall(ambiguity, record).value == approx(record["value"], rel=2e-4)


@each("subgaussian_shortfall")
def test_sub_gaussian(record):
    result = shortfall(dro.SubGaussian(record["mean"], record["sigma"]), record, method="gip")
    assert result.value == approx(record["value"], rel=2e-3)


def formula_set(record):
    match record["kind"].split("_")[0]:
        case "scarf":
            return dro.MeanCovariance(record["mean"], record["std"] ** 2) & POSITIVE
        case "bivariate":
            return dro.MeanCovariance(record["mean"], record["cov"]) & POSITIVE
        case "semivariance":
            return dro.Semivariance(record["mean"], record["std"], record["s"]) & POSITIVE
        case "power":
            return dro.PowerMoment(record["mean"], record["t"], record["moment"])
        case _:
            return dro.ExponentialMoment(record["mean"], record["t"], record["moment"]) & POSITIVE


FORMULAS = ("scarf", "bivariate", "semivariance", "power", "exponential")


@each(*(f"{name}_shortfall" for name in FORMULAS))
def test_shortfall_formulas(record):
    result = shortfall(formula_set(record), record, method="closed_form")
    assert result.value == approx(record["value"], rel=1e-6, abs=1e-13 * np.sum(record["mean"]))


@each("scarf_shortfall", "bivariate_shortfall")
def test_the_orthant_is_exact_in_the_conic_form(record):
    result = shortfall(formula_set(record), record, method="conic")
    slack = 1e-6 * record["value"] + 1e-8 * np.sum(record["mean"])
    assert result.lower - slack <= record["value"] <= result.upper + slack
    assert result.upper <= record["value"] + 10 * slack


@each(*(f"{name}_order" for name in FORMULAS))
def test_order_formulas(record):
    demand, order = cp.sum(dro.RandomVariable(formula_set(record))), cp.Variable(nonneg=True)
    result = least((1 - record["eta"]) * order + dro.sup_expectation(cp.pos(demand - order)))
    assert (result.method, result.value) == ("closed_form", approx(record["value"], rel=1e-6))


@each("bivariate_quadratic")
def test_piecewise_quadratic_on_the_orthant(record):
    z = dro.RandomVariable(formula_set(record))
    terms = cp.hstack([1, z, cp.square(z), z[0] * z[1]])
    result = dro.evaluate(dro.sup_expectation(cp.max(np.array(record["W"]) @ terms)))
    assert (result.status, result.value) == ("optimal", approx(record["value"], rel=1e-5))


@each("partition_shortfall")
def test_interval_moments(record):
    ambiguity = dro.IntervalMoments(record["mean"], record["breakpoints"], record["second_moments"])
    loss = cp.pos(dro.RandomVariable(ambiguity & POSITIVE) - record["q"])
    found = [dro.evaluate(term(loss)).value for term in (dro.inf_expectation, dro.sup_expectation)]
    assert found == approx([record["best"], record["value"]], rel=1e-5, abs=2e-6 * record["mean"])


@each("upper_partial")
def test_upper_partial_moment(record):
    functions = [np.positive, np.square, lambda x: np.clip(x - record["q"], 0, None)]
    ambiguity = dro.GeneralizedMoments(
        functions, [record[key] for key in ("mean", "second_moment", "shortfall")]
    )
    excess = cp.pos(dro.RandomVariable(ambiguity & POSITIVE) - record["q"])
    value = dro.evaluate(dro.inf_expectation(excess**2)).value
    assert value == approx(record["value"], rel=1e-5, abs=1e-8 * record["second_moment"])


def network_plan(record, **options):
    network = dro.NestedFulfillment(record["levels"], record["level_costs"], record["local_cost"])
    demand = dro.RandomVariable(dro.MeanCovariance(record["mean"], record["cov"]))
    cost = network.cost(cp.Variable(demand.size), demand, record["holding"], record["penalty"])
    return least(dro.sup_expectation(cost), **options)


@each("nested_exact")
def test_small_networks(record):
    assert network_plan(record).value == approx(record["value"], rel=1e-5)
    relaxed = network_plan(record, method="relaxation")
    assert relaxed.lower <= record["value"] * (1 + 1e-5)
    assert record["value"] * (1 - 1e-5) <= relaxed.value <= record["relaxation"] * (1 + 1e-4)


@each("nested_large", where=lambda record: len(record["mean"]) <= 10)
def test_larger_networks(record):
    result = network_plan(record)
    assert result.value <= record["relaxation"] * (1 + 1e-4)
    assert result.gap <= 0.03


@each("wasserstein_shortfall")
def test_wasserstein(record):
    ambiguity = dro.Wasserstein(record["samples"], record["radius"], float(record["norm"]))
    assert shortfall(ambiguity, record).value == approx(record["value"], rel=2e-6)


@each("kullback_leibler_shortfall")
def test_kullback_leibler(record):
    assert shortfall(dro.KullbackLeibler(record["samples"], record["radius"]), record).value == approx(
        record["value"], rel=2e-6
    )
