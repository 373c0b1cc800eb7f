"""Among a tree's policies that keep the guarantee, the one that is cheapest under the nominal distribution.

The worst case leaves a policy free on every path that it does not weigh (Iancu and Trichakis, "Pareto Efficiency in
Robust Optimization").
"""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dro._typing import Array
from dro.compiling.scaled import Scaled
from dro.errors import SolverError
from dro.facts.cells.masses import matches
from dro.methods.integer.programs import solve_mixed, with_integers_at
from dro.methods.options import Options
from dro.methods.recourse.master import Master, Part
from dro.solving import clock
from dro.solving.affine import Affine
from dro.solving.backends import Reply
from dro.solving.check import check
from dro.solving.cones import NONNEG, Rows
from dro.solving.program import Program, Solution
from dro.solving.solve import SLACK, solve
from dro.tolerances import BINDING_WEIGHT, DEFAULT_TOL

# The cap on the objective is this share of the default gap above the guarantee, which leaves the program an interior.
# With the solver's error, the guarantee may rise by the second share of the gap that is allowed.
CAP_SHARE, RISE_SHARE = 0.01, 0.5
# Under such a cap, curved cones leave too thin a set for a solver. The nominal cost is then added to the objective
# with this weight, which raises a smooth guarantee by about its square.
NOMINAL_WEIGHT = 1e-4
# The second program takes at most this share of the time that is left.
TIME_SHARE = 0.8
MAY_WASTE = (
    "On paths that the worst case does not weigh, a cheaper policy may exist: the search for one failed."
)


def pareto_optimal(first: Scaled, master: Master, solution: Solution, options: Options) -> Solution:
    """A solution with the same multipliers and the least nominal cost. A model with no tree is left as it is."""
    trees = [part for part in master.parts if part.plan.is_finite and not part.plan.free.all()]
    places = [(part, place) for part in trees for place in part.bounds]
    # The objective's terms are the costs. With none, those in the constraints are.
    places = [pair for pair in places if pair[1] < first.decisions.model.leading] or places
    if all(_weighs_every_path(first, master, solution, *pair) for pair in places):
        return solution
    cost = first.objective.padded(master.program.width).toarray()[0]
    for part, place in places:
        column = first.terms[place].column
        weight, cost[column] = cost[column] or max(master.weight(solution, place), BINDING_WEIGHT), 0
        cost += weight * _nominal_mean(first, part, place, len(cost))
    with suppress(SolverError), clock.until(clock.after(TIME_SHARE)):
        is_whole = any(part.plan.stages.is_whole.any() for part in trees)
        found = _cheapest(first, master.program, solution, cost, is_whole, options)
        if found is not None and found.upper <= solution.upper + RISE_SHARE * first.allowance(
            solution.upper, options.tol
        ):
            return replace(found, notes=solution.notes)
    return replace(solution, notes=(*solution.notes, MAY_WASTE))


def _cheapest(
    first: Scaled, program: Program, solution: Solution, cost: Array, is_whole: bool, options: Options
) -> Solution | None:
    """Any optimal point pairs with any optimal multipliers, so the old ones measure the new point's residuals."""
    held, objective, settings = list[Rows](), Affine(cost[None]), options.settings.automatic()
    if program.cone_name == "LP":
        room = CAP_SHARE * first.allowance(solution.upper, min(options.tol, DEFAULT_TOL))
        held.append(Rows(NONNEG, solution.upper + room - program.objective))
    else:
        objective = program.objective + objective * NOMINAL_WEIGHT
    if is_whole:
        second = copy.copy(program)
        second.rows, second.objective = program.rows + held, objective
        if (found := solve_mixed(second, options)[0]).status != "solved":
            return None
        solution = replace(with_integers_at(program, found.point, settings), solver=solution.solver)
    if solution.form is None:
        return None
    second = solution.form.relaxation(objective.padded(len(cost)).toarray()[0])
    second.rows += held
    if (found := solve(second, settings)).status != "solved":
        return None
    paired = check(solution.form, Reply("solved", "", found.point[1:], solution.duals), solution.solver)
    return paired if paired and paired.error <= max(solution.error, SLACK * settings.accuracy) else None


def _weighs_every_path(first: Scaled, master: Master, solution: Solution, part: Part, place: int) -> bool:
    """Then any waste would show in the guarantee. A CVaR ignores the losses below its threshold."""
    if first.terms[place].original.threshold is not None:
        return False
    masses = part.plan.lifting.masses @ part.covered[place].points(solution).sum(axis=0)
    owners = matches(part.extensive.outcomes, np.asarray(part.plan.lifting.set.outcomes))
    weights = np.bincount(owners[owners >= 0], masses[owners >= 0], len(part.extensive.outcomes))
    return bool((weights > BINDING_WEIGHT * _nominal_probabilities(part)).all())


def _nominal_probabilities(part: Part) -> Array:
    """(n,) Those of the set's own data, or equal ones. Every outcome gets some, so that no path is left free."""
    standardized, outcomes = part.plan.stages.set, part.extensive.outcomes
    shares = np.ones(len(outcomes))
    if (member := next(standardized.known_members(), None)) is not None:
        owners = matches(outcomes, standardized.values(member))
        shares[:] = np.bincount(owners[owners >= 0], member.probabilities[owners >= 0], len(outcomes))
        shares[shares <= 0] = shares.min(where=shares > 0, initial=1)
    return shares / shares.sum()


def _nominal_mean(first: Scaled, part: Part, place: int, width: int) -> Array:
    """A term's mean loss over the program's columns, less a constant. For a CVaR, that of the loss inside it."""
    stages, extensive, shares = part.plan.stages, part.extensive, _nominal_probabilities(part)

    def mean_of(row: int) -> Array:
        return (
            extensive.rows[row * len(shares) + np.arange(len(shares))]
            .mapped(shares)
            .padded(width)
            .toarray()[0]
        )

    mean = mean_of(loss := stages.losses[stages.terms.index(place)])
    if (threshold := first.terms[place].original.threshold) is None:
        return mean
    # The loss is ``t + excess / tail``, and one row is a multiple of ``inner - t - excess``.
    thresholds = first.decisions.columns(threshold)
    rows = np.flatnonzero(abs(stages.first[:: stages.side][:, [thresholds.start]]).sum(axis=1))
    inner = mean_of(rows[0])
    inner *= -mean[thresholds].sum() / inner[thresholds.start] * (rows[0] != loss)
    inner[mean != 0] = 0
    return inner
