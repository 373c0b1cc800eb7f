"""From a model to its outcome by the relaxation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from dro.certifying.diagnosis import without_decision
from dro.compiling.model import Model
from dro.compiling.outcome import Outcome
from dro.compiling.scaled import Scaled
from dro.duality.payoffs import Piecewise
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.methods.options import Options
from dro.methods.relaxation.choice import terms_to_relax
from dro.methods.relaxation.exact import closed
from dro.methods.relaxation.integers import rounded
from dro.methods.relaxation.members import find_members, proven_bound
from dro.methods.relaxation.rounds import Tightening, first_search, separate_plan, tighten
from dro.methods.relaxation.sign_form import SignForm, read_sign_form, unused_facts
from dro.methods.rescaling import solve_scaled
from dro.sets.base import facts_of

METHOD = "relaxation"


def solve(model: Model, options: Options) -> Outcome:
    indices = terms_to_relax(model)
    return solve_scaled(model, options, lambda scaled: _run(scaled, indices, options))


def _run(scaled: Scaled, indices: Sequence[int], options: Options) -> Outcome:
    terms, integer = scaled.terms, scaled.decisions.model.has_integers
    settings = {i: read_sign_form(cast(Piecewise, terms[i].payoff).loss, terms[i].set) for i in indices}

    def record(search: Tightening, lower: float = -np.inf, safe: bool = True) -> bool:
        upper = scaled.in_user_units(search.plan.upper) if safe else np.inf
        return options.progress.record(scaled.in_user_units(lower), upper, scaled.floor, search.cut_count)

    search, nearest = _bounded(
        scaled, settings, options, 0.3 if integer else 0.5, lambda s: record(s, safe=not integer)
    )
    if nearest is None:
        return _unsolved(scaled, settings, search.plan.solution.status, options)
    members: Sequence[StandardAtoms | None] = [None] * len(terms)
    best = search if search.plan.solution.status == "solved" and not integer else None
    lower = -np.inf
    try:
        if not search.interrupted:
            members = find_members(scaled, nearest, options, 0.3 if integer else 0.4)
            lower = proven_bound(scaled, settings, members, nearest.plan.solution.point, options.settings)
        if integer and search is nearest and not search.stopped:
            best, proof = rounded(
                scaled,
                settings,
                search,
                members,
                options,
                lambda fixed, share: _bounded(fixed, settings, options, share, lambda _: False)[0],
            )
            lower = max(lower, proof)
    except KeyboardInterrupt:
        if best is None:
            raise
        best = replace(best, reason="It was interrupted.", stopped=True, interrupted=True)
    if best is None:
        return _no_plan(scaled, lower, nearest.reason)
    if (
        options.method == "auto"
        and not (integer or best.stopped)
        and scaled.gap(lower, best.plan.upper) > options.tol
    ):
        best, members, lower = closed(scaled, best, members, lower, options, record)
    if lower > best.plan.upper + max(scaled.allowance(best.plan.upper, options.tol), 1e-6):
        raise SolverError(
            "The relaxation returned a value below what a member of the set costs, so it cannot be trusted. "
            "Try another solver."
        )
    if not best.stopped:
        record(best, lower)
    return _outcome(scaled, best, lower, members, options)


def _bounded(
    scaled: Scaled,
    settings: Mapping[int, SignForm],
    options: Options,
    share: float,
    report: Callable[[Tightening], bool],
) -> tuple[Tightening, Tightening | None]:
    """The rounds on a continuous model, and the search that came nearest to a plan, if any did.

    Where the bound with no cuts is too loose for the constraints, the first rounds minimise its excess.
    """
    plan = separate_plan(scaled, settings, options)
    if plan.solution.status == "solved":
        search = tighten(scaled, first_search(plan, settings), options, share, report)
        return search, search if search.plan.solution.status == "solved" else None
    if plan.solution.status == "unbounded":
        return Tightening(plan), None
    least = separate_plan(scaled, settings, options, excess=True)
    if least.solution.status != "solved":
        return Tightening(plan), None
    nearest = tighten(scaled, first_search(least, settings), options, share / 2, lambda _: False, excess=True)
    search = replace(nearest, plan=plan)
    if nearest.plan.upper <= 0 and not nearest.stopped:
        search = tighten(scaled, search, options, share / 2, report)
    return search, {"solved": search, "infeasible": nearest}.get(search.plan.solution.status)


def _unsolved(scaled: Scaled, settings: Mapping[int, SignForm], status: str, options: Options) -> Outcome:
    """Explain a model that is unbounded, or infeasible whatever the relaxed terms: one piece stands for each."""
    terms = [replace(term, set=term.set.finite()) for term in scaled.terms]
    for index, sign_form in settings.items():
        loss, selection = cast(Piecewise, terms[index].payoff).loss, sign_form.polynomial.selection
        piece = loss.polynomials(sp.csr_array(np.ones((1, selection.shape[0]))) @ selection)[0]
        affine = replace(loss, coefficients=piece, links=sp.csr_array((1, 0)), owner=np.array([-1]))
        terms[index] = replace(terms[index], payoff=Piecewise(affine))
    chosen = [term.formulations()[-1] for term in terms]
    return without_decision(replace(scaled, terms=terms), status, chosen, options.settings, METHOD)


def _no_plan(scaled: Scaled, lower: float, reason: str) -> Outcome:
    if lower == np.inf:
        note = "No decision satisfies the constraints in the worst case."
        return Outcome(METHOD, np.inf, np.inf, scaled.floor, "infeasible", notes=[note])
    note = "No decision was found that satisfies the safe form of the constraints; one may satisfy them as stated."
    return replace(scaled.outcome(METHOD, lower, np.inf, None), notes=[note, *filter(None, [reason])])


def _outcome(
    scaled: Scaled,
    search: Tightening,
    lower: float,
    members: Sequence[StandardAtoms | None],
    options: Options,
) -> Outcome:
    plan = search.plan
    outcome = scaled.outcome(METHOD, lower, plan.upper, plan.solution.point, members)
    notes = []
    if scaled.gap(lower, plan.upper) > options.tol:
        notes += ["It comes from a relaxation, and the worst case is the worst member found.", search.reason]
        notes += [note for index in search.relaxed if (note := _left_out(scaled, index))]
        if not search.stopped:
            notes += [
                f"No member of the set was found for {scaled.terms[index].original}, so it has no worst case."
                for index in search.relaxed
                if members[index] is None
            ]
    return replace(
        outcome,
        term_values=[value if plan.weight(i) > 1e-3 else None for i, value in enumerate(outcome.term_values)],
        cone="SDP" if search.solver and plan.solution.cone != "EXP" else plan.solution.cone,
        solver=search.solver or plan.solution.solver,
        notes=[*filter(None, notes), *plan.solution.notes],
        interrupted=search.interrupted,
    )


def _left_out(scaled: Scaled, index: int) -> str | None:
    """Name the sets that the relaxation could not use in full."""
    term = scaled.terms[index]
    kinds = {type(fact) for fact in unused_facts(term.set)}
    if not kinds:
        return None
    variable = term.original.variable
    names = [
        type(part).__name__
        for part in variable.ambiguity.parts
        if kinds & {type(fact) for fact in facts_of(part, variable.shape)}
    ]
    return (
        f"The bound uses one covariance and the flat faces of the support; leaving out the rest of "
        f"{' & '.join(dict.fromkeys(names))} is safe, but loosens it."
    )
