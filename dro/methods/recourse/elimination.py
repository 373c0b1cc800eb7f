"""A model in two stages with its recourse written out as maxima, so that a method for its set can take it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro.compiling.decisions import read_decisions
from dro.compiling.model import Model, WorstCaseTerm
from dro.compiling.outcome import Outcome
from dro.facts.coordinates import CANCELLED
from dro.losses import find
from dro.methods.recourse.plan import Plan, plans
from dro.methods.recourse.policy import OwnPolicy, Policy
from dro.methods.recourse.stages import Stages, read_stages
from dro.methods.recourse.units import FirstStage, in_units
from dro.modeling.adaptive import Adaptive
from dro.solving.affine import repeated
from dro.solving.conic_form import flat

# The most pieces and conditions that one block of a recourse is written out in.
MAX_WRITTEN = 200


@dataclass(frozen=True, eq=False)
class Elimination:
    """``model`` has the optimum of ``original``, and no decision that waits. Its terms are those at ``places``."""

    original: Model
    model: Model
    places: Sequence[int]
    first: FirstStage
    plans: Sequence[Plan]

    def restored(self, outcome: Outcome) -> Outcome:
        """An outcome of `model` as one of `original`, whose decisions wait for a linear program."""
        if (found := outcome.guarantee) is None:
            return outcome
        names, values = [id(each) for each in self.model.variables], np.zeros(self.first.decisions.width)
        decided, values[0] = dict(zip(names, found.decisions, strict=True)), 1
        for variable in self.model.variables:
            values[self.first.decisions.columns(variable)] = np.ravel(decided[id(variable)])
        for plan in self.plans:
            offsets = plan.stages.first @ (_inverse(self.first) @ values)
            policy = Policy(plan.stages, offsets.reshape(-1, plan.stages.side), (), plan.free)
            decided |= {id(each.decision): OwnPolicy(policy, each) for each in plan.stages.waiting}

        def placed(items: Sequence[Any], missing: Any) -> list[Any]:
            known = dict(zip(self.places, items, strict=False))
            return [known.get(place, missing) for place in range(len(self.original.terms))]

        units, variables = dict(zip(names, found.units, strict=False)), self.original.variables
        guarantee = replace(
            found,
            decisions=[decided[id(each)] for each in variables],
            units=[units.get(id(each), np.ones(())) for each in variables],
            term_bounds=placed(found.term_bounds, 0.0),
            tight=placed(found.tight, False),
            point=None,
            scaling=None,
            sets=None,
        )
        cases = placed(outcome.worst_cases, None)
        return replace(outcome, guarantee=guarantee, worst_cases=cases, members=(), dual_values=None)


def eliminated(model: Model) -> Elimination | None:
    """None unless every decision that waits is left to a linear program, whose dual has few vertices.

    Each loss becomes the maximum of its pieces, and the constraints become the conditions for a feasible recourse.
    A CVaR rises with its loss in every outcome, so it too is least where the loss is.
    """
    places = [place for place, term in enumerate(model.terms) if find(term.loss, Adaptive)]
    inner = [replace(term, threshold=None) for term in model.terms]
    decisions = read_decisions(replace(model, terms=inner))
    if decisions.epigraphs:
        return None
    first, parts = in_units(decisions, read_stages(decisions, places))
    chosen, losses = list[Plan](), dict[int, cp.Expression]()
    for stages in parts:
        safe, relaxed = plans(stages)
        rows = [p for p in places if inner[p].measure.is_pointwise and inner[p].variable is stages.variable]
        if safe is not relaxed or safe.rules or safe.is_finite:
            return None
        if (written := _written(first, safe, inner, rows)) is None:
            return None
        chosen, losses = [*chosen, safe], losses | written
    kept = [place for place in range(len(inner)) if place in losses or place not in places]
    gone = {id(inner[place].stand_in) for place in places if place not in losses}
    terms = [
        replace(model.terms[p], loss=losses[p], block=None) if p in losses else model.terms[p] for p in kept
    ]
    simpler = replace(
        model,
        constraints=[row for row in model.constraints if gone.isdisjoint(map(id, find(row, cp.Variable)))],
        terms=terms,
        variables=[each for each in model.variables if not isinstance(each, Adaptive)],
    )
    return Elimination(model, simpler, kept, first, chosen)


def _written(
    first: FirstStage, plan: Plan, terms: Sequence[WorstCaseTerm], rows: Sequence[int]
) -> dict[int, cp.Expression] | None:
    """The new loss of each term, by its place. The first of the robust ``rows`` takes all the conditions."""
    stages, losses = plan.stages, {}
    direct, signs = plan.direct, sp.eye_array(len(stages.equal), format="csr")
    conditions = [signs[direct], -signs[direct[stages.equal[direct]]]]
    for place, recourse in zip(stages.terms, plan.recourses, strict=True):
        listing = recourse.listing(MAX_WRITTEN)
        if listing is None or not all(each.shape[0] for each in listing.choices):
            return None
        conditions.append(listing.conditions)
        if place >= 0:
            parts = [_affine(first, stages, each) for each in (recourse.base, *listing.choices)]
            unit = first.units[first.decisions.columns(terms[place].stand_in)][0]
            losses[place] = unit * sum(cp.max(each) if each.size > 1 else each[0] for each in parts)
    if (weights := sp.vstack(conditions, format="csr")).shape[0]:
        if not rows:
            return None
        losses[rows[0]] = cp.max(_affine(first, stages, weights))
    return losses


def _affine(first: FirstStage, stages: Stages, weights: sp.csr_array) -> cp.Expression:
    """The combinations ``weights`` (K, R) of the rows without y, in the user's variables."""
    decisions, count, side = first.decisions, weights.shape[0], stages.side
    mixing = sp.kron(weights, sp.eye_array(side), format="csr")
    table, sizes = mixing @ stages.first, abs(mixing) @ abs(stages.first)
    # What is left of a sum that has cancelled would be read as a constraint, in a unit of its own.
    table = sp.csr_array(table.multiply(abs(table) > CANCELLED * sizes) @ _inverse(first))
    moves = (flat(stages.variable) - stages.set.frame.centre) / stages.spread
    constants = table[:, [0]].toarray().reshape(count, side)
    total = constants[:, 0] + constants[:, 1:] @ moves
    for variable in decisions.model.variables:
        own = table[:, decisions.columns(variable)]
        if (levels := own[::side]).nnz:
            total += levels.toarray() @ flat(variable)
        if own.nnz > levels.nnz:
            slopes = repeated(np.eye(side)[1:], count) @ own
            total += cp.reshape(slopes.toarray() @ flat(variable), (count, side - 1), order="C") @ moves
    return total


def _inverse(first: FirstStage) -> sp.csr_array:
    """From the model's ``[1, x]`` to a program's ``[1, v]``."""
    positive = sp.csr_array(first.columns.multiply(first.columns > 0).T)
    positive.eliminate_zeros()
    return positive.power(-1.0)
