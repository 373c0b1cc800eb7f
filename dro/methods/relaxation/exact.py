"""Close the relaxation's gap, where the pieces are too many for one program but few enough to check."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dro._typing import Array
from dro.certifying.members import best_member
from dro.compiling.scaled import Scaled
from dro.duality.dual import Dual
from dro.duality.payoffs import Piecewise
from dro.errors import SolverError, UnsupportedModelError
from dro.facts.coordinates import StandardAtoms
from dro.methods.options import Options
from dro.methods.relaxation.members import proven_bound
from dro.methods.relaxation.pieces import Restricted, add_restricted, heights
from dro.methods.relaxation.rounds import SafeSolution, Tightening, other_terms, solved_plan
from dro.methods.relaxation.sign_form import unused_facts
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG
from dro.solving.loose import solve_loosely
from dro.solving.program import Solution
from dro.solving.solve import Settings

MAX_RANK = 12
MAX_ROUNDS = 12

Members = Sequence[StandardAtoms | None]


def closed(
    scaled: Scaled,
    search: Tightening,
    members: Members,
    lower: float,
    options: Options,
    report: Callable[[Tightening, float], bool],
) -> tuple[Tightening, Members, float]:
    """A plan, members and lower bound that are no worse than those given, by generating pieces.

    The first pieces are those that the members use. Each round solves the exact program over the pieces so
    far, checks all the others against its quadratic, which makes a safe plan, and adds the worst of them.
    """
    listed = _listed(scaled, search)
    if listed is None:
        return search, members, lower
    point = search.plan.solution.point
    chosen = {index: _first_pieces(listed[index], members[index], point) for index in listed}
    settings = {index: term.sign_form for index, term in search.relaxed.items()}
    effort = replace(options.settings, accuracy=min(options.settings.accuracy, 1e-8))
    try:
        for _ in range(min(MAX_ROUNDS, (options.max_iters or 10**6) - len(options.progress.history) - 1)):
            if effort.seconds_left <= 0:
                return replace(search, reason="It stopped on the time limit."), members, lower
            if report(search, lower):
                return replace(search, reason="The callback stopped it.", stopped=True), members, lower
            program, epigraphs, duals = other_terms(scaled, listed)
            parts = {
                i: add_restricted(program, epigraphs[i], own.pieces[own.rows[chosen[i]]], own.faces)
                for i, own in listed.items()
            }
            solution = solve_loosely(program, effort)
            if solution.status != "solved":
                break
            plan, excesses = _checked(scaled, listed, parts, solution, effort)
            if plan.upper < search.plan.upper:
                search = replace(search, plan=plan, solver=solution.solver)
            found = _members(scaled, {**duals, **parts}, solution, options.tol)
            found = [new or old for new, old in zip(found, members, strict=True)]
            if (proof := proven_bound(scaled, settings, found, solution.point, effort)) > lower:
                members, lower = found, proof
            grown = {i: _grown(chosen[i], excesses[i], listed[i].side) for i in listed}
            stuck = all(len(grown[i]) == len(chosen[i]) for i in listed)
            crowded = any(len(grown[i]) > 25 * listed[i].side for i in listed)
            if stuck or crowded or scaled.gap(lower, search.plan.upper) <= options.tol:
                break
            chosen = grown
    except SolverError as error:
        search = replace(search, reason=f"The exact program was not solved: {error}")
    except KeyboardInterrupt:
        search = replace(search, reason="It was interrupted.", stopped=True, interrupted=True)
    return search, members, lower


@dataclass(frozen=True, eq=False)
class _Listed:
    """All of a term's pieces over ``[1, u]``, and the faces of its support."""

    pieces: Affine
    faces: Array

    @property
    def side(self) -> int:
        return int(self.faces.shape[1])

    @property
    def rows(self) -> Array:
        return np.arange(len(self.pieces)).reshape(-1, self.side)


def _listed(scaled: Scaled, search: Tightening) -> dict[int, _Listed] | None:
    """None unless every relaxed term has fixed slopes, few dimensions, and a set of two moments and faces."""
    listed = {}
    for index in search.relaxed:
        term = scaled.terms[index]
        plain = term.set.cell_fact is None and not unused_facts(term.set)
        if not plain or term.set.frame.rank > MAX_RANK:
            return None
        try:
            if not term.payoff.shape().fixed_slopes:
                return None
        except UnsupportedModelError:  # too many to list
            return None
        listed[index] = _Listed(
            cast(Piecewise, term.payoff).pieces(scaled.program())[0], term.set.region.faces
        )
    return listed


def _first_pieces(listed: _Listed, member: StandardAtoms | None, point: Array) -> Array:
    """The pieces that the member uses most, and the steepest each way along every axis."""
    table = listed.pieces.value(point)[listed.rows]
    chosen = [table[:, 1:].argmax(axis=0), table[:, 1:].argmin(axis=0)]
    if member is not None:
        likeliest = np.argsort(-member.probabilities)[: 30 * listed.side]
        active = (member.homogeneous[likeliest] @ table.T).argmax(axis=1)
        shares = np.bincount(active, member.probabilities[likeliest])
        chosen.append(np.argsort(-shares)[: min(8 * listed.side, np.count_nonzero(shares))])
    return np.unique(np.concatenate(chosen))


def _grown(chosen: Array, excess: Array, side: int) -> Array:
    worst = np.setdiff1d(np.flatnonzero(excess > 1e-8), chosen)
    return np.append(chosen, worst[np.argsort(-excess[worst])[: 3 * side]])


def _checked(
    scaled: Scaled,
    listed: Mapping[int, _Listed],
    parts: Mapping[int, Restricted],
    solution: Solution,
    effort: Settings,
) -> tuple[SafeSolution, dict[int, Array]]:
    """The plan that is safe for every piece, and how far each piece exceeds the restricted program's bound."""
    program, epigraphs, duals = other_terms(scaled, listed)
    keys, excesses = {}, {}
    for index, own in listed.items():
        table = own.pieces.value(solution.point)[own.rows]
        above = heights(solution.value(parts[index].quadratic), table, own.faces)
        level = program.variable()
        program.constrain(NONNEG, level - own.pieces[own.rows[:, 0]] - above)
        keys[index] = program.constrain(NONNEG, epigraphs[index] - level)
        excesses[index] = table[:, 0] + above - solution.value(epigraphs[index])
    return solved_plan(program, duals, keys, effort), excesses


def _members(
    scaled: Scaled, parts: Mapping[int, Dual | Restricted], solution: Solution, tol: float
) -> list[StandardAtoms | None]:
    slack = scaled.allowance(solution.upper, tol) / 10
    return [
        best_member(
            term.set,
            parts[index].candidates(solution),
            term.payoff,
            solution.point,
            float(solution.value(term.epigraph)[0]) - slack,
        )
        for index, term in enumerate(scaled.terms)
    ]
