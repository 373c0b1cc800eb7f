"""The time limit reaches each solver, beside the user's own options."""

import copy
import warnings

import clarabel
import cvxopt.glpk
import highspy
import numpy as np
import osqp
import pyscipopt
import pytest
import scipy.optimize
import scs
from pytest import approx

import dro
from dro.solving.backends import Request
from dro.solving.bridge import run_through_cvxpy
from dro.solving.program import StandardForm
from dro.solving.solve import BACKENDS
from dro.solving.time_limits import TIME_OPTIONS, limited
from tests.small_models import newsvendor
from tests.solving.programs import market_split, simplex_lp

LIMIT = 1000.0


def run(solver, program, options, seconds=LIMIT):
    form, request = StandardForm(program), Request(1e-7, seconds, options)
    return BACKENDS[solver](form, request) if solver in BACKENDS else run_through_cvxpy(solver, form, request)


@pytest.fixture
def given(monkeypatch):
    """The limit, in seconds, that each solver's own library held when it was called."""
    limits = []

    def spy(owner, name, read):
        real = getattr(owner, name)

        def call(*arguments, **keywords):
            limits.append(read(*arguments, **keywords))
            return real(*arguments, **keywords)

        monkeypatch.setattr(owner, name, call)

    monkeypatch.setattr(pyscipopt, "Model", type("Model", (pyscipopt.Model,), {}))
    spy(pyscipopt.Model, "optimize", lambda model: model.getParam("limits/time"))
    spy(clarabel, "DefaultSolver", lambda *data: data[-1].time_limit)
    spy(scs, "SCS", lambda *data, **settings: settings["time_limit_secs"])
    spy(highspy.Highs, "run", lambda solver: solver.getOptions().time_limit)
    spy(osqp.OSQP, "setup", lambda *data, **settings: settings["time_limit"])
    spy(scipy.optimize, "milp", lambda *data, options, **rest: options["time_limit"])
    spy(scipy.optimize, "linprog", lambda *data, options, **rest: options["time_limit"])
    spy(cvxopt.glpk, "ilp", lambda *data: cvxopt.glpk.options["tm_lim"] / 1000)
    spy(cvxopt.glpk, "lp", lambda *data, options: options["tm_lim"] / 1000)
    return limits


# Each solver, whether the program has integers, and the user's way to give it a limit of their own.
SOLVERS = [
    ("CLARABEL", False, lambda seconds: {"time_limit": seconds}),
    ("SCS", False, lambda seconds: {"time_limit_secs": seconds}),
    ("HIGHS", True, lambda seconds: {"time_limit": seconds}),
    ("SCIP", True, lambda seconds: {"scip_params": {"limits/time": seconds, "lp/threads": 1}}),
    ("SCIP", True, lambda seconds: {"limits/time": seconds}),
    ("OSQP", False, lambda seconds: {"time_limit": seconds}),
    ("SCIPY", False, lambda seconds: {"scipy_options": {"time_limit": seconds, "method": "highs-ds"}}),
    ("SCIPY", True, lambda seconds: {"scipy_options": {"time_limit": seconds}}),
    ("GLPK", False, lambda seconds: {"glpk": {"tm_lim": int(1000 * seconds)}}),
    ("GLPK_MI", True, lambda seconds: {"tm_lim": int(1000 * seconds)}),
]


@pytest.mark.parametrize("own", [None, LIMIT / 4, LIMIT * 4])
@pytest.mark.parametrize(("solver", "integer", "own_limit"), SOLVERS)
def test_the_solver_is_given_the_shorter_limit(solver, integer, own_limit, own, given):
    options = own_limit(own) if own else {}
    untouched = copy.deepcopy(options)
    assert run(solver, market_split(2, 5) if integer else simplex_lp(), options).status == "solved"
    [seconds] = given
    assert seconds == own if own == LIMIT / 4 else LIMIT / 2 < seconds <= LIMIT
    assert options == untouched


def test_a_solve_passes_its_limit_beside_other_parameters(given):
    result = newsvendor(
        dro.Mean(1) & dro.Box(0, 2), solver="SCIP", scip_params={"lp/threads": 1}, time_limit=LIMIT
    )
    assert result.value == approx(2)
    assert given and max(given) <= LIMIT


@pytest.mark.parametrize("solver", TIME_OPTIONS)
def test_no_limit_adds_no_option_and_no_time_is_not_read_as_no_limit(solver):
    assert limited(solver, {"other": 1}, np.inf) == {"other": 1}
    [value] = limited(solver, {}, -5.0).values()
    [value] = value.values() if isinstance(value, dict) else [value]
    assert 0 < value <= 1


def test_a_limit_under_another_spelling_or_meaning_none_is_shortened():
    assert limited("GUROBI", {"time_limit": 50, "Threads": 1}, 5) == {"time_limit": 5, "Threads": 1}
    assert limited("SCS", {"time_limit_secs": 0}, 5) == {"time_limit_secs": 5}


@pytest.mark.parametrize("options", [{"scipy_options": 3}, {"scip_params": 3}])
def test_a_table_of_options_must_be_a_dictionary(options):
    with pytest.raises(dro.InputError, match="must be a dictionary"):
        run("SCIPY" if "scipy_options" in options else "SCIP", simplex_lp(), options)


def test_a_misplaced_option_is_refused_beside_the_limit_too():
    with pytest.raises(dro.InputError, match="maxiter.* in scipy_options"):
        run("SCIPY", simplex_lp(), {"maxiter": 5})


def test_scip_is_not_called_when_building_its_model_took_the_time(given):
    assert (run("SCIP", market_split(2, 5), {}, seconds=0).status, given) == ("failed", [])


def test_a_solver_that_cannot_be_limited_is_named_once_at_the_users_line():
    ambiguity = dro.Mean(1) & dro.Box(0, 2)
    with pytest.warns(UserWarning, match="CVXOPT cannot be given a time limit") as caught:
        newsvendor(ambiguity, solver="CVXOPT", time_limit=LIMIT)
    assert [warning.filename for warning in caught] == [newsvendor.__code__.co_filename]
    with warnings.catch_warnings(action="error"):
        newsvendor(ambiguity, solver="CVXOPT")
        newsvendor(ambiguity, solver="SCIPY", time_limit=LIMIT)
