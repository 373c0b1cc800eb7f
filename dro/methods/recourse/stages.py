"""A model as rows that are linear in the outcome, in the first stage, and in the decisions that wait."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.compiling.decisions import Decisions
from dro.compiling.model import WorstCaseTerm
from dro.duality.standardized import StandardizedSet
from dro.errors import UnsupportedModelError
from dro.losses import find
from dro.modeling.adaptive import Adaptive
from dro.modeling.random_variable import RandomVariable
from dro.solving.affine import Affine, repeated, row_maxima
from dro.tolerances import FAR, LEEWAY


@dataclass(frozen=True, eq=False)
class Waiting:
    """Some ``entries`` of y, which see the entries of the outcome that ``seen`` (N,) marks.

    They are a user's ``decision``, or with None the maxima inside the losses and the constraints.
    """

    decision: Adaptive | None
    entries: Array
    seen: Array

    @property
    def rule(self) -> str:
        return "any" if self.decision is None else self.decision.rule

    @property
    def is_whole(self) -> bool:
        return self.decision is not None and self.decision._is_whole


@dataclass(frozen=True, eq=False)
class Stages:
    """All that one random variable's outcome z takes part in, with ``d = (z - centre) / spread``.

    Row i is ``[1, d] @ (first[i] @ [1, x] + later[i] @ y)``, where x is the first stage and y waits. The last rows
    are the losses of ``terms``. The others are at most 0 on the whole support, or 0 if they are marked ``equal``.

    Attributes
    ----------
    first, later : (R (1 + N), 1 + len(x)) and (R (1 + N), len(y)).
    terms : the place in the model of each loss's term. With none there is one loss, which is 0, and its place is -1.
    units : the user's y is this times ours.
    """

    variable: RandomVariable
    set: StandardizedSet
    spread: Array
    first: sp.csr_array
    later: sp.csr_array
    equal: Array
    terms: Sequence[int]
    waiting: Sequence[Waiting]
    units: Array

    @property
    def side(self) -> int:
        return 1 + len(self.spread)

    @property
    def losses(self) -> Array:
        """The rows that are losses."""
        return np.arange(len(self.equal) - len(self.terms), len(self.equal))

    @cached_property
    def is_loss(self) -> Array:
        return np.arange(len(self.equal)) >= self.losses[0]

    @cached_property
    def matrix(self) -> sp.csr_array:
        """(R, len(y)). The coefficients of y at the centre, and with fixed recourse everywhere."""
        return self.later[:: self.side]

    @property
    def is_fixed(self) -> bool:
        return self.matrix.nnz == self.later.nnz

    @cached_property
    def is_remote(self) -> Array:
        """(R,). In scaled units, the rows whose constant is of another order than their coefficients of y."""
        return np.abs(self.first[:: self.side][:, [0]].toarray()[:, 0]) > LEEWAY * FAR * row_maxima(
            self.matrix
        )

    @cached_property
    def pattern(self) -> sp.csr_array:
        """(R, len(y)). Positive where a row holds an entry of y."""
        return sp.csr_array(repeated(np.ones((1, self.side)), len(self.equal)) @ abs(self.later))

    @cached_property
    def loss_pattern(self) -> Array:
        return self.pattern[self.losses].toarray() > 0

    @cached_property
    def is_whole(self) -> Array:
        return self.marked([each for each in self.waiting if each.is_whole])

    def marked(self, waiting: Sequence[Waiting]) -> Array:
        """A mask of these entries of y."""
        mask = np.zeros(len(self.units), dtype=bool)
        for each in waiting:
            mask[each.entries] = True
        return mask

    def monomials(self, outcomes: Array) -> Array:
        """``[1, d]`` for outcomes (n, N)."""
        moves = (outcomes - self.set.frame.centre) / self.spread
        return np.column_stack([np.ones(len(outcomes)), moves])


def require_linear(term: WorstCaseTerm) -> None:
    """Raise `UnsupportedModelError` unless a term's loss is a convex network of affine pieces."""
    if term.measure.is_event:
        raise UnsupportedModelError(
            f"{term} is a probability, which is not a linear program in each outcome."
        )
    advice = 'Use sums and maxima of affine terms, or rule="affine" for every decision that waits.'
    if not term.is_readable and term.set.outcomes is not None:
        raise UnsupportedModelError(f"{term} is not piecewise affine. {advice}")
    loss = term.network
    curved = [*(each for each in loss.features if not isinstance(each, cp.Variable)), *loss.definitions]
    is_curved = loss.quadratic is not None or loss.softness is not None or loss.is_averaged
    if is_curved or not loss.is_convex or find(curved, Adaptive):
        raise UnsupportedModelError(
            f"{term} is not convex and piecewise affine in the outcome and the decisions that wait. {advice}"
        )
    for decision in find(loss.features, Adaptive):
        if decision._variable is not term.variable:
            raise UnsupportedModelError(
                f"{term} holds {decision.name()} beside a random variable that it does not wait for. Declare one "
                "vector for both random variables, and index it."
            )


