"""What holds for every set and every method, on random data."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import dro
from tests.catalogue import BOUNDED, FINITE, MODELS, SCALAR, SETS, build, draw_member, draw_table
from tests.membership import excess

SEEDS = st.integers(0, 10**6)
METHODS = ("closed_form", "conic", "relaxation", "gip", "moments")


def examples(count):
    return settings(
        max_examples=count, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
    )


def draw_case(name, seed):
    """Data and the name of a model. Hypothesis starts from the seed 0, so the set's name is mixed in."""
    rng = np.random.default_rng([seed, *name.encode()])
    size = 1 if name in SCALAR else rng.integers(1, 3 if name in BOUNDED else 4)
    return draw_member(name, rng.integers(10**9), size), rng.choice(MODELS), rng


def solved(name, model, ambiguity, data, seed, method="auto", **layout):
    instance = build(model, ambiguity, data, seed, **layout)
    instance.problem.solve(method=method, max_iters=2 if name in BOUNDED else None)
    return instance


def slack(result):
    return 2e-6 * max(abs(result.value), 1)


def assert_proven(instance, ambiguity, data):
    """The data and the worst case are members, so they cost at most the value; the worst case reaches the bound."""
    result, (atoms, probabilities) = instance.problem.result, instance.worst_case()
    assert probabilities.min() >= 0 and probabilities.sum() == pytest.approx(1, abs=1e-9)
    for part in ambiguity.parts:
        assert excess(part, atoms, probabilities, data) < 1e-5, part
    rest, guarantee = (0, instance.limit) if instance.rest is None else (instance.rest.value, result.value)
    worst, observed = (
        instance.risk(atoms, probabilities),
        instance.risk(data, np.full(len(data), 1 / len(data))),
    )
    assert rest + max(worst, observed) <= guarantee + slack(result)
    assert instance.rest is None or rest + worst >= result.lower - slack(result)


def assert_overlap(first, second, unit=1.0):
    assert max(first.lower, second.lower / unit) <= min(first.upper, second.upper / unit) + slack(first)


def test_the_catalogue_has_every_set():
    public = {name: getattr(dro, name) for name in dro.__all__}
    sets = {
        name for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, dro.AmbiguitySet)
    }
    # A Gaussian takes none of the catalogue's piecewise losses, and no table is a member. Stagewise is made of sets.
    assert sets - {"AmbiguitySet", "InfiniteFamily", "Gaussian", "Stagewise"} == set(SETS)


@pytest.mark.parametrize("name", SETS)
def test_the_membership_check_can_fail(name):
    data = draw_member(name, 0, 1)
    part, even = SETS[name](data).parts[-1 if name in ("Mean", "ExpectationBound") else 0], 1 / len(data)
    assert excess(part, data, np.full(len(data), even), data) < 1e-7
    far = data.mean() + 9 * (data - data.mean()) + 20 * data.std() * (name in ("Symmetric", "Unimodal"))
    assert not excess(part, far, np.full(len(data), even), data) < 0.01


@pytest.mark.parametrize("name", SETS)
@examples(3)
@given(seed=SEEDS)
def test_the_worst_case_is_a_member_and_no_member_costs_more(name, seed):
    data, model, rng = draw_case(name, seed)
    ambiguity = SETS[name](data) & dro.Box(0) if rng.random() < 0.5 else SETS[name](data)
    instance = solved(name, model, ambiguity, data, seed)
    assert_proven(instance, ambiguity, data)
    assert name in BOUNDED or instance.problem.status == "optimal"


@pytest.mark.parametrize("name", SETS)
@examples(2)
@given(seed=SEEDS)
def test_information_never_raises_the_value(name, seed):
    data, model, rng = draw_case(name, seed)
    ambiguity, other = SETS[name](data), rng.choice(["Box", "Mean", "CovarianceBound", "DirectionalVariance"])
    narrow = solved(name, model, ambiguity & FINITE[other](data), data, seed)
    assert_proven(narrow, ambiguity & FINITE[other](data), data)
    result = narrow.problem.result
    for wide in (ambiguity, FINITE[other](data)):
        value = solved(name, model, wide, data, seed).problem.value
        assert (result.value if result.status == "optimal" else result.lower) <= value + slack(result)


@pytest.mark.parametrize("name", SETS)
@examples(2)
@given(seed=SEEDS)
def test_methods_agree_within_their_gaps(name, seed):
    data, model, _ = draw_case(name, seed)
    ambiguity, results = SETS[name](data), []
    for method in METHODS:
        try:
            instance = solved(name, model, ambiguity, data, seed, method)
        except dro.UnsupportedModelError:
            continue
        results.append(instance.problem.result)
        sees_it_all = method == "moments" if name == "Unimodal" else method == "gip" or name not in BOUNDED
        if instance.worst_case() or sees_it_all:
            assert_proven(instance, ambiguity, data)
    assert results
    for result in results[1:]:
        assert_overlap(results[0], result)


@pytest.mark.parametrize("method", METHODS)
@examples(4)
@given(seed=SEEDS)
def test_each_method_finds_scarfs_value(method, seed):
    data = draw_table(seed, 1)[:, 0]
    z, stock, price = dro.RandomVariable(dro.MeanCovariance.from_samples(data)), cp.Variable(), 1.5 + seed % 9
    problem = dro.Problem(cp.Minimize(stock + dro.sup_expectation(price * cp.pos(z - stock))))
    assert problem.solve(method=method) == pytest.approx(data.mean() + data.std() * np.sqrt(price - 1), 2e-6)
    assert problem.status == "optimal"


@pytest.mark.parametrize("name", SETS)
@examples(2)
@given(seed=SEEDS)
def test_units_and_order_do_not_matter(name, seed):
    data, model, rng = draw_case(name, seed)
    unit, order = rng.choice([1e-4, 1e6]), rng.permutation(data.shape[1])
    changed = unit * data[:, order]
    first = solved(name, model, SETS[name](data), data, seed).problem.result
    second = solved(name, model, SETS[name](changed), changed, seed, unit=unit, order=order).problem.result
    assert_overlap(first, second, unit)
    assert name in BOUNDED or first.status == second.status == "optimal"


@pytest.mark.parametrize("name", FINITE)
@examples(2)
@given(seed=SEEDS)
def test_the_exported_problem_has_the_same_value(name, seed):
    data, model, _ = draw_case(name, seed)
    problem = solved(name, model, SETS[name](data), data, seed).problem
    assert problem.to_cvxpy().solve(solver="CLARABEL") == pytest.approx(problem.value, rel=1e-5, abs=1e-5)
