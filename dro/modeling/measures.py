"""Risk measures: what a worst-case term takes of its loss's distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dro._typing import Array


@dataclass(frozen=True)
class Measure(ABC):
    """A number that sums up a distribution of losses. ``tail`` is the share of outcomes that it looks at."""

    tail: float = 1.0

    # It is the least, over a threshold t, of the expectation of ``t + (loss - t)+ / tail``.
    has_threshold: ClassVar[bool] = False
    # It looks only at whether ``loss >= 0``, so it is not convex in the decisions.
    is_event: ClassVar[bool] = False
    # It looks at every outcome of the support, however unlikely.
    is_pointwise: ClassVar[bool] = False
    # It is a safe restriction of what the user wrote, and may rule out valid decisions.
    is_restriction: ClassVar[bool] = False

    @abstractmethod
    def of(self, losses: Array, probabilities: Array) -> float:
        """Its value for a discrete distribution; both arrays are (n,)."""


class Expectation(Measure):
    """The mean loss."""

    def of(self, losses: Array, probabilities: Array) -> float:
        return float(probabilities @ losses)


class CVaR(Measure):
    """The mean of the worst ``tail`` share of the losses."""

    has_threshold = True

    def of(self, losses: Array, probabilities: Array) -> float:
        order = np.argsort(-losses)
        shares = probabilities[order]
        before = np.append(0, np.cumsum(shares)[:-1])
        return float(np.clip(self.tail - before, 0, shares) @ losses[order] / self.tail)


class Chance(CVaR):
    """A CVaR that stands for a chance constraint: if it is at most 0, then ``P(loss > 0) <= tail``."""

    is_restriction = True


class Probability(Measure):
    """The probability of ``loss >= 0``."""

    is_event = True

    def of(self, losses: Array, probabilities: Array) -> float:
        return float(probabilities @ (losses >= 0))


class Maximum(Measure):
    """The largest loss, which a robust inequality bounds."""

    is_pointwise = True

    def of(self, losses: Array, probabilities: Array) -> float:
        return float(losses.max())
