"""The conic method: every set's dual in one program, then a member to prove it tight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest

import numpy as np

from dro._typing import Array
from dro.certifying.diagnosis import without_decision
from dro.certifying.lower_bound import lower_bound
from dro.certifying.members import best_member, members_reaching
from dro.certifying.random_grid import grid_members, suits_random_grid
from dro.compiling.model import Model
from dro.compiling.outcome import Outcome
from dro.compiling.scaled import Scaled
from dro.duality.dual import Dual
from dro.duality.formulations import Formulation
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.methods.options import Options
from dro.methods.rescaling import solve_scaled
from dro.solving import solve as solving
from dro.solving.program import Solution
from dro.solving.solve import SLACK, Settings

# How many further members of each term are tried as the proof of a decision.
ALTERNATIVES = 5


def solve(model: Model, options: Options) -> Outcome:
    def run(scaled: Scaled) -> Outcome:
        return to_outcome(scaled, certify(scaled, options, record=True), options, "conic")

    return solve_scaled(model, options, run)


@dataclass(frozen=True)
class Certificate:
    """A program's solution with the members that bound it from below, in scaled units.

    ``settled[i]`` says that term i mattered to the program, so that its epigraph is its worst case.
    """

    solution: Solution
    chosen: Sequence[Formulation]
    duals: Sequence[Dual]
    lower: float = -np.inf
    members: Sequence[StandardAtoms | None] = ()
    settled: Sequence[bool] = ()
    notes: tuple[str, ...] = ()


def certify(scaled: Scaled, options: Options, record: bool = False) -> Certificate:
    """Solve a continuous model over finite sets, with tighter formulations or accuracy until the bounds meet."""
    ladders = [term.formulations() for term in scaled.terms]
    settings, best, start, retries = options.settings, None, None, 2
    while True:
        chosen = [ladder[0] for ladder in ladders]
        program = scaled.program()
        try:
            duals = scaled.add_duals(program, chosen)
            solution = solving.solve(program, settings, start)
            current = Certificate(solution, chosen, duals, notes=solution.notes)
            shortfalls = np.full(len(chosen), np.inf)
            if solution.status == "solved":
                current, shortfalls = _with_members(scaled, current, settings, options.tol)
        except (SolverError, KeyboardInterrupt) as error:
            if best is None or best.solution.status != "solved":
                raise
            return replace(
                best, notes=(*best.notes, f"A tighter program was not solved: {str(error) or 'interrupted.'}")
            )
        best = _better(best, current)
        if solution.status == "unbounded":
            return current
        upper, stop = best.solution.upper, False
        if record and np.isfinite(upper):
            bounds = scaled.in_user_units(best.lower), scaled.in_user_units(upper)
            stop = options.progress.record(
                *bounds, scaled.floor, sum(len(rows.affine) for rows in program.rows)
            )
        if stop or scaled.gap(best.lower, upper) <= options.tol:
            return best
        allowance = scaled.allowance(upper, options.tol) if np.isfinite(upper) else 0
        loose = [
            ladder
            for ladder, short in zip(ladders, shortfalls, strict=True)
            if short > allowance / 2 / len(ladders)
        ]
        # Members that reach the value here may still leave room elsewhere, which only a tighter program can use.
        suspects = loose or (ladders if upper - best.lower >= 1e3 * settings.accuracy else [])
        if tighter := [ladder for ladder in suspects if len(ladder) > 1]:
            for ladder in tighter:
                ladder.pop(0)
            start = None
        elif (
            retries
            and upper - best.lower < 1e3 * settings.accuracy
            and solution.error <= SLACK * settings.accuracy
        ):
            retries, start = retries - 1, solution
            factor = np.clip(0.3 * allowance / (upper - best.lower), 0.01, 0.3)
            settings = replace(
                settings, accuracy=max(min(settings.accuracy, solution.error * 3) * factor, 1e-11)
            )
        else:
            return _from_random_grids(scaled, best, current, settings, options.tol)


def _with_members(
    scaled: Scaled, bare: Certificate, settings: Settings, tol: float
) -> tuple[Certificate, Array]:
    """Add each term's member and the lower bound. Also returns what each member falls short by."""
    solution = bare.solution
    allowance = scaled.allowance(solution.upper, tol)
    members, settled, shortfalls, alternatives = [], [], [], []
    for term, dual in zip(scaled.terms, bare.duals, strict=True):
        weight, level = dual.weight(solution), float(solution.value(term.epigraph)[0])
        enough = level - min(allowance / max(weight, 1e-8) / 4 / len(scaled.terms), 10 * tol)
        target = term.payoff, solution.point, enough
        member = best_member(term.set, dual.candidates(solution), *target)
        alternatives.append(
            islice(members_reaching(term.set, dual.candidates(solution), *target), 1, 1 + ALTERNATIVES)
        )
        short = np.inf if member is None else level - term.payoff.expectation(member, solution.point)
        members.append(member)
        settled.append(weight > 1e-3 or short < tol)
        shortfalls.append(weight * short if weight > 1e-7 else 0)

    lower = _proven_by(scaled, members, solution, settings, tol)
    # A member can be the worst at this decision, and yet leave a better decision open. Another may not.
    if solution.upper - lower > allowance + 10 * (sum(shortfalls) + solution.error) and all(
        term.original.is_exact for term in scaled.terms
    ):
        for others in zip_longest(*alternatives):
            trial = [other or member for other, member in zip(others, members, strict=True)]
            if (bound := _proven_by(scaled, trial, solution, settings, tol)) > lower:
                lower, members = bound, trial
            if lower >= solution.upper - allowance or settings.seconds_left <= 0:
                break
    if lower > solution.upper + max(allowance, 1e-6):
        raise SolverError(
            f"{solution.solver} returned a value below what a member of the set costs, so it cannot be trusted. "
            "Try another solver."
        )
    return replace(bare, lower=lower, members=members, settled=settled), np.array(shortfalls)


