"""Ctrl-C stops a solver, which replies as at a time limit. Each signal is sent at a step, not at a time."""

import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyscipopt
import pytest
import scipy.optimize
import scs

from dro.solving import clock, signals
from dro.solving.backends import Request, run_clarabel, run_highs, run_scs
from dro.solving.bridge import run_through_cvxpy
from dro.solving.check import check
from dro.solving.linear import maximize_linear
from dro.solving.program import StandardForm
from dro.solving.repeated import RepeatedProgram
from dro.solving.scip import run_scip
from tests.solving.programs import market_split, packing_lp


def request():
    return Request(1e-7, 120, {})


@pytest.fixture(autouse=True)
def usual_handlers():
    """Ctrl-C raises, as it does at a terminal, and every test leaves the handlers and the threads as they were."""
    before = {signal.SIGINT: signal.getsignal(signal.SIGINT)}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threads = threading.active_count()
    yield
    left = [signal.signal(number, handler) for number, handler in before.items()]
    assert not any(hasattr(handler, "func") for handler in left)
    assert threading.active_count() == threads


@pytest.fixture
def send_at_step(monkeypatch):
    def arrange(step):
        steps, poll = itertools.count(1), signals.Watch.should_stop

        def should_stop(watch, *progress):
            if next(steps) == step:
                signal.raise_signal(signal.SIGINT)
            return poll(watch)

        monkeypatch.setattr(signals.Watch, "should_stop", should_stop)

    return arrange


def assert_incumbent_and_bound(form, reply):
    solution = check(form, reply, "any")
    assert solution.error < 1e-6
    assert 1 - 1e-6 <= solution.lower < solution.upper


def test_clarabel_stops_with_its_point(send_at_step):
    send_at_step(3)
    with clock.started(np.inf):
        reply = run_clarabel(StandardForm(packing_lp()), request())
        assert clock.was_interrupted() and clock.is_late()
    assert (reply.status, reply.report) == ("solved", "CallbackTerminated")


def test_highs_stops_in_a_linear_program(send_at_step):
    send_at_step(1)
    with clock.started(np.inf):
        assert "Interrupt" in run_highs(StandardForm(packing_lp()), request()).report
        assert clock.was_interrupted()


def test_highs_stops_with_its_incumbent_and_its_bound(send_at_step):
    send_at_step(20)
    form = StandardForm(market_split(5, 40))
    with clock.started(np.inf):
        reply = run_highs(form, request())
        assert clock.was_interrupted() and "Interrupt" in reply.report
    assert_incumbent_and_bound(form, reply)


@pytest.mark.parametrize("curved", [False, True])
def test_scip_stops_with_its_incumbent_and_its_bound(curved, monkeypatch):
    class CtrlC(pyscipopt.Eventhdlr):
        def eventinit(self):
            self.model.catchEvent(pyscipopt.SCIP_EVENTTYPE.NODEFOCUSED, self)

        def eventexec(self, event):
            if self.model.getNNodes() == 20:
                signal.raise_signal(signal.SIGINT)

    class Model(pyscipopt.Model):
        def optimize(self):
            self.includeEventhdlr(CtrlC(), "ctrl-c", "")
            super().optimize()

    monkeypatch.setattr(pyscipopt, "Model", Model)
    form = StandardForm(market_split(5, 40, curved))
    with clock.started(np.inf):
        reply = run_scip(form, request())
        assert clock.was_interrupted() and reply.report == "userinterrupt"
    assert_incumbent_and_bound(form, reply)


def test_the_ctrl_c_that_scs_catches_reaches_the_clock_and_the_programs_handler(monkeypatch):
    stopped, heard = (
        {"info": {"iter": 0, "status_val": scs.SIGINT, "status": "interrupted"}, "x": None, "y": None},
        [],
    )
    monkeypatch.setattr(scs.SCS, "solve", lambda *_, **__: stopped)
    signal.signal(signal.SIGINT, lambda number, frame: heard.append(number))
    with clock.started(np.inf):
        assert run_scs(StandardForm(packing_lp()), request()).status == "failed"
        assert clock.was_interrupted() and heard == [signal.SIGINT]


