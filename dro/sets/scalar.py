"""What the sets of one scalar share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dro import inputs
from dro._typing import Array
from dro.errors import InputError


def scalar_location(value: Any, owner: str, name: str = "mean") -> dict[str, Any]:
    """The attributes ``name``, ``shape`` and ``labels`` of a set of one scalar."""
    values, labels = inputs.vector(value, name)
    if values.size != 1:
        raise InputError(
            f"{owner} describes one scalar, but {name} has {values.size} entries. Give one number."
        )
    return {name: float(values.item()), "shape": values.shape, "labels": labels}


def scalar_samples(data: Any, owner: str) -> tuple[Array, tuple[int, ...], pd.Index | None]:
    """`inputs.samples`, for data with one column."""
    table, shape, labels = inputs.samples(data)
    if table.shape[1] != 1:
        raise InputError(
            f"{owner} describes one scalar, but data has {table.shape[1]} columns. Pass one of them."
        )
    return table, shape, labels


def sample_mean(data: Any, owner: str) -> tuple[Array, Array, Any]:
    """The table (n, 1), its deviations (n,) from its mean, and that mean as a user would pass it."""
    table, shape, labels = scalar_samples(data, owner)
    mean = inputs.moments(table)[0]
    return table, np.ravel(table - mean), inputs.labelled(mean, shape, labels)


def breakpoints_of(values: Any) -> Array:
    """A strictly increasing vector, which may be empty."""
    breakpoints = np.atleast_1d(inputs.array(values, "breakpoints"))
    if breakpoints.ndim != 1 or (np.diff(breakpoints) <= 0).any():
        raise InputError(
            f"breakpoints must be a strictly increasing vector, but is {breakpoints.tolist()!r:.80}."
        )
    return breakpoints