def require_fixed_recourse(stages: Stages) -> None:
    """Random coefficients and integers among the decisions that wait need a decision for each outcome."""
    if stages.set.outcomes is not None or (stages.is_fixed and not stages.is_whole.any()):
        return
    moving = abs(stages.later).sum(axis=0) > abs(stages.matrix).sum(axis=0)
    culprit = next(each for each in stages.waiting if each.is_whole or moving[each.entries].any())
    assert culprit.decision is not None
    fault = "takes whole numbers" if culprit.is_whole else f"is multiplied by {stages.variable.name()}"
    raise UnsupportedModelError(
        f"{culprit.decision.name()} waits for the outcome and {fault}, which is supported only on finitely many "
        "outcomes. Use FiniteSupport, Scenarios of those, or a set that stays on the samples, such as KullbackLeibler; "
        "or make it an ordinary variable."
    )


def read_stages(decisions: Decisions, places: Sequence[int]) -> list[Stages]:
    """One for each random variable of the terms at ``places``, in the user's units. The model's own columns are x."""
    terms = decisions.model.terms
    variables = {id(terms[place].variable): terms[place].variable for place in places}
    return [
        _read(decisions, variable, [place for place in places if terms[place].variable is variable])
        for variable in variables.values()
    ]


def _read(decisions: Decisions, variable: RandomVariable, places: Sequence[int]) -> Stages:
    """A maximum becomes an entry of y that is above each of its arguments."""
    spread = np.linalg.norm(variable._standardized.frame.basis, axis=1)
    spread, side, width = np.where(spread > 0, spread, 1), 1 + variable.size, decisions.width
    limits, losses, nodes = [], [], 0
    for place in places:
        term = decisions.model.terms[place]
        loss, count = term.network, len(term.network.owner)
        polynomials = Affine(loss.coefficients @ decisions.features[place]) * np.tile([1, *spread], count)
        links, owner = loss.links, loss.owner
        if term.measure.is_pointwise and links[-1:].nnz == 1 and not len(polynomials[-side:].entries()[0]):
            # The largest of several rows is at most 0 when each is.
            (top,) = links[-1:].indices
            others = np.delete(np.arange(links.shape[1]), top)
            links, owner = links[:-1][:, others], np.where(owner == top, -1, owner - (owner > top))[:-1]
        owned = np.flatnonzero(owner >= 0)
        links = sp.coo_array(links - sp.csr_array((np.ones(len(owned)), (owned, owner[owned])), links.shape))
        shape = len(owner) * side, width + nodes + links.shape[1]
        rows = polynomials[: shape[0]] + Affine.from_entries(
            links.row.astype(int) * side, width + nodes + links.col.astype(int), links.data, shape
        )
        nodes += links.shape[1]
        limits.append(rows if term.measure.is_pointwise else rows[:-side])
        losses += [] if term.measure.is_pointwise else [rows[-side:]]
    matrix = Affine.stack([*limits, *(losses or [Affine.of(0.0, side)])]).padded(width + nodes)

    waiting, columns = [], [np.zeros(0, dtype=int)]
    for decision in decisions.model.variables:
        if isinstance(decision, Adaptive) and decision._variable is variable:
            entries = sum(map(len, columns)) + np.arange(decision.size)
            waiting.append(Waiting(decision, entries, np.isin(np.arange(variable.size), decision._seen)))
            columns.append(np.arange(width)[decisions.columns(decision)])
    own = np.concatenate([*columns, width + np.arange(nodes)])
    waiting += [Waiting(None, np.arange(len(own) - nodes, len(own)), np.ones(side - 1, dtype=bool))] * (
        nodes > 0
    )
    first = sp.csr_array(matrix[:, :width] @ sp.diags_array(1.0 * ~np.isin(np.arange(width), own)))
    first.eliminate_zeros()
    terms = [place for place in places if not decisions.model.terms[place].measure.is_pointwise] or [-1]
    standardized = variable._standardized
    if len(own) > nodes and (cells := standardized.cell_fact) and (listed := cells.listed()) is not None:
        standardized = standardized.with_facts(
            listed if fact is cells else fact for fact in standardized.facts
        )
    equal = np.zeros(matrix.shape[0] // side, dtype=bool)
    return _paired(
        Stages(
            variable, standardized, spread, first, matrix[:, own], equal, terms, waiting, np.ones(len(own))
        )
    )


def _paired(stages: Stages) -> Stages:
    """Two constraints that are each other's negative become one equation, and those that read ``0 <= 0`` go."""
    matrix, side = sp.hstack([stages.first, stages.later], format="csr"), stages.side
    bounds, seen = matrix.indptr[::side], dict[tuple[bytes, ...], int]()
    equal, kept = stages.equal.copy(), stages.is_loss | (np.diff(bounds) > 0)
    matrix.sort_indices()
    for row in np.flatnonzero(kept & ~stages.is_loss).tolist():
        part = slice(bounds[row], bounds[row + 1])
        places = (
            np.diff(matrix.indptr[row * side : (row + 1) * side + 1]).tobytes(),
            matrix.indices[part].tobytes(),
        )
        if (other := seen.get((*places, (-matrix.data[part]).tobytes()))) is not None:
            equal[other], kept[row] = True, False
        else:
            seen[*places, matrix.data[part].tobytes()] = row
    rows = np.flatnonzero(np.repeat(kept, side))
    return replace(stages, first=stages.first[rows], later=stages.later[rows], equal=equal[kept])