def test_a_ctrl_c_while_scs_factorises_is_not_lost(monkeypatch):
    install, reclaimed = signal.signal, threading.Event()

    def spy(number, handler):
        if handler is signal.getsignal(number):
            reclaimed.set()
        return install(number, handler)

    def factorise(*data, **settings):
        assert reclaimed.wait(60)
        signal.raise_signal(signal.SIGINT)
        return "a solver that must not be run"

    monkeypatch.setattr(signal, "signal", spy)
    monkeypatch.setattr(scs, "SCS", factorise)
    with clock.started(np.inf):
        assert run_scs(StandardForm(packing_lp(200)), request()).report == "interrupted"
        assert clock.was_interrupted()


def test_the_answer_of_a_solver_that_cannot_be_stopped_is_kept(monkeypatch):
    milp = scipy.optimize.milp

    def interrupted(*data, **options):
        signal.raise_signal(signal.SIGINT)
        return milp(*data, **options)

    monkeypatch.setattr(scipy.optimize, "milp", interrupted)
    with clock.started(np.inf):
        assert run_through_cvxpy("SCIPY", StandardForm(market_split(2, 5)), request()).status == "solved"
        assert clock.was_interrupted()


@pytest.mark.parametrize("run", [run_clarabel, run_highs])
class TestHandlers:
    def test_outside_a_solve_ctrl_c_is_raised(self, run, send_at_step):
        send_at_step(1)
        with pytest.raises(KeyboardInterrupt):
            run(StandardForm(packing_lp()), request())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def test_one_that_raises_nothing_runs_and_stops_nothing(self, run, send_at_step):
        heard = []
        signal.signal(signal.SIGINT, lambda number, frame: heard.append(number))
        send_at_step(1)
        with clock.started(np.inf):
            assert run(StandardForm(packing_lp()), request()).report in ("Solved", "Optimal")
            assert heard == [signal.SIGINT] and not clock.was_interrupted()

    def test_what_a_programs_own_handler_raises_is_not_lost(self, run, send_at_step):
        def terminate(number, frame):
            raise TimeoutError

        signal.signal(signal.SIGINT, terminate)
        send_at_step(1)
        with clock.started(np.inf), pytest.raises(TimeoutError):
            run(StandardForm(packing_lp()), request())


@pytest.mark.parametrize("run", [run_clarabel, run_highs, run_scs, run_scip])
def test_a_worker_thread_touches_no_handler(run, monkeypatch):
    touched = []
    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as pool:
        patch.setattr(signal, "signal", lambda *arguments: touched.append(arguments))
        assert pool.submit(run, StandardForm(packing_lp()), request()).result().status == "solved"
    assert touched == []


def solve_repeated(program):
    form = StandardForm(program)
    rows = np.zeros(len(form.constants), dtype=bool)
    return RepeatedProgram(form.cost[1:], -form.slopes, rows, form.spacing()[1]).solve(-form.constants)


@pytest.mark.parametrize("program", [packing_lp(), market_split(5, 40)])
def test_ctrl_c_stops_a_recourse_program(program, send_at_step):
    send_at_step(1)
    with clock.started(np.inf), pytest.raises(clock.OutOfTime):
        solve_repeated(program)
    send_at_step(1)
    with pytest.raises(KeyboardInterrupt):  # as in `decide`, after the solve
        solve_repeated(program)


def test_the_deadline_stops_a_recourse_program():
    with clock.started(0), pytest.raises(clock.OutOfTime):
        solve_repeated(market_split(5, 40))


def test_ctrl_c_stops_a_program_in_standard_form(send_at_step):
    matrix = np.random.default_rng(0).random((20, 60))
    send_at_step(1)
    with clock.started(np.inf):
        assert maximize_linear(np.arange(60.0), matrix, matrix.sum(axis=1)) is None
        assert clock.was_interrupted()
