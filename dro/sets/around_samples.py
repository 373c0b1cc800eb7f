"""What the sets that are built around samples share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from dro import inputs
from dro._typing import Array
from dro.errors import InputError
from dro.facts.base import Fact, Witness
from dro.facts.cells.reweighting import Divergence, Reweighting
from dro.sets.base import AmbiguitySet

# Each sample adds rows to the program, for every piece of the loss.
MAX_SAMPLES = 200_000


class AroundSamples(AmbiguitySet):
    """A ball about the samples' distribution. Samples of zero weight are not part of it."""

    samples: Array
    weights: Array
    radius: float
    _axes = {"samples": (1,)}

    def __init__(self, samples: Any, radius: float, weights: Any = None) -> None:
        rows = (
            len(samples)
            if isinstance(samples, list | tuple)
            else next(iter(getattr(samples, "shape", ())), 0)
        )
        if rows > MAX_SAMPLES:
            raise InputError(
                f"samples has {rows:,} rows, and the limit is {MAX_SAMPLES:,}. Merge or thin them."
            )
        table, shape, labels = inputs.samples(samples, "samples", matrices=True)
        shares = _shares(
            weights, len(table), samples.index if isinstance(samples, pd.Series | pd.DataFrame) else None
        )
        table, shares = inputs.read_only(table[shares > 0]), inputs.read_only(shares[shares > 0])
        radius = inputs.number(radius, "radius", at_least=0)
        self._store(samples=table, radius=radius, weights=shares, shape=shape, labels=labels)

    @classmethod
    def from_samples(cls, data: Any, radius: float, **options: Any) -> Self:
        """The same as the constructor. `select_radius` chooses a radius from the data.

        Parameters
        ----------
        data : table
            A row per observation; a vector for a scalar, and three axes for a matrix. A DataFrame's columns name
            the coordinates.
        radius : float
            The size of the ball. 0 gives the sample average.
        **options
            The constructor's other arguments, such as ``weights``.

        Returns
        -------
        AmbiguitySet
            A ball of this class.
        """
        return cls(data, radius, **options)


class DivergenceBall(AroundSamples):
    """A ball of distributions on the samples themselves."""

    _divergence: ClassVar[type[Divergence]]

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        yield Reweighting(self.samples, self.weights, (self._divergence(self.radius),))
        yield Witness(self.samples, self.weights)


def _shares(weights: Any, count: int, rows: pd.Index | None) -> Array:
    if weights is None:
        return np.full(count, 1 / count)
    values = inputs.array(weights, "weights")
    if values.size != count or values.size != max(values.shape, default=1):
        raise InputError(
            f"weights must have an entry for each of the {count} samples, but has shape {values.shape}."
        )
    if rows is not None and isinstance(weights, pd.Series) and not inputs.same_labels(rows, weights.index):
        values = values[inputs.alignment(inputs.labels_of(weights.index, "weights"), rows, "weights")]
    if values.min() < 0 or not values.any():
        index = np.argmin(values)
        raise InputError(
            f"weights must be non-negative and not all zero, but has {values.flat[index]:g} in row {index}."
        )
    return values.ravel() / values.sum()