def _proven_by(
    scaled: Scaled,
    members: Sequence[StandardAtoms | None],
    solution: Solution,
    settings: Settings,
    tol: float,
) -> float:
    found = [[] if member is None else [member] for member in members]
    return lower_bound(
        scaled, found, settings, solution.point, solution.upper - scaled.allowance(solution.upper, tol)
    )


def _from_random_grids(
    scaled: Scaled, best: Certificate, last: Certificate, settings: Settings, tol: float
) -> Certificate:
    """The last resort for an open gap: better members, near those of the tightest program."""
    if last.solution.status != "solved" or not all(term.original.is_exact for term in scaled.terms):
        return best
    pairs = zip(scaled.terms, last.duals, strict=True)
    seeds = [list(dual.candidates(last.solution)) if suits_random_grid(term) else [] for term, dual in pairs]
    for members in grid_members(scaled, best.members, seeds, settings):
        if (lower := _proven_by(scaled, members, best.solution, settings, tol)) > best.lower:
            best = replace(best, lower=lower, members=members)
        if scaled.gap(best.lower, best.solution.upper) <= tol:
            break
    return best


def _better(earlier: Certificate | None, later: Certificate) -> Certificate:
    """The lower guarantee, with the higher lower bound and the members that prove it."""
    if earlier is None or earlier.solution.status != "solved":
        return later
    safest = later if later.solution.upper <= earlier.solution.upper else earlier
    proof = later if later.lower >= earlier.lower and later.members else earlier
    return replace(safest, lower=proof.lower, members=proof.members)


def to_outcome(scaled: Scaled, certificate: Certificate, options: Options, method: str) -> Outcome:
    solution = certificate.solution
    if solution.status != "solved":
        outcome = without_decision(scaled, solution.status, certificate.chosen, options.settings, method)
        return replace(outcome, cone=solution.cone, solver=solution.solver)
    outcome = scaled.outcome(method, certificate.lower, solution.upper, solution.point, certificate.members)
    notes = list(certificate.notes)
    if scaled.gap(certificate.lower, solution.upper) > options.tol:
        notes.insert(0, _why_open(scaled, certificate, options.settings))
    values = [
        value if done else None for value, done in zip(outcome.term_values, certificate.settled, strict=True)
    ]
    return replace(outcome, term_values=values, cone=solution.cone, solver=solution.solver, notes=notes)


def _why_open(scaled: Scaled, certificate: Certificate, settings: Settings) -> str:
    if not all(term.original.is_exact for term in scaled.terms):
        return (
            "A chance constraint was imposed in its safe CVaR form, which may exclude some valid decisions."
        )
    if settings.seconds_left <= 0:
        return "It stopped on the time limit."
    for term, member, done in zip(scaled.terms, certificate.members, certificate.settled, strict=True):
        if done and member is None:
            return f"No member of the set was found for {term.original}, so it has no worst case. The set may be empty."
    if not all(formulation.exact for formulation in certificate.chosen):
        return "The program relaxes the set, and no member was found that reaches its value."
    return "No member was found that reaches the value to within tol: the solver's accuracy ran out."
