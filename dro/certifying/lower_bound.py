"""Lower bounds from members: any distribution in the set costs no more than the worst one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from dro._typing import Array
from dro.compiling.scaled import Scaled, ScaledTerm
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, ZERO
from dro.solving.program import Program, Solution
from dro.solving.solve import Settings, solve
from dro.tolerances import DEFAULT_TOL

# In place of a program that could not be solved. Its lower bound is -inf.
NO_PROOF = Solution("failed", "", "")


def add_member(
    program: Program,
    term: ScaledTerm,
    atoms: StandardAtoms,
    tangent_at: Array | None = None,
    beyond: int = 2000,
) -> int:
    """Put the term's epigraph above its expected loss under one member. Returns the key of that row.

    With ``tangent_at``, an expectation of more than ``beyond`` rows is replaced by its tangent at that point.
    """
    weights = _row_weights(atoms)
    if term.original.measure.is_pointwise:  # it holds at every atom, not just on average
        return program.constrain(
            NONNEG, term.epigraph * weights - term.payoff.epigraph(program, atoms, weights)
        )
    expected = None if tangent_at is None else term.payoff.tangent(atoms, tangent_at, beyond)
    if expected is None:
        expected = term.payoff.epigraph(program, atoms, weights).mapped(atoms.probabilities / weights)
    return program.constrain(NONNEG, term.epigraph - expected)


def member_program(
    scaled: Scaled,
    members: Sequence[Sequence[StandardAtoms]],
    integer: bool = False,
    tangent_at: Array | None = None,
    restricted: bool = False,
) -> Program:
    """The model with each set replaced by some of its members, which relaxes it.

    A convex loss with no member still has Jensen's bound: its value at the mean. A term that only
    restricts the user's statement, as a CVaR does a chance constraint, is left out unless ``restricted``.
    """
    program = scaled.program(integer)
    for term, found in zip(scaled.terms, members, strict=True):
        if restricted or term.original.is_exact:
            jensen = [term.set.point_mass()] if term.payoff.convex and term.set.has_mean else []
            if len(found) > 1 and tangent_at is None and not term.original.measure.is_pointwise:
                _add_together(program, term, found)
                continue
            for atoms in found or jensen:
                add_member(program, term, atoms, tangent_at)
    return program


def _add_together(program: Program, term: ScaledTerm, members: Sequence[StandardAtoms]) -> None:
    """The rows of `add_member` for several members, from one pass over all their atoms."""
    cells = [atoms.cells for atoms in members if atoms.cells is not None]
    shares = [atoms.probabilities for atoms in members]
    points = np.vstack([atoms.points for atoms in members])
    pooled = StandardAtoms(
        points, np.concatenate(shares), np.concatenate(cells) if len(cells) == len(members) else None
    )
    weights = _row_weights(pooled)
    losses = term.payoff.epigraph(program, pooled, weights) * (1 / weights)
    program.constrain(NONNEG, term.epigraph - losses.mapped(block_diag(*shares)))


def _row_weights(atoms: StandardAtoms) -> Array:
    """A far atom stands for escaping mass; its rows are scaled down to keep them of order 1."""
    return 1 / np.maximum(1, np.linalg.norm(atoms.points, axis=1))


def lower_bound(
    scaled: Scaled,
    members: Sequence[Sequence[StandardAtoms]],
    settings: Settings,
    point: Array,
    enough: float = np.inf,
) -> Solution:
    """The solution of `member_program`, given a good decision ``point``. Its ``lower`` is the bound.

    The cheap tangent form is tried first, and kept if it reaches ``enough``.
    """
    settings = replace(settings.automatic(), accuracy=min(settings.accuracy, 1e-8))
    pairs = [(term, atoms) for term, found in zip(scaled.terms, members, strict=True) for atoms in found]
    best = NO_PROOF
    if np.isfinite(enough) and any(term.payoff.tangent(atoms, point) is not None for term, atoms in pairs):
        best = _minimum(scaled, member_program(scaled, members, tangent_at=point), settings, point)
    if best.lower >= enough:
        return best
    return better_proof(best, _minimum(scaled, member_program(scaled, members), settings, point))


def better_proof(first: Solution, second: Solution) -> Solution:
    """The solution with the higher lower bound."""
    return second if second.lower > first.lower else first


def _minimum(scaled: Scaled, program: Program, settings: Settings, point: Array) -> Solution:
    """Minimise within a box about ``point`` first, and drop the box only if it matters.

    At a saddle point the expected loss is flat along free decisions, so the last digit of a probability
    can tilt it into an unbounded problem. A box whose multipliers are at the level of rounding removes
    that, and counts like any other dual residual. Where it would show in the value, the bound pays for
    a box five times as wide.
    """
    count = sum(variable.size for variable in scaled.decisions.model.variables)
    boxed = NO_PROOF
    try:
        if count:
            centre = point[1 : 1 + count]
            offsets = (Affine.columns(1 + np.arange(count)) - centre) * (0.25 / np.maximum(1, np.abs(centre)))
            box = program.constrain(NONNEG, Affine.stack([1 - offsets, 1 + offsets]))
            solution = solve(program, settings)
            if solution.status == "solved" and solution.multipliers(box).max() <= 1e-6:
                charge = 4 * solution.multipliers(box).sum()
                if charge <= scaled.allowance(solution.lower, DEFAULT_TOL):
                    return solution
                boxed = replace(solution, lower=solution.lower - charge)
            program.rows.pop()
        return better_proof(boxed, solve(program, settings))
    except SolverError:
        return boxed


def worst_mixture(
    scaled: Scaled, term: ScaledTerm, members: Sequence[StandardAtoms], point: Array
) -> StandardAtoms | None:
    """The mixture of members, which is a member too, that is worst at ``point``. They come costliest first.

    For an expectation that is the first. A CVaR could escape any single one by moving its threshold; the
    weights that stop it are the multipliers of the least, over the threshold, of the largest cost.
    """
    threshold, decisions = term.original.threshold, scaled.decisions
    if threshold is None or len(members) < 2 or term.original.table is not None:
        return next(iter(members), None)
    free = [decisions.columns(variable).start for variable in (threshold, term.original.stand_in)]
    pinned = np.setdiff1d(np.arange(1, decisions.width), free)
    program = Program()
    program.width, program.objective = decisions.width, term.epigraph
    program.constrain(ZERO, Affine.columns(pinned) - point[pinned])
    keys = [add_member(program, term, atoms) for atoms in members]
    try:
        solution = solve(program, Settings(accuracy=1e-8))
    except SolverError:
        return members[0]
    if solution.status != "solved":
        return members[0]
    weights = np.array([solution.multipliers(key)[0] for key in keys])
    used = [(weight, atoms) for weight, atoms in zip(weights, members, strict=True) if weight > 1e-7]
    shares = np.concatenate([weight * atoms.probabilities for weight, atoms in used])
    cells = [atoms.cells for _, atoms in used if atoms.cells is not None]
    points = np.vstack([atoms.points for _, atoms in used])
    return StandardAtoms(
        points, shares / shares.sum(), np.concatenate(cells) if len(cells) == len(used) else None
    )
