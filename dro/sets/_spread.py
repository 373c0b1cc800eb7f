"""Input shared by the sets that are stated by a spread for each coordinate and their correlations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dro import inputs
from dro._typing import Array
from dro.errors import InputError
from dro.facts.coordinates import whiten
from dro.tolerances import SINGLE_PRECISION


def read_spread(
    mean: Any, spread: Any, name: str, correlation: Any
) -> tuple[Array, Array, Array | None, pd.Index | None]:
    """The mean, the spread called ``name``, the correlation matrix if there is one, and the labels."""
    values, labels = inputs.vector(mean, "mean")
    spreads, labels = inputs.vector_like(spread, name, values.shape, labels)
    inputs.require_nonnegative(spreads, name, labels)
    if correlation is None:
        return values, spreads, None, labels
    matrix, labels = inputs.covariance(correlation, "correlation", values.size, labels)
    if (off := np.abs(np.diag(matrix) - 1) > SINGLE_PRECISION).any():
        index = np.argmax(off)
        raise InputError(
            f"correlation must have ones on its diagonal, but has {matrix[index, index]:g} at "
            f"{inputs.coordinate(labels, index)}. Put the scale in {name}."
        )
    return values, spreads, matrix, labels


def spread_matrix(spread: Array, correlation: Array | None) -> Array:
    """``diag(spread) @ correlation @ diag(spread)``."""
    return np.outer(spread, spread) * (np.eye(spread.size) if correlation is None else correlation)


def fit_spread(table: Array) -> tuple[Array, Array, Array, Array]:
    """A table's mean, standard deviations and correlation matrix, and its rows (n, r) whitened by them."""
    mean, cov = inputs.moments(table)
    std = np.sqrt(np.diag(cov))
    scale = np.where(std > 0, std, 1)
    correlation = cov / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    return mean, std, correlation, (table - mean) @ whiten(spread_matrix(std, correlation))[1].T


def equal_weights(table: Array) -> Array:
    return np.full(len(table), 1 / len(table))
