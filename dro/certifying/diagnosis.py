"""Explain a program that has no solution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dro.compiling.outcome import Outcome
from dro.compiling.scaled import Scaled, ScaledTerm
from dro.duality.dual import add_dual
from dro.duality.formulations import Formulation
from dro.solving.affine import Affine
from dro.solving.solve import Settings, solve


def without_decision(
    scaled: Scaled, status: str, chosen: Sequence[Formulation], settings: Settings, method: str
) -> Outcome:
    """The outcome for a program of duals that is ``infeasible`` or ``unbounded``.

    The dual of an infinite worst case is infeasible too, so the terms are tried one by one to tell that
    from constraints that conflict. A program that only restricts the model proves neither.
    """

    def outcome(status: str | None, lower: float, upper: float, note: str) -> Outcome:
        return Outcome(method, lower, upper, scaled.floor, status, notes=[note])

    def feasible(indices: Sequence[int], constrained: bool = True) -> bool:
        program = scaled.program()
        program.objective = Affine.of(0.0)
        for index in indices:
            term = scaled.terms[index]
            add_dual(
                program, term.epigraph if constrained else program.variable(), term.payoff, chosen[index]
            )
        return solve(program, settings.automatic()).status == "solved"

    if status == "unbounded":
        return outcome(status, -np.inf, -np.inf, "The objective improves without limit. Bound the decisions.")
    if not feasible([]):
        return outcome("infeasible", np.inf, np.inf, "No decision satisfies the deterministic constraints.")
    exact = all(f.exact and term.original.is_exact for f, term in zip(chosen, scaled.terms, strict=True))
    for index, term in enumerate(scaled.terms):
        if not feasible([index], constrained=False):
            status = "unbounded" if index < scaled.decisions.model.leading else "infeasible"
            proven = chosen[index].exact and term.original.is_exact
            verb = "is infinite at every" if proven else "could not be bounded at any"
            note = f"The worst case of {term.original} {verb} decision. {_lacking(term)}"
            return outcome(status if proven else None, np.inf if proven else -np.inf, np.inf, note)
    if exact:
        return outcome(
            "infeasible", np.inf, np.inf, "No decision satisfies the constraints in the worst case."
        )
    note = "No decision satisfies the safe form of the constraints; one may still satisfy them as they were stated."
    return outcome(None, -np.inf, np.inf, note)


def _lacking(term: ScaledTerm) -> str:
    if term.original.measure.is_pointwise:
        return "The support is unbounded in a direction that breaks it: add a Box, or use chance_constraint."
    if not term.set.has_mean:
        return (
            "The set lacks a mean and a bound on the support in the direction in which the loss grows: "
            "add a Box, or a mean with a covariance."
        )
    return (
        "The set has a mean, but lacks a bound on the spread in a direction in which the loss grows: "
        "add a covariance, an ExpectationBound or a bounded support."
    )
