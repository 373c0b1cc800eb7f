"""Smooth atoms of the outcome, read as soft nodes."""

from typing import Any

import numpy as np

from dro._typing import Array
from dro.losses.atoms import leaf_value
from dro.losses.network import Network, constant, parts_of, unsupported
from dro.losses.softness import Curve
from dro.losses.triplets import Triplets, stack


def _require_smooth(network: Network, node: Any) -> None:
    if network.knowledge is None or not network.knowledge.is_smooth:
        raise unsupported(node, "this set and risk measure do not support smooth functions of the outcome")


def _above_zero(network: Network, node: Any, form: Triplets, curve: Curve, width: float) -> Triplets:
    _require_smooth(network, node)
    return network.soft_maximum(constant(np.zeros(form.size), node), form, curve, width, node)


def logistic(network: Network, node: Any, form: Triplets) -> Triplets:
    return _above_zero(network, node, form, Curve.LOGISTIC, 1.0)


def huber(network: Network, node: Any, form: Triplets) -> Triplets:
    """CVXPY's is the square up to M, and then has the slope 2 M."""
    width = float(leaf_value(node.M))
    return _above_zero(network, node, network.absolute(form, node), Curve.HUBER, width or 1.0).scaled(
        2 * width
    )


def log_sum_exp(network: Network, node: Any, form: Triplets, groups: Array) -> Triplets:
    """Join each group's entries in pairs, until one is left."""
    _require_smooth(network, node)
    while (half := groups.shape[1] // 2) > 0:
        first, second = (form.take(groups[:, start : start + half].ravel()) for start in (0, half))
        joined = form.size + np.arange(first.size).reshape(-1, half)
        form = stack([form, network.soft_maximum(first, second, Curve.LOGISTIC, 1.0, node)])
        groups = np.hstack([joined, groups[:, 2 * half :]])
    return form.take(groups.ravel())


def square(network: Network, node: Any, form: Triplets) -> Triplets:
    """Any width gives the same square. The entry's likely size lets the network's slopes suggest the right units."""
    assert network.knowledge is not None
    if not network.is_biaffine(form):
        raise unsupported(node, "the argument of a square must be affine")
    monomials, entries = parts_of(form.columns)
    spreads = np.append(0, np.linalg.norm(network.knowledge.basis, axis=1))
    sizes = np.sqrt(np.bincount(entries, (form.values * spreads[monomials]) ** 2, 1))
    width = float(sizes[0] or sizes.max() or 1.0)
    return _above_zero(network, node, network.absolute(form, node), Curve.SQUARE, width).scaled(width)
