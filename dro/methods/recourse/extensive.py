"""The extensive form: a decision for each history among finitely many outcomes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.methods.recourse.stages import Stages, Waiting
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, ZERO
from dro.solving.program import Program, require_entries
from dro.tolerances import LAST_DIGITS

# Atoms that a solver found this near, in standard units, are one. A set's own outcomes are one only within rounding.
SAME_VALUE = 1e-8


@dataclass(frozen=True, eq=False)
class Tree:
    """One decision for each of ``histories`` (H, entries seen), which are in standard units."""

    waiting: Waiting
    histories: Array

    def values(self, coefficients: Array, features: Array) -> Array:
        """The decision at one outcome's ``[1, d]``, as a single row. It is NaN after a history not in the tree."""
        seen = features[1:][self.waiting.seen]
        distances = np.abs(self.histories - seen).max(axis=1)
        nearest = coefficients.T[[np.argmin(distances)]]
        return nearest if distances.min() <= 10 * SAME_VALUE else nearest * np.nan


@dataclass(frozen=True, eq=False)
class Extensive:
    """``rows`` (R n) has each row at all n ``outcomes``, and ``losses`` (L n) are the last of them.

    Each of ``trees`` has its ``coefficients``, entry by entry. ``columns`` (len(y), n) are those of y at each outcome.
    """

    outcomes: Array
    columns: Array
    rows: Affine
    losses: Affine
    trees: list[Tree]
    coefficients: list[Affine]


def add_extensive(program: Program, stages: Stages, outcomes: Array) -> Extensive:
    """Impose the constraints at each of the outcomes (n, N). Outcomes that look the same to a decision share it."""
    count, side, height = len(outcomes), stages.side, len(stages.equal)
    stored = stages.first.nnz + stages.later.nnz + sum(each.affine.stored for each in stages.cones)
    require_entries(count * stored, "The extensive form", "Use fewer outcomes.")
    monomials = stages.monomials(outcomes)
    nearness = (
        SAME_VALUE * stages.spread
        if stages.set.outcomes is None
        else LAST_DIGITS * np.abs(outcomes).max(axis=0)
    )
    labels = np.column_stack([_labels(*pair) for pair in zip(outcomes.T, nearness, strict=True)])
    places, trees, coefficients = np.zeros((len(stages.units), count), dtype=int), [], []
    for waiting in stages.waiting:
        _, first, history = np.unique(labels[:, waiting.seen], axis=0, return_index=True, return_inverse=True)
        start, size = program.width, len(waiting.entries)
        coefficients.append(program.variable(size * len(first)))
        program.steps |= dict.fromkeys(range(start, program.width) if waiting.is_whole else (), 1.0)
        places[waiting.entries] = start + len(first) * np.arange(size)[:, None] + history.ravel()
        trees.append(Tree(waiting, monomials[first, 1:][:, waiting.seen]))
    later = sp.coo_array(stages.later)
    owners, powers = np.divmod(later.row.astype(int), side)
    rows = Affine(stages.first).mapped(monomials, height) + Affine.from_entries(
        (count * owners[:, None] + np.arange(count)).ravel(),
        places[later.col].ravel(),
        (later.data[:, None] * monomials.T[powers]).ravel(),
        (height * count, program.width),
    )
    program.constrain(ZERO, rows[np.repeat(stages.equal, count)])
    program.constrain(NONNEG, -rows[np.repeat(~stages.equal & ~stages.is_loss, count)])
    copies = Affine.columns(
        np.vstack([np.zeros(count, dtype=int), places]).T.ravel()
    )  # [1, y] at each outcome
    for each in stages.cones:
        program.constrain(each.cone, copies.mapped(each.affine, count))
    return Extensive(outcomes, places, rows, rows[np.repeat(stages.is_loss, count)], trees, coefficients)


def _labels(values: Array, nearness: float) -> Array:
    order, labels = np.argsort(values), np.zeros(len(values), dtype=int)
    labels[order[1:]] = np.cumsum(np.diff(values[order]) > nearness)
    return labels
