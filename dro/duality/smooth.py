"""A loss with smooth atoms, which can be evaluated and bounded at given outcomes, but has no pieces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from dro._typing import Array
from dro.duality.formulations import Shape
from dro.duality.payoffs import Payoff, Piecewise
from dro.errors import UnsupportedModelError
from dro.facts.coordinates import Embedding, StandardAtoms
from dro.losses import Loss
from dro.losses.softness import Curve
from dro.solving.affine import Affine
from dro.solving.cones import EXP, NONNEG, soc
from dro.solving.program import Program


def payoff_of(loss: Loss) -> Piecewise | Smooth:
    return Piecewise(loss) if loss.softness is None else Smooth(loss)


@dataclass(frozen=True, eq=False)
class Smooth(Payoff):
    """A convex network in which some nodes are soft. Its ``phi`` is the program's ``[1, columns]``."""

    loss: Loss
    convex = True
    has_pieces = False

    @cached_property
    def _network(self) -> Piecewise:
        return Piecewise(self.loss)

    @property
    def asymptote(self) -> Loss | None:
        assert self.loss.softness is not None
        return None if self.loss.softness.has_square else replace(self.loss, softness=None)

    def shape(self, on_points: bool = False) -> Shape:
        raise UnsupportedModelError(
            "A smooth loss has no conic dual over this set. A Wasserstein ball of order 1 has an exact "
            "reformulation for one, unless a support constraint is active."
        )

    def within(self, embedding: Embedding, cells: slice) -> Payoff:
        return Smooth(cast(Piecewise, self._network.within(embedding, cells)).loss)

    def values(self, atoms: StandardAtoms, point: Array) -> Array:
        return self._network.values(atoms, point)

    def tangent(self, atoms: StandardAtoms, point: Array, beyond: int = 2000) -> Affine | None:
        """Always, since the programs that ask for one may be linear."""
        if (linear := self._network.tangent(atoms, point, beyond=0)) is None:
            return None
        return linear + (self.expectation(atoms, point) - linear.value(point))

    def epigraph(self, program: Program, atoms: StandardAtoms, weights: Array) -> Affine:
        loss, softness, count = self.loss, self.loss.softness, len(weights)
        if softness is None or self._network.is_constant:
            return self._network.epigraph(program, atoms, weights)
        columns = program.variable(count * len(softness.curves))
        rows = self._network.polynomials_at(atoms, weights) + columns.mapped(loss.links, count)
        positions, places = (np.arange(len(each)).reshape(count, -1) for each in (rows, columns))
        kinked = np.flatnonzero(softness.curves[loss.owner[:-1]] == Curve.KINK)
        program.constrain(NONNEG, columns[places[:, loss.owner[kinked]]] - rows[positions[:, kinked]])
        for curve in np.setdiff1d(softness.curves, Curve.KINK):
            nodes = np.flatnonzero(softness.curves == curve)
            starts = positions[:, np.searchsorted(loss.owner[:-1], nodes)]
            inverse = np.tile(1 / softness.widths[nodes], count)
            heights, steps = (
                (each - rows[starts]) * inverse for each in (columns[places[:, nodes]], rows[starts + 1])
            )
            _above_curve(program, curve, heights, steps, Affine.of(weights.repeat(len(nodes))))
        return rows[positions[:, -1]]


def _above_curve(program: Program, curve: Curve, heights: Affine, steps: Affine, units: Affine) -> None:
    """``heights >= units * g(steps / units)``."""
    count = len(units)
    if curve == Curve.LOGISTIC:  # exp(-h) + exp(t - h) <= 1
        shares = program.variable(count)
        program.constrain(EXP, Affine.interleave([-heights, units, shares]))
        program.constrain(EXP, Affine.interleave([steps - heights, units, units - shares]))
        return
    # The step is at most a curved part, which is squared, and for Huber's function a straight one.
    curved = program.variable(count)
    if curve == Curve.HUBER:
        straight = program.multipliers(NONNEG, count)
        heights, steps = (heights - straight) * 2, steps - straight
    program.constrain(NONNEG, curved - steps)
    program.constrain(soc(3), Affine.interleave([heights + units, heights - units, curved * 2]))
