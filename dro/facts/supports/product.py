"""A support on some coordinates of a longer random vector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.facts.base import Hint, Lift
from dro.facts.coordinates import Frame
from dro.facts.supports.base import SupportFact
from dro.solving.affine import Affine
from dro.solving.cones import Rows


@dataclass(frozen=True, eq=False)
class OnBlock(SupportFact):
    """``fact`` on the ``entries`` of a vector of length ``size``.

    The vector's frame must be block diagonal, with the block ``own`` on its standard ``coordinates``.
    """

    fact: SupportFact
    own: Frame
    entries: slice
    coordinates: slice
    size: int

    @property
    def polyhedral(self) -> bool:  # type: ignore[override]
        return self.fact.polyhedral

    def hint(self) -> Hint:
        hint = self.fact.hint()
        if hint.lower is None or hint.upper is None:
            return Hint()
        lower, upper = np.outer([-np.inf, np.inf], np.ones(self.size))
        lower[self.entries], upper[self.entries] = hint.lower, hint.upper
        return Hint(lower=lower, upper=upper)

    def _selection(self, frame: Frame, lifted: int = 0) -> sp.csr_array:
        """The matrix that takes the block's own ``[1, u, w]`` from the whole vector's."""
        columns = np.arange(1 + frame.rank + lifted)
        taken = np.concatenate([[0], columns[1:][self.coordinates], columns[1 + frame.rank :]])
        return sp.eye_array(len(columns), format="csr")[taken]

    def lift(self, frame: Frame) -> Lift:
        lift = self.fact.lift(self.own)
        selection = self._selection(frame, lift.width)
        rows = [Rows(b.cone, Affine(b.affine.padded(selection.shape[0]) @ selection)) for b in lift.pointwise]
        return Lift(rows, width=lift.width)

    def one_norm(self, frame: Frame) -> sp.csr_array | None:
        rows = self.fact.one_norm(self.own)
        return None if rows is None else rows @ self._selection(frame)

    def nearest(self, frame: Frame, points: Array) -> Array:
        points = points.copy()
        points[:, self.coordinates] = self.fact.nearest(self.own, points[:, self.coordinates])
        return points

    def excess(self, frame: Frame, points: Array) -> Array:
        return self.fact.excess(self.own, points[:, self.coordinates])

    def curved(self, frame: Frame) -> Array | bool:
        return self.fact.curved(self.own)

    def clearance(self, frame: Frame) -> float:
        return self.fact.clearance(self.own)
