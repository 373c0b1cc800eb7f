"""Options spelt as CVXPY documents them, and what the result says of the solver."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import dro

SCARF = 100 + 30 * 3**0.5


def newsvendor(**options):
    x, z = cp.Variable(), dro.RandomVariable(dro.MeanCovariance(100, 900))
    problem = dro.Problem(cp.Minimize(x + 4 * dro.sup_expectation(cp.pos(z - x))))
    problem.solve(**options)
    return problem.result


def knapsack(**options):
    """The result, and the optimum by enumeration: the sample average plus the radius."""
    rng, x = np.random.default_rng(1), cp.Variable(10, boolean=True)
    days, weight = rng.normal(10, 3, (8, 10)), rng.integers(3, 9, 10)
    picks = [pick for pick in np.array(list(product((0, 1), repeat=10))) if 0 < weight @ pick <= 30]
    value = min(np.maximum(70 - days @ pick, 0).mean() + 0.3 + 0.01 * weight @ pick for pick in picks)
    z = dro.RandomVariable(dro.Wasserstein(days, 0.3, norm=1))
    cost = dro.sup_expectation(cp.pos(70 - z @ x)) + 0.01 * weight @ x
    problem = dro.Problem(cp.Minimize(cost), [weight @ x <= 30])
    problem.solve(**options)
    return problem.result, value


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "SCS", "eps": 1e-8},
        {"solver": "SCS", "use_indirect": True, "use_quad_obj": False},
        {"solver": "CLARABEL", "accept_unknown": True, "max_iter": 100},
        {"solver": "CVXOPT", "canon_backend": "SCIPY", "warm_start": False, "gp": False},
        {"ignore_dpp": True},
        {"eps": 1e-8, "max_iter": 100, "highs_options": {"presolve": "off"}},
    ],
)
def test_documented_options_work(options):
    result = newsvendor(method="conic", **options)
    assert (result.status, result.value) == ("optimal", approx(SCARF))
    assert result.solver == options.get("solver", "CLARABEL")


@pytest.mark.parametrize("solver", [None, "HIGHS"])
def test_highs_options_reach_highs(solver, tmp_path):
    log = tmp_path / "highs.log"
    options = {"log_file": str(log), "output_flag": True, "log_to_console": False}
    result, value = knapsack(solver=solver, highs_options=options)
    assert (result.status, result.value) == ("optimal", approx(value))
    assert "integer" in log.read_text()


def test_solver_verbose_prints_the_solvers_log(capfd):
    newsvendor(solver="SCS", solver_verbose=True)
    assert "Splitting Conic Solver" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"solver": "SCS", "eps": "tight"}, "eps"),
        ({"solver": "SCS", "eps": -1.0}, "eps"),
        ({"solver": "CLARABEL", "direct_solve_method": "guess"}, "direct_solve_method"),
        ({"max_iter": -3}, "max_iter"),
        ({"solver": "HIGHS", "highs_options": {"presolve": "maybe"}}, "presolve"),
        ({"highs_options": 3}, "highs_options"),
        pytest.param(
            {"solver": "CVXOPT", "abstol": "small"},
            "abstol",
            marks=pytest.mark.skipif(cp.__version__.startswith("1.9."), reason="it hides CVXOPT's errors"),
        ),
        ({"ignore_dpp": "yes"}, "ignore_dpp"),
        ({"canon_backend": "FORTRAN"}, "canon_backend"),
    ],
)
def test_a_bad_value_is_an_input_error_even_if_no_solver_is_needed(options, name):
    with pytest.raises(dro.InputError, match=name):
        newsvendor(**options)


def test_another_kind_of_problem_is_refused():
    with pytest.raises(dro.UnsupportedModelError, match="gp=True"):
        newsvendor(gp=True)


def test_a_replaced_solver_is_named():
    assert "CLARABEL was used in place of SCS" in newsvendor(solver="SCS", time_limit_secs=1e-9).message
    assert "HIGHS was used in place of CLARABEL" in knapsack(solver="CLARABEL")[0].message
    assert "in place of" not in newsvendor(solver="SCS").message


def test_highs_gives_no_bound_without_a_search():
    rng, x = np.random.default_rng(5), cp.Variable(6, boolean=True)
    worth, weight = rng.integers(3, 20, 6), rng.integers(3, 20, 6)
    best = max(worth @ pick for pick in product((0, 1), repeat=6) if weight @ pick <= 30)
    problem = dro.Problem(cp.Maximize(worth @ x), [weight @ x <= 30])
    problem.solve(solver="HIGHS", solve_relaxation=True)
    assert problem.result.lower - 1e-6 <= best <= problem.result.upper + 1e-6


@pytest.mark.parametrize("solver", ["GUROBI", "CPLEX"])
def test_a_commercial_solver_proves_its_optimum(solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    result, value = knapsack(solver=solver)
    assert (result.status, result.solver, result.value) == ("optimal", solver, approx(value))
    bad = {"MIPGap": "none"} if solver == "GUROBI" else {"cplex_params": {"mip.speed": 1}}
    with pytest.raises(dro.InputError, match=solver):
        knapsack(solver=solver, **bad)
