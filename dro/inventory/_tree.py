"""Groups of locations that nest, read from a user's levels."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dro import inputs, matching
from dro._typing import Array
from dro.errors import InputError

Group = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class FulfillmentTree:
    """Distinct groups of n locations. The n single locations come first, and a child before its parent.

    ``members`` (N, n) is boolean, ``costs`` has shape (N,), and ``parents`` (N - 1,) omits the root.
    """

    members: Array
    costs: Array
    parents: Array
    names: pd.Index | None

    @property
    def size(self) -> int:
        return int(self.members.shape[1])

    @property
    def index(self) -> pd.Index:
        return pd.RangeIndex(self.size) if self.names is None else self.names

    def steps(self, lost_sale: float) -> Array:
        """For each group, what a unit costs extra when it must come from outside it."""
        return np.append(self.costs[self.parents], lost_sale) - self.costs

    def pair_costs(self) -> Array:
        """The (n, n) costs of the lowest group that holds both locations."""
        costs = np.empty((self.size, self.size))
        for inside, cost in zip(self.members[::-1], self.costs[::-1], strict=True):
            costs[np.ix_(inside, inside)] = cost
        return costs


def grow(local_cost: Array, groups: Iterable[tuple[Group, float]], names: pd.Index | None) -> FulfillmentTree:
    """The tree of sorted groups, each with its cost and listed after the groups inside it.

    A repeated group is one node at its first cost: no shipment is priced at the later ones.
    """
    size = len(local_cost)
    nodes: list[Group] = [(location,) for location in range(size)]
    costs, latest, parents, top = list(local_cost), list(local_cost), {}, np.arange(size)
    for group, cost in groups:
        children = np.unique(top[list(group)])
        for child in children:
            if not set(nodes[child]) <= set(group):
                raise InputError(
                    f"levels do not nest: the group {describe(group, names)} takes only part of the group "
                    f"{describe(nodes[child], names)} below it. A group must hold lower groups whole."
                )
            if cost < latest[child]:
                raise InputError(
                    f"Costs must not fall toward the root, but the group {describe(group, names)} costs "
                    f"{cost:g} and {describe(nodes[child], names)} below it costs {latest[child]:g}. "
                    "A group's cost is the whole cost of a unit shipped within it, not a surcharge."
                )
        if len(children) == 1:
            latest[children[0]] = cost
            continue
        parents.update(dict.fromkeys(children, len(nodes)))
        top[list(group)] = len(nodes)
        nodes.append(group)
        costs.append(cost)
        latest.append(cost)
    members = np.zeros((len(nodes), size), dtype=bool)
    for row, group in zip(members, nodes, strict=True):
        row[list(group)] = True
    above = np.array([parents[node] for node in range(len(nodes) - 1)], dtype=int)
    return FulfillmentTree(
        inputs.read_only(members), inputs.read_only(np.array(costs)), inputs.read_only(above), names
    )


def describe(group: Iterable[int], names: pd.Index | None) -> str:
    """How a message names a group."""
    shown = [str(location if names is None else names[location]) for location in group]
    return f"[{', '.join(shown if len(shown) <= 8 else [*shown[:6], f'and {len(shown) - 6} more'])}]"


def read_levels(levels: Any, level_costs: Any, local_cost: Any, names: Any) -> FulfillmentTree:
    """The tree that `NestedFulfillment`'s arguments describe."""
    levels = [
        [_listed(group, f"levels[{i}][{j}]", "locations") for j, group in enumerate(groups)]
        for i, level in enumerate(_listed(levels, "levels", "levels"))
        for groups in [_listed(level, f"levels[{i}]", "groups")]
    ]
    level_costs = _listed(level_costs, "level_costs", "costs, one entry per level")
    if len(level_costs) != len(levels):
        raise InputError(f"level_costs has {len(level_costs)} entries, but there are {len(levels)} levels.")
    if len(levels[-1]) != 1:
        raise InputError(
            f"The last of the levels has {len(levels[-1])} groups. End with a root that holds every location."
        )
    root = pd.Index(levels[-1][0], tupleize_cols=False).unique()
    by_position = all(isinstance(location, numbers.Integral) for location in root)
    local, names = read_local_cost(local_cost, read_names(names), len(root), None if by_position else root)
    by_name = names is not None and (not by_position or root.isin(names).any() and 0 not in root)
    known = names if names is not None and (by_name or root.isin(names).all()) else pd.RangeIndex(len(local))
    groups: list[tuple[Group, float]] = []
    for i, level in enumerate(levels):
        costs, _ = inputs.vector_like(level_costs[i], f"level_costs[{i}]", (len(level),), None)
        groups += zip(_partition(level, known, f"levels[{i}]"), costs, strict=True)
    return grow(local, groups, names)


def read_names(names: Any) -> pd.Index | None:
    if names is None:
        return None
    if isinstance(names, pd.Index) and names.empty:
        raise InputError(
            "names is empty. If the table has no columns, check the `sep` that it was read with."
        )
    listed = _listed(names, "names", "location names")
    return matching.labels_of(names if isinstance(names, pd.Index) else pd.Index(listed), "names")


def read_local_cost(
    local_cost: Any, names: pd.Index | None, size: int, default_names: pd.Index | None = None
) -> tuple[Array, pd.Index | None]:
    """A cost per location, and the names in force. One number serves ``size`` unnamed locations."""
    values, own = inputs.vector(local_cost, "local_cost")
    names = next((index for index in (names, own, default_names) if index is not None), None)
    size = len(names) if names is not None else len(values) if values.ndim else size
    if size > inputs.MAX_DIMENSION:
        raise InputError(f"The network has {size} locations, and the limit is {inputs.MAX_DIMENSION}.")
    values, _ = inputs.vector_like(local_cost, "local_cost", (size,), names)
    inputs.require_nonnegative(values, "local_cost", names)
    return values, names


def _listed(value: Any, name: str, holding: str) -> list[Any]:
    if isinstance(value, str | Mapping | pd.DataFrame) or not np.iterable(value):
        raise InputError(f"{name} must be a list of {holding}, but is {value!r:.60}.")
    listed = list(value)
    if not listed:
        raise InputError(f"{name} is empty. Give a list of {holding}.")
    if holding.startswith("location") and not all(map(pd.api.types.is_hashable, listed)):
        raise InputError(f"{name} must be a flat list of {holding}, but is {value!r:.60}.")
    return listed


def _partition(level: list[list[Any]], known: pd.Index, name: str) -> list[Group]:
    """A level's groups as sorted positions, when they hold every location once."""
    position = {location: index for index, location in enumerate(known)}
    seen: set[Any] = set()
    for group in level:
        for location in group:
            if location not in position:
                raise InputError(
                    f"The group {group!r:.80} in {name} holds {location!r}, which is not one of the "
                    f"locations {describe(range(len(known)), known)}."
                    + " Whole numbers are positions, unless you list them in `names`."
                    * (isinstance(location, numbers.Integral) and isinstance(known, pd.RangeIndex))
                )
            if location in seen:
                raise InputError(
                    f"The group {group!r:.80} in {name} repeats {location!r}. List each location once a level."
                )
            seen.add(location)
    if absent := [index for location, index in position.items() if location not in seen]:
        raise InputError(
            f"{name} leaves out {describe(absent, known)}. A location that joins no other is a group of one."
        )
    return [tuple(sorted(position[location] for location in group)) for group in level]
