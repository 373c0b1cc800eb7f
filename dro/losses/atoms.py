"""What reading and evaluating both need to know about CVXPY's atoms."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom

from dro._typing import Array
from dro.errors import UnsupportedModelError
from dro.losses.trees import RandomLeaf, children, current_value, shorten

# Atoms of which every entry is an entry of an argument.
REARRANGING = (
    index,
    special_index,
    cp.reshape,
    transpose,
    Hstack,
    Vstack,
    Concatenate,
    Promote,
    broadcast_to,
    Wrap,
)

# The function `cp.power` of newer CVXPY releases was a class in older ones.
POWER: Any = tuple(
    kind for kind in type(cp.square(cp.Variable())).__mro__ if "power" in kind.__name__.lower()
)


def is_plain(node: Any) -> bool:
    """Tell whether a node is an atom whose ``numeric`` is a function of its children's values."""
    return isinstance(node, Atom) and not isinstance(node, cp.perspective)


def operands(node: Any) -> Sequence[Any]:
    """Return the children of a plain atom; any other node is evaluated whole."""
    return children(node) if is_plain(node) else ()


def dense(value: Any) -> Array:
    """Return a number, an array or a sparse matrix as an array."""
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def second_random_variable(leaf: RandomLeaf) -> UnsupportedModelError:
    """Build the error for a random variable other than the one whose outcomes are given."""
    return UnsupportedModelError(
        f"The expression holds a second random variable, {shorten(leaf)}. Give each its own term, "
        "or describe them together as one random vector and index it."
    )


def leaf_value(leaf: Any) -> Any:
    """Return the value of a constant, which may be sparse, or of a parameter or a variable."""
    if isinstance(leaf, cp.Constant):
        return leaf.value if sp.issparse(leaf.value) else np.asarray(leaf.value)
    if isinstance(leaf, RandomLeaf):
        raise second_random_variable(leaf)
    return current_value(leaf)


def numeric(node: Any, values: Sequence[Any]) -> Array:
    """Apply an atom to values of its children."""
    result = node.numeric([dense(value) for value in values[: len(node.args)]])
    return dense(result).reshape(node.shape)


def sources(node: Any) -> Array:
    """For each entry of a rearranging atom, give its position in the flattened, concatenated arguments."""
    positions, start = [], 0
    for arg in node.args:
        positions.append(np.arange(start, start + arg.size, dtype=float).reshape(arg.shape))
        start += arg.size
    return np.asarray(node.numeric(positions)).astype(np.int64).ravel()


def reduced_axes(node: Any) -> tuple[int, ...]:
    """Return the axes of its first argument along which an atom works."""
    axis, count = getattr(node, "axis", None), node.args[0].ndim
    if axis is None or count == 0:
        return tuple(range(count))
    return tuple(int(one) % count for one in np.atleast_1d(axis))
