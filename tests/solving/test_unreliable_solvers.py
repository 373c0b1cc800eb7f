"""Solvers that cannot serve, stall, are given bad options, or lie."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.solving import solve as solving
from dro.solving.backends import Reply
from tests.catalogue import cvar
from tests.small_models import COV, MEAN, RETURNS, assert_optimal, newsvendor, portfolio


@pytest.mark.parametrize("radius", [1e-12, 1e-6, 1e-3, 1.0, 50.0])
def test_exponential_cones_do_not_stall(radius):
    result, x = portfolio(dro.KullbackLeibler(RETURNS, radius))
    assert_optimal(result, cvar(-result.worst_case.atoms @ x, result.worst_case.probabilities, 0.05))


@pytest.mark.parametrize(
    ("solver", "words"),
    [("HIGHS", "cannot solve .* SDP"), ("OSQP", "cannot solve .* SDP"), ("none", "not installed")],
)
def test_a_solver_that_cannot_serve(solver, words):
    with pytest.raises(dro.SolverError, match=words):
        newsvendor(dro.CovarianceBound(MEAN, COV), solver=solver)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "HIGHS", "SCIPY"])
def test_an_unknown_solver_option_is_named(solver):
    with pytest.raises(dro.InputError, match="speed"):
        newsvendor(dro.Mean(MEAN) & dro.Box(0, 200), solver=solver, speed=[11])


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "SCS", "eps_abs": 1, "eps_rel": 1},
        {"solver": "SCS", "eps_infeas": 10.0},
        {"solver": "CLARABEL", "max_iter": 1},
        {"solver": "CLARABEL", "tol_infeas_rel": 100.0, "tol_ktratio": 1e9},
        {"solver": "HIGHS", "simplex_iteration_limit": 1, "presolve": "off"},
        {"solver": "OSQP", "max_iter": 1},
    ],
)
def test_options_that_cripple_a_solver_lead_to_a_fallback(options):
    result = newsvendor(dro.Mean(MEAN) & dro.Box(0, 200), **options)
    assert_optimal(result, 600)
    assert "fell back" in result.message


LIES = {
    "violated": lambda reply: replace(reply, primal=0.9 * reply.primal),
    "not finite": lambda reply: replace(reply, primal=np.nan * reply.primal),
    "wrong multipliers": lambda reply: replace(reply, duals=-reply.duals),
    "infeasible": lambda reply: Reply("infeasible", "sure"),
    "unbounded": lambda reply: Reply("unbounded", "sure"),
    "false ray": lambda reply: replace(reply, status="infeasible"),
    "false direction": lambda reply: replace(reply, status="unbounded"),
}


@pytest.mark.parametrize("lie", LIES.values(), ids=LIES)
def test_a_solver_that_lies(lie, monkeypatch):
    def corrupt(name):
        honest = solving.BACKENDS[name]
        monkeypatch.setitem(solving.BACKENDS, name, lambda form, request: lie(honest(form, request)))

    z, stock = dro.RandomVariable(dro.CovarianceBound(MEAN, COV)), cp.Variable(3)
    problem = dro.Problem(cp.Minimize(cp.sum(stock) + dro.sup_expectation(5 * cp.sum(cp.pos(z - stock)))))
    corrupt("CLARABEL")
    problem.solve()
    assert_optimal(problem.result, MEAN.sum() + 2 * np.sqrt(np.diag(COV)).sum())
    assert "fell back to SCS" in problem.result.message
    corrupt("SCS")
    with pytest.raises(dro.SolverError, match="trusted"):
        problem.solve()
    assert stock.value is None and problem.status is None and problem.value is None
