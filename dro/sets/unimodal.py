"""One peak, at a known place."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dro import inputs
from dro.errors import InputError
from dro.facts.base import Fact, Hint, Moment, Role
from dro.facts.coordinates import Frame, StandardAtoms
from dro.facts.univariate import has_member
from dro.sets.base import AmbiguitySet


class Unimodal(AmbiguitySet):
    """Every distribution of a scalar whose density rises up to ``mode`` and falls after it, with any mass at it.

    Join it with an interval, with moments, and with `Symmetric`, but not with a set around samples. The moments method
    solves it: any loss at fixed decisions, and piecewise-affine or quadratic ones with decisions. A worst case has a
    density with a few steps, and is reported as a fine grid of atoms with the same moments and expected loss.

    Parameters
    ----------
    mode : float
        It lies within ``sqrt(3)`` standard deviations of the mean.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.MeanCovariance(100, 20**2) & dro.Unimodal(100))
    >>> round(dro.evaluate(dro.sup_probability(cp.abs(demand - 100) >= 40)).value, 4)  # Gauss's inequality
    0.1111
    """

    mode: float

    def __init__(self, mode: Any) -> None:
        values, labels = inputs.vector(mode, "mode")
        if values.size != 1:
            raise InputError(
                f"Unimodal describes one scalar, but mode has {values.size} entries. Give one number."
            )
        self._store(mode=float(values.item()), shape=values.shape, labels=labels)

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        yield _Mode(self.mode)


@dataclass(frozen=True, eq=False)
class _Mode(Fact):
    """It has no conic form: the moments method reads it as a mixture of uniform laws."""

    mode: float
    role = Role.BLACK_BOX

    def hint(self) -> Hint:
        return Hint(centre=np.array([self.mode]))

    def finite(self) -> Sequence[Fact]:
        return ()

    def shows_nonempty(self, frame: Frame, facts: Sequence[Fact]) -> bool:
        return has_member(frame, facts)

    def violation(self, frame: Frame, atoms: StandardAtoms) -> float:
        """The only discrete member is the one that stays at the mode."""
        return 0.0 if (frame.to_user(atoms.points) == self.mode).all() else np.inf

    def scalar_moments(self) -> Sequence[Moment]:
        return ()

    def scalar_shape(self) -> Mapping[str, float]:
        return {"mode": self.mode}
