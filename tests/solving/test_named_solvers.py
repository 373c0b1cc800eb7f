"""SCIP, and the solvers that are reached through CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro
from dro.solving.affine import Affine
from dro.solving.backends import Request
from dro.solving.bridge import run_through_cvxpy
from dro.solving.cones import NONNEG, ZERO
from dro.solving.program import Program, StandardForm
from dro.solving.solve import Settings, solve
from tests.small_models import COV, MEAN, RETURNS, SALES, assert_optimal, newsvendor, portfolio
from tests.solving.programs import market_split, market_split_by_enumeration, packing_lp, simplex_lp


@pytest.mark.parametrize(
    ("solver", "curved"), [("SCIP", False), ("SCIP", True), ("SCIPY", False), ("GLPK_MI", False)]
)
def test_an_integer_optimum_is_proven(solver, curved):
    solution = solve(market_split(3, 10, curved), Settings(solver))
    assert solution.solver == solver
    assert [solution.lower, solution.upper] == approx(
        [market_split_by_enumeration(3, 10, curved)] * 2, rel=1e-5
    )


@pytest.mark.parametrize(
    "settings",
    [
        Settings("SCIP", {"scip_params": {"limits/nodes": 1}}),
        Settings("SCIP", {"limits/nodes": 3}),
        Settings("SCIPY", {"scipy_options": {"mip_rel_gap": 1.0}}),
    ],
)
def test_a_search_that_is_cut_short_gives_its_incumbent_and_its_true_bound(settings):
    solution = solve(market_split(3, 16), settings)
    assert solution.solver == settings.solver
    assert 1 - 1e-6 <= solution.lower < market_split_by_enumeration(3, 16) <= solution.upper + 1e-6


@pytest.mark.parametrize("solver", ["SCIP", "GLPK", "CVXOPT"])
def test_multipliers_prove_a_linear_programs_optimum(solver):
    solution = solve(packing_lp(), Settings(solver))
    assert solution.solver == solver
    assert [solution.lower, solution.upper] == approx([solve(packing_lp(), Settings()).upper] * 2, rel=1e-5)


@pytest.mark.parametrize("options", [{"speed": 1}, {"scip_params": {"speed": 1}}, {"limits/nodes": "speed"}])
def test_a_parameter_that_scip_refuses_is_named(options):
    with pytest.raises(dro.InputError, match="SCIP does not take .*speed"):
        solve(market_split(2, 5), Settings("SCIP", options))


def test_scip_refuses_a_semidefinite_program():
    with pytest.raises(dro.SolverError, match="SCIP cannot solve .* SDP"):
        newsvendor(dro.CovarianceBound(MEAN, COV), solver="SCIP")


def test_cvxopt_takes_empty_and_dependent_columns_and_redundant_equalities():
    program = simplex_lp()
    x = Affine.columns(np.array([1, 2]))
    program.variable(2)
    twins = program.variable(2).sum()
    program.constrain(ZERO, Affine.stack([2 * x.sum() - 2, twins - x[:1], twins + x[1:] - 1, 0 * twins]))
    program.constrain(NONNEG, twins)
    program.objective = program.objective + twins
    solution = solve(program, Settings("CVXOPT"))
    assert (solution.solver, solution.lower, solution.upper) == (
        "CVXOPT",
        approx(3, abs=1e-5),
        approx(3, abs=1e-5),
    )


def test_what_is_dropped_for_cvxopt_cannot_hide_that_there_is_no_optimum():
    unbounded, infeasible = simplex_lp(), simplex_lp()
    unbounded.objective = unbounded.objective + unbounded.variable()
    infeasible.constrain(ZERO, Affine.columns(np.array([1, 2])).sum() - 2)
    assert solve(unbounded, Settings("CVXOPT")).status == "unbounded"
    assert solve(infeasible, Settings("CVXOPT")).status == "infeasible"


def test_cvxopt_takes_a_program_with_no_rows_of_its_own():
    program = Program()
    program.variable()
    assert solve(program, Settings("CVXOPT")).upper == approx(0, abs=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        lambda **options: newsvendor(dro.Mean(MEAN) & dro.Box(0, 200), **options),
        lambda **options: newsvendor(dro.CovarianceBound(MEAN, COV), **options),
        lambda **options: newsvendor(dro.MeanCovariance(MEAN, COV) & dro.Box(0), **options),
        lambda **options: newsvendor(dro.Wasserstein(SALES, 0.1) & dro.Box(0), **options),
        lambda **options: portfolio(dro.Wasserstein(RETURNS, 0.01), **options)[0],
        lambda **options: portfolio(dro.DelageYe.from_samples(RETURNS), **options)[0],
    ],
)
def test_cvxopt_solves_models_without_a_fallback(model):
    result = model(solver="CVXOPT", method="conic")
    assert result.solver == "CVXOPT" and "fell back" not in result.message
    assert_optimal(result, model().value)


def test_an_inaccurate_answer_neither_warns_nor_touches_the_filters(monkeypatch):
    form = StandardForm(packing_lp())
    cp.installed_solvers()  # importing a solver may add filters of its own
    with warnings.catch_warnings(action="error", category=UserWarning), monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        reply = run_through_cvxpy("OSQP", form, Request(1e-7, np.inf, {"max_iter": 1}))
    assert reply.report == "user_limit"
