"""Bounds on the expectation of one convex function of many linear forms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dro._typing import Array
from dro.facts.auxiliaries import Auxiliaries
from dro.facts.base import Lift, Moment
from dro.facts.coordinates import Frame, cached_per_frame
from dro.facts.expectations.base import Deviations, ExpectationFact
from dro.solving.affine import Affine
from dro.solving.cones import EXP, NONNEG, Cone, Rows, soc
from dro.solving.program import require_entries


@dataclass(frozen=True, eq=False)
class Profile:
    """A convex function of one number t, and its epigraph.

    Each cone comes with a table of rows over ``[1, t, w_0, w_1, ...]``; together they say that
    ``w_0 >= function(t)``. The function must pickle, so it cannot be a lambda.
    """

    function: Callable[[Array], Array]
    epigraph: Sequence[tuple[Cone, Sequence[Sequence[float]]]]


EXPONENTIAL = Profile(np.exp, [(EXP, [[0, 1, 0], [1, 0, 0], [0, 0, 1]])])
SQUARE = Profile(np.square, [(soc(3), [[1, 0, 1], [-1, 0, 1], [0, 2, 0]])])


@dataclass(frozen=True, eq=False)
class Ridges(ExpectationFact):
    """``E f(directions[j] @ (z - origin) + offsets[j]) <= bounds[j]`` for each j.

    Scale the directions so that the arguments and the bounds are of order 1.
    """

    profile: Profile
    directions: Array
    origin: Array
    offsets: Array | float = 0.0
    bounds: Array | float = 1.0

    @cached_per_frame
    def _forms(self, frame: Frame) -> Array:
        return frame.affine_rows(self.directions, self.origin, self.offsets)

    @cached_per_frame
    def own_axes(self, frame: Frame) -> Array | None:
        used = self._forms(frame)[:, 1:] != 0
        return used.argmax(axis=1) if (used.sum(axis=1) <= 1).all() else None

    def deviations(self, frame: Frame) -> Deviations | None:
        power, axes = {np.abs: 1, np.square: 2}.get(self.profile.function), self.own_axes(frame)  # type: ignore[call-overload]
        if power is None or axes is None:
            return None
        forms = self._forms(frame)
        return Deviations.of(power, forms[:, 0], forms[:, 1:].sum(axis=1), self._limits(), axes, frame.rank)

    def _limits(self) -> Array:
        return np.broadcast_to(self.bounds, len(self.directions))

    def lift(self, frame: Frame) -> Lift:
        forms = self._forms(frame)
        count, side = forms.shape
        width = len(self.profile.epigraph[0][1][0]) - 2
        lifted = Affine.columns(side + np.arange(count * width))
        inputs = Affine.interleave([Affine.of(np.ones(count)), Affine(forms), lifted], count)
        pointwise = [Rows(cone, inputs.mapped(table, count)) for cone, table in self.profile.epigraph]
        return Lift(pointwise, [Rows(NONNEG, self._limits() - lifted[::width])], count * width)

    def auxiliaries(self, frame: Frame) -> Auxiliaries:
        count, width = len(self.directions), len(self.profile.epigraph[0][1][0]) - 2
        rows = Affine.columns(width * np.arange(count)).padded(count * width)
        return Auxiliaries(rows, self._ridges, self.directions != 0)

    def _ridges(self, outcomes: Array) -> Array:
        return self.profile.function((outcomes - self.origin) @ self.directions.T + self.offsets)

    def on_squares(self, frame: Frame) -> Sequence[Rows] | None:
        if self.profile.function is not np.square:
            return None
        forms = self._forms(frame)
        require_entries(forms.size * forms.shape[1], "The variances", "Use fewer directions or dimensions.")
        squares = (forms[:, :, None] * forms[:, None, :]).reshape(len(forms), -1)
        return [Rows(NONNEG, Affine(np.column_stack([self._limits(), -squares])))]

    def excess(self, frame: Frame, points: Array) -> Array:
        forms, axes = self._forms(frame), self.own_axes(frame)
        with np.errstate(over="ignore"):
            changes = (
                points @ forms[:, 1:].T
                if axes is None
                else points[:, axes] * forms[np.arange(len(axes)), 1 + axes]
            )
            return self.profile.function(forms[:, 0] + changes) - self._limits()

    def curved(self, frame: Frame) -> bool:
        return any(cone != NONNEG for cone, _ in self.profile.epigraph)

    def scalar_moments(self) -> Sequence[Moment]:
        origin = np.asarray(self.origin).item()

        def ridge(slope: float, offset: float, bound: float) -> Moment:
            def function(z: Array) -> Array:
                return self.profile.function(slope * (z - origin) + offset)

            return Moment("A scaled moment", function, -np.inf, bound)

        table = np.column_stack(np.broadcast_arrays(self.directions[:, 0], self.offsets, self.bounds))
        return [ridge(*row) for row in table.tolist()]
