"""Programs with integers, solved so that the answer has multipliers too."""

from __future__ import annotations

import copy
import heapq
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np

from dro._typing import Array
from dro.errors import SolverError
from dro.solving import clock
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, ZERO, Rows
from dro.solving.program import Program, Solution
from dro.solving.solve import Settings, solve

# A relaxed integer this near to a whole number is tried as that number.
NEARLY_WHOLE = 1e-6
# A search over unbounded integers need not end. After this many nodes it keeps its best point and its bound.
MAX_NODES = 5000
# The integers take this share of the time that is left, and the program with them fixed takes the rest.
SEARCH_SHARE = 0.9


def solve_mixed(program: Program, settings: Settings) -> Solution:
    """The solution with the integers fixed at the best values found, and the whole program's lower bound.

    A linear program goes to an integer solver, and any other is searched by branch and bound.
    """
    if not program.steps:
        return solve(program, settings)
    if program.cone_name != "LP":
        return _branch_and_bound(program, settings)
    with clock.until(clock.after(SEARCH_SHARE)):
        found = solve(program, settings)
    if found.status != "solved":
        return found
    fixed = _fixed(program, found.point, settings.automatic())
    if fixed.status != "solved":
        raise SolverError(
            f"{found.solver}'s integers satisfy the constraints only while they are not rounded."
        )
    return replace(fixed, lower=min(found.lower, fixed.lower), solver=found.solver)


def _integers(program: Program) -> Affine:
    return Affine.columns(list(program.steps)) * (1 / np.array(list(program.steps.values())))


def _relaxed(program: Program, extra: Sequence[Rows], settings: Settings) -> Solution:
    relaxed = copy.copy(program)
    relaxed.steps, relaxed.rows = {}, [*program.rows, *extra]
    return solve(relaxed, settings)


def _fixed(program: Program, point: Array, settings: Settings) -> Solution:
    integers = _integers(program)
    return _relaxed(program, [Rows(ZERO, integers - np.round(integers.value(point)))], settings)


def _branch_and_bound(program: Program, settings: Settings) -> Solution:
    """Best bound first. Rounding a node's solution supplies the incumbents."""
    integers, numbers, tried = _integers(program), count(1), set()
    nodes: list[tuple[float, int, list[Rows]]] = [(-np.inf, 0, [])]
    best, closed = Solution("infeasible", "", program.cone_name), np.inf
    with suppress(clock.OutOfTime):
        while nodes and nodes[0][1] < MAX_NODES:
            bound, _, branches = nodes[0]
            if bound + settings.accuracy * max(1, abs(bound) if branches else 0) >= best.upper:
                break
            relaxed = _relaxed(program, branches, settings)
            if relaxed.status == "unbounded":
                raise SolverError(
                    "The objective is unbounded once the integers are relaxed. Bound the decisions."
                )
            children = []
            if relaxed.status == "solved":
                values = integers.value(relaxed.point)
                if (rounded := tuple(np.round(values))) not in tried:
                    tried.add(rounded)
                    with suppress(SolverError):
                        best = min(best, _fixed(program, relaxed.point, settings), key=lambda s: s.upper)
                index = int(np.argmax(distances := np.abs(values - np.round(values))))
                below = np.floor(values[index])
                if distances[index] > NEARLY_WHOLE:
                    children = [below - integers[index], integers[index] - below - 1]
                else:
                    closed = min(closed, relaxed.lower)
            heapq.heappop(nodes)
            for child in children:
                heapq.heappush(nodes, (relaxed.lower, next(numbers), [*branches, Rows(NONNEG, child)]))
    lower = min([closed, best.lower if best.status == "solved" else np.inf, *(node[0] for node in nodes)])
    if best.status != "solved" and lower < np.inf:
        clock.check()
        raise SolverError(
            "The search found no integers that satisfy the constraints, and could not rule them out."
        )
    return replace(best, lower=lower)
