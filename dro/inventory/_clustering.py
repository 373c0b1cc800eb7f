"""From distances to a fulfillment tree, by hierarchical clustering."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from dro import inputs
from dro._typing import Array
from dro.errors import InputError
from dro.inventory._tree import Group, describe
from dro.tolerances import INPUT_ROUNDING, SINGLE_PRECISION

# The linkages whose heights are distances between locations and never fall from child to parent.
LINKAGES = ("average", "complete", "single", "weighted")


def read_square(value: Any, name: str, names: pd.Index | None) -> tuple[Array, pd.Index | None]:
    """A matrix with a row and a column per location, aligned to ``names``, and the names in force."""
    values = inputs.array(value, name)
    size = len(values) if names is None and values.ndim else 1 if names is None else len(names)
    if values.shape != (size, size) or not size:
        raise InputError(
            f"{name} must be square, with a row and a column per location, but has shape {values.shape}"
            + ("." if names is None else f" for {size} locations.")
        )
    return inputs.aligned_square(values, value, name, names)


def read_distances(value: Any, names: pd.Index | None) -> tuple[Array, pd.Index | None]:
    distances, names = read_square(value, "distances", names)
    if distances.min() < 0:
        pair = np.unravel_index(np.argmin(distances), distances.shape)
        raise InputError(
            f"distances must not be negative, but is {distances[pair]:g} at {_pair(pair, names)}."
        )
    asymmetry = np.abs(distances - distances.T)
    if asymmetry.max() > SINGLE_PRECISION * distances.max():
        pair = np.unravel_index(np.argmax(asymmetry), distances.shape)
        raise InputError(
            f"distances is not symmetric: it has {distances[pair]:g} and {distances.T[pair]:g} for "
            f"{_pair(pair, names)}. Pass the mean or the larger of the two directions."
        )
    return (distances + distances.T) / 2, names


def _pair(pair: tuple[Any, ...], names: pd.Index | None) -> str:
    return describe(map(int, pair), names)


def priced(distances: Array, cost: Callable[[float], float]) -> Array:
    """The cost of each distance. ``cost`` is called with one float at a time, so any Python function serves."""
    if not callable(cost):
        raise InputError(
            f"cost must be a function of distance, such as `lambda d: 1 + d / 50`, not {cost!r:.60}."
        )
    distinct, where = np.unique(distances, return_inverse=True)
    costs = [inputs.number(cost(float(d)), f"cost({d:g})", at_least=0) for d in distinct]
    return np.array(costs)[where].reshape(distances.shape)


def cluster(distances: Array, linkage: str, max_levels: int | None) -> tuple[list[Group], Array]:
    """Groups, each after those inside it, and the linkage distance at which each was formed.

    With ``max_levels``, the range of those distances is cut into equal bands, and a group that joins a
    larger one within its band is dropped. Groups formed at one distance are always joined.
    """
    if linkage not in LINKAGES:
        raise InputError(f"linkage must be one of {', '.join(LINKAGES)}, but is {linkage!r}.")
    bands = None if max_levels is None else inputs.count(max_levels, "max_levels")
    size = len(distances)
    if size == 1:
        return [], np.zeros(0)
    merges = hierarchy.linkage(squareform(distances, checks=False), linkage)
    groups: list[Group] = [(location,) for location in range(size)]
    parents = np.full(2 * size - 1, -1)
    for index, (left, right) in enumerate(merges[:, :2].astype(int)):
        groups.append(tuple(sorted(groups[left] + groups[right])))
        parents[[left, right]] = index
    heights = merges[:, 2]
    level = np.cumsum(np.diff(heights, prepend=heights[0]) > INPUT_ROUNDING * heights[-1])
    if bands is not None and level[-1] >= bands:
        level = np.searchsorted(np.linspace(heights[0], heights[-1], bands + 1)[1:-1], heights)
    kept = np.flatnonzero(np.append(level[parents[size:-1]] > level[:-1], True))
    return [groups[size + index] for index in kept], heights[kept]
