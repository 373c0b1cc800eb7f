"""Sets, problems and results survive the trip to another process."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import dro
from tests.catalogue import SETS, build, draw_table

DATA = draw_table(0, 1)


@pytest.mark.parametrize("name", SETS)
def test_a_solved_problem_keeps_its_result_and_solves_again(name):
    instance = build("newsvendor", SETS[name](DATA), DATA, 0)
    value = instance.problem.solve(max_iters=2)
    problem, term = pickle.loads(pickle.dumps((instance.problem, instance.term)))
    assert problem.value == value
    assert term.value == instance.term.value
    assert problem.result.worst_cases[term] is problem.result.worst_case
    assert problem.solve(max_iters=2) == pytest.approx(value, rel=1e-9)


def test_a_deep_copy_has_its_own_variables():
    instance = build("newsvendor", SETS["CovarianceBound"](DATA), DATA, 0)
    twin = copy.deepcopy(instance.problem)
    assert twin.solve() == pytest.approx(instance.problem.solve())
    assert twin.objective.value == pytest.approx(twin.value)


MAKE = """
import pickle, sys, cvxpy as cp, numpy as np, dro
x, y, price = cp.Variable(2, nonneg=True), cp.Variable(), cp.Parameter(nonneg=True, value=5.0)
ball = dro.Support(lambda z: [cp.norm(z - 2) <= 3])
z = dro.RandomVariable(dro.CovarianceBound([2, 3], [[1, 0.3], [0.3, 2]]) & ball)
term = dro.sup_expectation(price * cp.sum(cp.pos(z - x)) + cp.abs(y - 1))
problem = dro.Problem(cp.Minimize(cp.sum(x) + term), [cp.norm(x) <= 4, z[0] <= x[0] + 2 * y, y <= 3])
sys.stdout.buffer.write(pickle.dumps((problem, x, term, problem.solve())))
"""
WORK = """
import pickle, sys, cvxpy as cp, dro
problem, x, term, value = pickle.loads(sys.stdin.buffer.read())
plain = problem.to_cvxpy().solve(solver="CLARABEL")
slack = [cp.Variable() for _ in range(40)]
wider = dro.Problem(problem.objective, [*problem.constraints, *(s >= 7 for s in slack)])
values = [value, plain, wider.to_cvxpy().solve(solver="CLARABEL"), wider.solve(), problem.solve()]
sys.stdout.buffer.write(pickle.dumps((values, problem.result, x.value)))
"""


def test_a_fresh_worker_gets_the_same_answer():
    """CVXPY numbers its objects from 1 in each process, so the worker's own would collide with those it is sent."""

    def run(code, data=None):
        return subprocess.run(
            [sys.executable, "-c", code], input=data, stdout=subprocess.PIPE, check=True
        ).stdout

    values, result, stock = pickle.loads(run(WORK, run(MAKE)))
    np.testing.assert_allclose(values, values[0], rtol=1e-6)
    shortage = result.worst_case.expectation(5 * cp.sum(cp.pos(result.worst_case.variable - stock)))
    assert result.status == "optimal"
    assert 0 < shortage <= result.value - stock.sum() + 1e-6


def test_errors_pickle():
    with pytest.raises(dro.EmptySetError) as caught:
        dro.Box(1, 0)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


FORKED = """
import os, signal
import cvxpy as cp, numpy as np, dro

def fewest(**options):
    weights, x = np.random.default_rng(0).integers(1, 100, (2, 12)), cp.Variable(12, boolean=True)
    z = dro.RandomVariable(dro.Box(0, 1))
    cost = cp.norm1(weights @ x - weights.sum(axis=1) // 2) + dro.sup_expectation(z * x[0])
    return dro.Problem(cp.Minimize(cost)).solve(solver="HIGHS", **options)

value = fewest(threads=2)
if not (child := os.fork()):
    signal.alarm(60)  # ends a wait that would never end
    os._exit(abs(fewest() - value) > 1e-6)
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_a_forked_worker_does_not_wait_for_its_parents_threads():
    subprocess.run([sys.executable, "-c", FORKED], check=True)
