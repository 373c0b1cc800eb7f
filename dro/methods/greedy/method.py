"""The greedy improvement method of Chen, Sim and Xu, for sets with infinitely many constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dro import inputs
from dro._typing import Array
from dro.certifying.diagnosis import without_decision
from dro.certifying.lower_bound import worst_mixture
from dro.certifying.members import best_member
from dro.compiling.model import Model
from dro.compiling.outcome import Outcome
from dro.compiling.scaled import Scaled, ScaledTerm
from dro.errors import InputError, UnsupportedModelError
from dro.facts.coordinates import StandardAtoms
from dro.facts.expectations.moments import SecondMoment
from dro.facts.families.base import Family
from dro.methods.greedy import two_point
from dro.methods.greedy.cuts import Superset
from dro.methods.greedy.integers import improve_integer
from dro.methods.greedy.rounds import DEFAULT_ROUNDS, Greedy, Improvement, master_program
from dro.methods.options import Options
from dro.methods.rescaling import solve_scaled
from dro.solving import solve as solving
from dro.solving.cones import unpack

STARTS = ("marginal", "random", "partial", "eigenvectors")
CUTS = ("improved", "single")


def is_preferred(model: Model) -> bool:
    """Whether some set is infinitely constrained."""
    return any(isinstance(fact, Family) for term in model.terms for fact in term.set.facts)


def solve(model: Model, options: Options) -> Outcome:
    def run(scaled: Scaled) -> Outcome:
        if model.has_integers:
            return to_outcome(scaled, improve_integer(_begin(scaled, options), options), options)
        at_once = None if _cuts_covariance(options) else two_point.solve(scaled, options)
        return at_once or to_outcome(scaled, improve(scaled, options), options)

    return solve_scaled(model, options, run)


def improve(scaled: Scaled, options: Options) -> Improvement:
    """Solve the continuous model by greedy improvement, and record each round on ``options.progress``."""
    return _begin(scaled, options).run(options.max_iters or DEFAULT_ROUNDS)


def _cuts_covariance(options: Options) -> bool:
    return options.method == "gip" or options.start is not None or options.cuts is not None


def _begin(scaled: Scaled, options: Options) -> Greedy:
    """The loop at its first round."""
    start = options.start
    if options.cuts is not None and not (isinstance(options.cuts, str) and options.cuts in CUTS):
        raise InputError(f"cuts must be one of {', '.join(CUTS)}, but is {options.cuts!r:.40}.")
    if isinstance(start, str) and start not in STARTS:
        raise InputError(
            f"start must be one of {', '.join(STARTS)} or a matrix of directions, but is {start!r}."
        )
    for term in scaled.terms:
        if _cuts_covariance(options) and term.set.is_conic and _is_quadratic(term):
            raise UnsupportedModelError(
                f'{term.original} is quadratic in the random variable, and method="gip" takes piecewise-affine '
                "losses. Leave `method` out."
            )
    members: Sequence[Sequence[StandardAtoms]] | None = None
    directions: Sequence[Array | None]
    if by_theorem := isinstance(start, str) and start == "eigenvectors":
        directions, members = _eigenvectors(scaled, options)
    else:
        directions = _directions(scaled, options)
    supersets = [
        Superset.of(term.set, term.payoff, _cuts_covariance(options), rows)
        for term, rows in zip(scaled.terms, directions, strict=True)
    ]
    greedy = Greedy(scaled, supersets, options, members)
    if by_theorem and any(rows is not None for rows in directions):
        greedy.best = replace(greedy.best, cone="SDP")
    return greedy


def _is_quadratic(term: ScaledTerm) -> bool:
    return term.payoff.shape(on_points=term.set.outcomes is not None).quadratic


def _directions(scaled: Scaled, options: Options) -> list[Array | None]:
    """Each term's starting directions (J, N) in the user's coordinates; None for the marginals."""
    start, rng = options.start, np.random.default_rng(options.seed)
    sizes = [len(term.set.frame.centre) for term in scaled.terms]
    if start is None or isinstance(start, str):
        if start == "random":
            return [rng.uniform(-1, 1, (size, size)) for size in sizes]
        return [np.vstack([np.eye(n), 1 - np.eye(n)]) if start == "partial" else None for n in sizes]
    width = inputs.columns_like(start, "start", None, None)[0].shape[1]
    if sizes and width not in sizes:
        raise InputError(f"start must have {sizes[0]} columns, one per coordinate, but has {width}.")
    return [
        inputs.columns_like(start, "start", size, term.original.variable.ambiguity.labels)[0]
        if size == width
        else None
        for term, size in zip(scaled.terms, sizes, strict=True)
    ]


def _eigenvectors(scaled: Scaled, options: Options) -> tuple[list[Array | None], list[list[StandardAtoms]]]:
    """The eigenvectors of each covariance's price in the semidefinite program, and any members that it gives.

    Cuts in these directions alone have that program's value (Chen, Sim and Xu, Theorem 6).
    """
    finite = scaled.with_sets([term.set.finite() for term in scaled.terms])
    program = finite.program()
    duals = finite.add_duals(program, [term.formulations()[-1] for term in finite.terms])
    solution = solving.solve(program, options.settings.automatic())
    if solution.status != "solved":
        return [None] * len(duals), [[] for _ in duals]
    directions: list[Array | None] = []
    members = []
    for term, dual in zip(scaled.terms, duals, strict=True):
        prices = [(term.set.frame.inverse, dual.curvature)] if dual.curvature is not None else []
        prices += [(f.whitening[1], price) for f, price in dual.prices.items() if isinstance(f, SecondMoment)]
        rows = [np.linalg.eigh(unpack(solution.value(price)))[1].T @ inverse for inverse, price in prices]
        directions.append(np.vstack(rows) if rows else None)
        member = best_member(term.set, dual.candidates(solution), term.payoff, solution.point, np.inf)
        members.append([] if member is None else [member])
    return directions, members


def to_outcome(scaled: Scaled, found: Improvement, options: Options) -> Outcome:
    if found.point is None:
        outcome = _without_decision(scaled, found, options)
    else:
        pairs = zip(scaled.terms, found.members, strict=True)
        worst = [worst_mixture(scaled, term, members, found.point) for term, members in pairs]
        outcome = scaled.outcome("gip", found.lower, found.upper, found.point, worst)
        values = [v if done else None for v, done in zip(outcome.term_values, found.settled, strict=True)]
        outcome = replace(outcome, term_values=values, notes=found.notes)
    return replace(
        outcome, cone=found.cone, solver=found.solver, sets=found.sets, interrupted=found.interrupted
    )


def _without_decision(scaled: Scaled, found: Improvement, options: Options) -> Outcome:
    """Tell an infinite worst case from constraints that conflict, and both from cuts that ran out."""
    if found.lower == np.inf:
        return Outcome("gip", np.inf, np.inf, scaled.floor, "infeasible", notes=found.notes)
    chosen = master_program(scaled, found.supersets)[2]
    proves_growth = [
        replace(
            f, exact=f.exact and not _is_quadratic(t) and all(p.family.start_bounds_growth for p in s.pools)
        )
        for f, t, s in zip(chosen, scaled.terms, found.supersets, strict=True)
    ]
    elastic = master_program(scaled, found.supersets, elastic=True)[0]
    settings = replace(options.settings.automatic(), deadline=np.inf)
    if found.status == "infeasible" and solving.solve(elastic, settings).status == "solved":
        note = "No safe decision was found, and none was ruled out."
        return Outcome("gip", -np.inf, np.inf, scaled.floor, notes=[note, *found.notes])
    return without_decision(scaled, found.status, proves_growth, settings, "gip")
