"""A known mean."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

from dro import inputs
from dro._typing import Array
from dro.facts.base import Fact
from dro.facts.expectations.moments import MeanIs
from dro.sets.base import AmbiguitySet


class Mean(AmbiguitySet):
    """Every distribution with ``E z = mean``.

    Alone, this bounds only losses that are affine in z. Join it with a support or a measure of spread.
    """

    mean: Array
    _axes = {"mean": (0,)}

    def __init__(self, mean: Any) -> None:
        values, labels = inputs.vector(mean, "mean")
        self._store(mean=values, shape=values.shape, labels=labels)

    @classmethod
    def from_samples(cls, data: Any) -> Self:
        """The set with the mean of the rows of ``data``."""
        table, shape, labels = inputs.samples(data)
        return cls(inputs.labelled(inputs.moments(table)[0], shape, labels))._seen(table)

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        yield MeanIs(self.mean.ravel())
