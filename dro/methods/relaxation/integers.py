"""Integer decisions under the relaxation: round through a linear program over members, and bound again."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.compiling.scaled import Scaled
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.methods.options import Options
from dro.methods.relaxation.members import program_of_members
from dro.methods.relaxation.rounds import Tightening
from dro.methods.relaxation.sign_form import SignForm
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG
from dro.solving.program import Program, Solution
from dro.solving.solve import Settings, solve

# What a unit of distance from the continuous plan costs, in scaled units. A member's expected loss is almost
# flat near that plan, where the worst case is not, so the first try stays close and the second trusts the member.
PROXIMITY_WEIGHTS = (0.3, 0.003)
# The room, in scaled units, that further tries leave in each worst case if no plan has been safe so far.
MARGINS = (0.003, 0.02, 0.1, 0.5)


def rounded(
    scaled: Scaled,
    settings: Mapping[int, SignForm],
    continuous: Tightening,
    members: Sequence[StandardAtoms | None],
    options: Options,
    bounded: Callable[[Scaled, float], Tightening],
) -> tuple[Tightening | None, float]:
    """The best safe integer plan found, and a lower bound, which is infinite if there is no such plan at all.

    ``bounded`` runs the relaxation on a continuous model, within a share of the time left.
    """
    point, columns = continuous.plan.solution.point, scaled.decisions.integers
    best, tried = None, set()
    for proximity, margin in [
        *((proximity, None) for proximity in PROXIMITY_WEIGHTS),
        *((PROXIMITY_WEIGHTS[0], margin) for margin in MARGINS),
    ]:
        if margin is not None and best is not None:
            break
        program = program_of_members(scaled, settings, members, point, integer=True)
        _stay_near(program, columns, point, proximity)
        if margin is not None:
            _leave_room(program, scaled, continuous, margin)
        try:
            solution = _roughly(program, options.settings)
            if solution.status != "solved" or (key := solution.point[columns].round(9).tobytes()) in tried:
                continue
            tried.add(key)
            search = bounded(scaled.with_integers_at(solution.point), 0.4)
        except SolverError:
            continue
        if search.plan.solution.status == "solved" and (best is None or search.plan.upper < best.plan.upper):
            best = search
        if search.stopped:
            return best and replace(best, reason=search.reason, interrupted=search.interrupted), -np.inf
    try:
        proof = _roughly(program_of_members(scaled, settings, members, point, integer=True), options.settings)
    except SolverError:
        return best, -np.inf
    return best, np.inf if proof.status == "infeasible" else proof.lower


def _roughly(program: Program, settings: Settings) -> Solution:
    """The gap of the relaxation is far above that of this search, so a short one loses little."""
    effort = Settings(accuracy=3e-3, deadline=time.monotonic() + min(settings.seconds_left / 4, 30))
    linear = program.cone_name == "LP"
    return solve(
        program, replace(effort, solver="HIGHS", options={"mip_max_nodes": 200}) if linear else effort
    )


def _stay_near(program: Program, columns: Array, point: Array, proximity: float) -> None:
    offsets = Affine(sp.eye_array(program.width, format="csr")[columns]) - point[columns]
    distances = program.variable(len(columns))
    program.constrain(NONNEG, Affine.stack([distances - offsets, distances + offsets]))
    program.objective = program.objective + distances.sum() * (proximity / np.sqrt(len(columns)))


def _leave_room(program: Program, scaled: Scaled, continuous: Tightening, margin: float) -> None:
    """Keep each relaxed term's epigraph above the tangent of its bound, by ``margin``."""
    for index, term in continuous.relaxed.items():
        side = term.sign_form.side
        weights = np.vstack([np.eye(1, side), term.moments[side:, :side]])
        tangent = term.sign_form.coefficients.mapped(weights.ravel())
        program.constrain(NONNEG, scaled.terms[index].epigraph - tangent - margin)
