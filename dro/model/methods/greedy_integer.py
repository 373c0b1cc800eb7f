"""Greedy improvement with integer decisions: the sequence of mixed-integer programs over supersets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro.errors import SolverError, UnsupportedModelError
from dro.model.lower_bound import member_program
from dro.model.methods.greedy import Greedy, Improvement, master_program, reason_for
from dro.model.outcome import Options, Progress
from dro.model.scaled import Scaled
from dro.sets.facts.frame import Atoms
from dro.solving import solve as solving

DEFAULT_ROUNDS = 20
# Continuous rounds, which are far cheaper: on the relaxation first, and then at each integer decision.
WARM_UP_ROUNDS, INNER_ROUNDS = 6, 8
PATIENCE = 2


def improve_integer(relaxed: Greedy, options: Options) -> Improvement:
    """Chen, Sim and Xu's Appendix B, from the loop on the continuous relaxation.

    Each round solves the mixed-integer program over the supersets, and then improves the cuts at its
    integers. The members found on the way give a lower bound, by a mixed-integer program of their own.
    """
    scaled = relaxed.scaled
    cone = master_program(scaled, relaxed.supersets)[0].cone_name
    if options.settings.solver is None and cone != "LP":
        if cone != "SOCP":
            raise UnsupportedModelError(
                f'With integers, method="gip" needs a mixed-integer {cone} solver, and SCIP stops at second-order '
                "cones. Leave `method` out."
            )
        solving.require_installed("SCIP")
    quiet = replace(options, settings=options.settings.automatic(), progress=Progress())
    relaxed.options = quiet
    warm = relaxed.run(WARM_UP_ROUNDS)
    if warm.interrupted:
        raise KeyboardInterrupt
    if warm.lower == np.inf:
        return warm
    best = replace(warm, status="infeasible", upper=np.inf, point=None, notes=())
    supersets, members = warm.supersets, [list(found) for found in warm.members]
    rounds, idle = options.max_iters or DEFAULT_ROUNDS, 0
    reason, interrupted = f"It stopped on max_iters, after {rounds} round{'s' * (rounds > 1)}.", False
    try:
        for _ in range(rounds):
            solution = solving.solve(master_program(scaled, supersets, integer=True)[0], options.settings)
            if solution.status != "solved":
                reason = "No integer decision is safe over the constraints in use."
                best = best if best.point is not None else replace(best, status=solution.status)
                break
            earlier = best.upper
            if solution.upper < best.upper:
                unsettled = [False] * len(supersets)
                best = replace(
                    best, upper=solution.upper, point=solution.point, supersets=supersets, settled=unsettled
                )
            best = replace(best, status="solved", solver=solution.solver)
            inner = Greedy(scaled.with_integers_at(solution.point), supersets, quiet).run(INNER_ROUNDS)
            if inner.point is not None and inner.upper <= best.upper + 1e-6:
                best = replace(inner, lower=best.lower, cone=best.cone, solver=best.solver, notes=())
            if inner.interrupted:
                raise KeyboardInterrupt
            supersets = inner.supersets
            members = [[*new[:2], *old] for new, old in zip(inner.members, members, strict=True)]
            best = replace(best, lower=max(best.lower, _lower_bound(scaled, members, quiet)))
            bounds = scaled.in_user_units(best.lower), scaled.in_user_units(best.upper)
            interrupted = options.progress.record(*bounds, scaled.floor, sum(s.size for s in supersets))
            idle = idle + 1 if best.upper > earlier - scaled.allowance(best.upper, options.tol) else 0
            stops = {
                "The callback stopped it.": interrupted,
                "It stopped on tol.": scaled.gap(best.lower, best.upper) <= options.tol,
                "It stopped on time_limit.": options.settings.seconds_left <= 0,
                f"It stopped because the guarantee did not move by tol in {PATIENCE} rounds.": idle
                >= PATIENCE,
            }
            if any(stops.values()):
                reason = next(text for text, holds in stops.items() if holds)
                break
    except (SolverError, KeyboardInterrupt) as error:
        if best.point is None:
            raise
        reason, interrupted = reason_for(error), isinstance(error, KeyboardInterrupt)
    return replace(best, notes=(reason,), interrupted=interrupted)


def _lower_bound(scaled: Scaled, members: list[list[Atoms]], options: Options) -> float:
    solution = solving.solve(member_program(scaled, members, integer=True), options.settings)
    return solution.lower if solution.status == "solved" else -np.inf
