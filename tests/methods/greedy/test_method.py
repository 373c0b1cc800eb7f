"""The greedy loop, against the semidefinite program that its covariance cuts approximate."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import dro
from benchmarks.instances import RandomInstance
from dro.solving import solve as solving

SMALL = RandomInstance.draw((4, 3, 4), 1)
MEAN, COV = np.array([100.0, 80, 120]), np.array([[900.0, 600, -100], [600, 900, 50], [-100, 50, 2500]])


@pytest.fixture(scope="module")
def exact():
    return SMALL.problem().solve(method="conic")


def solved(problem, **options):
    problem.solve(**options)
    return problem.result


def test_twenty_rounds_reach_the_sdp_with_a_member_and_no_sdp(monkeypatch):
    instance = RandomInstance.draw((6, 8, 10), 0)
    value, cones, solve = instance.problem().solve(), set(), solving.solve
    monkeypatch.setattr(solving, "solve", lambda p, *rest: cones.add(p.cone_name) or solve(p, *rest))
    result = solved(instance.problem(), method="gip", max_iters=20)
    assert result.cone == "SOCP" and "SDP" not in cones and "max_iters" in result.message
    assert 0.98 * value <= result.lower <= value <= result.value <= 1.005 * value
    uppers, lowers = np.array([(r.upper, r.lower) for r in result.history]).T
    assert len(uppers) == 20 and (np.diff(uppers) <= 0).all() and (np.diff(lowers) >= 0).all()
    white, p = result.worst_case.atoms / instance.std, result.worst_case.probabilities
    assert np.linalg.eigvalsh(white.T * p @ white)[-1] <= 1 + 1e-6 and np.abs(p @ white).max() < 1e-6
    assert np.abs(result.worst_case.atoms).max() <= 50


@pytest.mark.parametrize("start", ["marginal", "random", "partial", "eigenvectors", [[1, 1, 0, 0]]])
def test_every_start_converges(start, exact):
    result = solved(SMALL.problem(), start=start, tol=1e-2)
    assert result.status == "optimal" and "tol" in result.message
    assert result.lower - 1e-4 <= exact <= result.upper + 1e-4


def test_the_first_round_is_the_finite_set_of_the_start(exact):
    directions = np.vstack([np.eye(4), 1 - np.eye(4)])
    finite = SMALL.problem(dro.DirectionalVariance(np.zeros(4), np.diag(SMALL.std**2), directions)).solve()
    for start in ("partial", directions):
        assert SMALL.problem().solve(start=start, max_iters=1) == pytest.approx(finite, rel=1e-6)
    assert SMALL.problem().solve(start="eigenvectors", max_iters=1) == pytest.approx(exact, rel=1e-5)


def test_directions_that_leave_the_loss_unbounded_are_completed():
    result = solved(SMALL.problem(box=False), start=[[1, 0, 0, 0]], tol=1e-2)
    assert result.value == pytest.approx(SMALL.problem(box=False).solve(), rel=1e-2)


def test_the_single_rule_adds_one_cut_a_round_and_gains_less():
    single = solved(SMALL.problem(), cuts="single", max_iters=4)
    assert [r.constraints for r in single.history] == [4, 5, 6, 7]
    assert SMALL.problem().solve(method="gip", max_iters=4) < single.value


def test_a_seed_fixes_the_result():
    values = [SMALL.problem().solve(start="random", max_iters=2, seed=seed) for seed in (1, 1, 2)]
    assert values[0] == values[1] != values[2]


def test_the_callback_sees_each_round_and_can_stop(capsys):
    seen = []
    result = solved(
        SMALL.problem(), method="gip", verbose=True, callback=lambda r: seen.append(r) or len(seen) == 2
    )
    assert tuple(seen) == result.history and "callback" in result.message and "gap" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (dro.SolverError("It broke."), "solver failure"),
        (KeyboardInterrupt(), "interrupted"),
        (solving.OutOfTime(), "time_limit"),
    ],
)
def test_a_failure_in_the_third_round_keeps_the_second(error, words, monkeypatch):
    second, seen, solve = SMALL.problem().solve(method="gip", max_iters=2), [], solving.solve

    def failing(*arguments):
        if len(seen) == 2:
            raise error
        return solve(*arguments)

    monkeypatch.setattr(solving, "solve", failing)
    problem = SMALL.problem()
    result = solved(problem, method="gip", callback=seen.append)
    assert result.value == second and result.status == "conservative" and words in result.message
    assert problem.objective.variables()[0].value.sum() == pytest.approx(1)


def limited(limit, **options):
    z, stock = dro.RandomVariable(dro.CovarianceBound(MEAN, COV)), cp.Variable()
    shortfall = dro.sup_expectation(cp.pos(z[0] - z[1] - stock))
    return solved(dro.Problem(cp.Minimize(stock), [shortfall <= limit, stock <= 60]), **options)


def test_a_constraint_that_the_first_superset_cannot_meet():
    # Scarf's bound with variance 600 is 5 at a stock of 20 + 25. The marginals alone allow variance 3600.
    result = limited(5, method="gip")
    assert result.history[0].upper == np.inf
    assert result.value == pytest.approx(45, rel=1e-5) and result.status == "optimal"
    early = limited(5, method="gip", max_iters=1)
    assert early.status == "conservative" and early.value == np.inf
    assert limited(2, method="gip").status == "infeasible"


def test_several_terms_and_families_in_one_model():
    def problem(first, second):
        y, z, x = dro.RandomVariable(first), dro.RandomVariable(second), cp.Variable(2)
        gain = dro.inf_expectation(cp.minimum(y, x[0])) - 0.2 * x[0] - x[1]
        return dro.Problem(cp.Maximize(gain), [dro.sup_cvar(cp.sum(z) - x[1], 0.1) <= 0])

    both = problem(dro.MeanAbsoluteDeviation(100, 20) & dro.Box(0, 200), dro.CovarianceBound(MEAN, COV))
    finite = dro.Mean(100) & dro.ExpectationBound(lambda y: cp.abs(y - 100), 20) & dro.Box(0, 200)
    result = solved(both, method="gip")
    assert result.value == pytest.approx(problem(finite, dro.CovarianceBound(MEAN, COV)).solve(), rel=1e-5)
    assert len(result.worst_cases) == 2 and None not in result.worst_cases.values()


def test_the_exported_problem_has_the_cuts_in_use():
    problem = SMALL.problem()
    value = problem.solve(method="gip", max_iters=3)
    assert pickle.loads(pickle.dumps(problem)).to_cvxpy().solve(cp.CLARABEL) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize(
    "options", [{"start": "best"}, {"start": np.ones((2, 3))}, {"cuts": 1}, {"start": [[np.nan] * 4]}]
)
def test_bad_options_are_named(options):
    with pytest.raises(dro.InputError, match=next(iter(options))):
        SMALL.problem().solve(**options)


def test_a_quadratic_loss_is_refused():
    z = dro.RandomVariable(dro.CovarianceBound(MEAN, COV))
    with pytest.raises(dro.UnsupportedModelError, match="quadratic"):
        dro.evaluate(dro.sup_expectation(cp.maximum(cp.sum_squares(z), z[0])), method="gip")


def test_integers_on_scip_match_enumeration():
    pytest.importorskip("pyscipopt")
    instance = RandomInstance.draw((3, 2, 3), 0)
    best = min(dro.evaluate(instance.cost(cp.Constant([n, 2.0 - n]))).value for n in range(3))
    result = solved(instance.integer_problem(), method="gip", tol=1e-3)
    assert result.solver == "SCIP" and result.status == "optimal"
    assert result.lower - 1e-4 <= best <= result.upper + 1e-4


def test_integers_say_what_they_need(monkeypatch):
    monkeypatch.setattr(solving, "installed", lambda solver: solver != "SCIP")
    with pytest.raises(dro.SolverError, match="mip"):
        SMALL.integer_problem().solve(method="gip")
    z, order = dro.RandomVariable(dro.SubGaussian(10, 2)), cp.Variable(integer=True)
    with pytest.raises(dro.UnsupportedModelError, match="Leave `method` out"):
        dro.Problem(cp.Minimize(order + 5 * dro.sup_expectation(cp.pos(z - order)))).solve(method="gip")
