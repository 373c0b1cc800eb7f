"""With no limit given, a solve leaves a gap that is not worth its cost. The processor's clock is scripted here."""

import time
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.compiling.outcome import Incumbent
from dro.methods.driver import Driver, Stop
from dro.methods.options import Options
from dro.methods.search import Search, Step
from dro.solving import clock
from dro.solving.backends import Request, run_clarabel, run_scs
from dro.solving.cones import NONNEG, soc
from dro.solving.program import Program, StandardForm

LEFT = Stop.BUDGET.value


@pytest.fixture
def processor(monkeypatch):
    """Each reading is ``tick`` later than the last."""
    state = SimpleNamespace(seconds=0.0, tick=0.0)

    def read():
        state.seconds += state.tick
        return state.seconds

    monkeypatch.setattr(time, "thread_time", read)
    return state


class Timed(Search):
    method, floor, exhausted = "timed", 1e-3, "The script ended."

    def __init__(self, processor, rounds, work=0.0):
        self.processor, self.rounds, self.work = processor, rounds, work

    def steps(self, best):
        for seconds, gap in self.rounds:
            self.processor.seconds += seconds
            clock.check()
            yield Step(Incumbent(1, [], [], []), 1 - gap, work=self.work)


def run(search, weighs_cost=True):
    driver = Driver(Options(weighs_cost=weighs_cost))
    return driver.run(search).notes, len(driver.history)


@pytest.mark.parametrize(("gap", "rounds"), [(1e-4, 11), (0.025, 36)])
def test_a_wider_gap_is_worth_more_time(processor, gap, rounds):
    search = Timed(processor, [(1.001, gap)] * 60)
    assert run(search)[0] == [LEFT] and processor.seconds == pytest.approx(rounds, abs=1)
    assert run(search, weighs_cost=False) == (["The script ended."], 60)


@pytest.mark.parametrize("seconds", [0.1, 3, 15])
def test_a_gap_that_is_closing_is_closed_on_a_machine_of_any_speed(processor, seconds):
    assert run(Timed(processor, [(seconds, 0.01 / 3.5**k) for k in range(12)])) == ([], 9)


def test_a_long_round_is_cut_short_only_once_there_are_two_bounds(processor):
    assert run(Timed(processor, [(1, 1e-3), (100, 0)])) == ([LEFT], 1)
    assert run(Timed(processor, [(100, np.inf), (100, 0)])) == ([], 2)


def test_work_that_does_not_halve_the_gap_is_given_up(processor):
    gaps = [0.1, 0.09, 0.04, 0.03, 0.03, 0]
    assert run(Timed(processor, [(0, gap) for gap in gaps], work=1e8)) == ([LEFT], 5)


@pytest.mark.parametrize(
    "options", [{}, {"tol": 1e-6}, {"time_limit": np.inf}, {"max_iters": 4}, {"method": "gip"}], ids=str
)
def test_any_choice_of_effort_is_respected(processor, options):
    z = dro.RandomVariable(dro.FourthMoment(np.zeros(3), 1, 2))
    loss = cp.max(cp.hstack([0, z[0] + z[1] - 2, z[2] - z[1] - 2.5]))

    def callback(step):
        processor.seconds += 1e4
        return step.iteration == 4

    result = dro.evaluate(dro.sup_expectation(loss), callback=callback, **options)
    assert (LEFT in result.message) == (not options) == (len(result.history) < 4)
    assert result.status == "conservative" and result.lower <= result.worst_case.expectation(loss) + 1e-6


def distance_program():
    program = Program()
    point = program.variable(20)
    program.objective = point[0]
    program.constrain(soc(20), point)
    program.constrain(NONNEG, point[1:] - np.arange(19))
    return StandardForm(program)


def test_the_allowance_stops_clarabel(processor):
    form, processor.tick = distance_program(), 1
    with clock.allowing(3):
        assert run_clarabel(form, Request(1e-7, np.inf, {})).report == "CallbackTerminated"


def test_scs_is_stopped_by_the_processors_time_and_not_by_the_walls(processor):
    form, endless = distance_program(), Request(0, np.inf, {"max_iters": 10**9})
    processor.tick = 1e-3
    with clock.allowing(0.01):
        assert "time_limit" in run_scs(form, endless).report
    assert processor.seconds > 0.01
