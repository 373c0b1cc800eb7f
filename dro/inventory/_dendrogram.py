"""The picture of a fulfillment tree."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro.inventory._tree import FulfillmentTree
from dro.plotting import axes


def draw(tree: FulfillmentTree, ax: Any) -> Any:
    """Draw each group as a bar at the height of its cost, joined to the groups inside it.

    SciPy's dendrogram does not serve: it takes binary trees whose leaves are at zero.
    """
    ax, size = axes(ax), tree.size
    # Sorting by membership, from the root down, keeps every group's locations side by side.
    order = np.lexsort([np.arange(size), *~tree.members[size:]])
    place = np.zeros(len(tree.costs))
    place[order] = np.arange(size)
    for node in range(size, len(place)):
        children = np.flatnonzero(tree.parents == node)
        left, right = place[children].min(), place[children].max()
        place[node] = (left + right) / 2
        ax.hlines(tree.costs[node], left, right, color="C0")
        ax.vlines(place[children], tree.costs[children], tree.costs[node], color="C0")
    ax.plot(place[:size], tree.costs[:size], "o", color="C1", markersize=4, clip_on=False)
    names = [str(name) for name in tree.index[order]]
    crowded = size * max(map(len, names)) > 50
    ax.set_xticks(range(size), names, rotation=90 * crowded, fontsize=min(10, 320 / size))
    ax.set(xlabel="location", ylabel="cost per unit shipped", ylim=(0, None))
    return ax
