"""The value of any CVXPY expression at many outcomes at once."""

from collections.abc import Mapping
from functools import reduce
from types import MappingProxyType
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from dro import cvxpy_internals as internals
from dro._typing import Array
from dro.cvxpy_internals import (
    REARRANGING,
    AdaptiveLeaf,
    Add,
    Divide,
    Elementwise,
    Leaf,
    MatMul,
    Negate,
    PartialProblem,
    Sum,
    dense,
    derives,
    is_plain,
)
from dro.errors import InputError
from dro.losses.atoms import (
    leaf_value,
    numeric,
    operands,
    reduced_axes,
    sources,
)
from dro.losses.trees import current_value, find, fold, substitute

NONE_GIVEN: Mapping[int, Any] = MappingProxyType({})


class _Varying(NamedTuple):
    """The values of a node that depends on the outcome, with the points along the first axis."""

    values: Array


def evaluate_at(
    expr: cp.Expression, leaf: cp.Expression | None, points: Array, given: Mapping[int, Any] = NONE_GIVEN
) -> Array:
    """Evaluate an expression at many outcomes, at the current values of its variables and parameters.

    Parameters
    ----------
    expr : cvxpy.Expression
        Any expression.
    leaf : RandomLeaf, cvxpy.Variable or None
        The leaf that takes the outcomes. Its own value is neither read nor set.
    points : ndarray, shape (n, N)
        One outcome in each row.
    given : mapping, optional
        From the ``id`` of a node to a value that it takes instead of its own. For a decision that waits for
        ``leaf``, the value is added to its own.

    Returns
    -------
    ndarray, shape (n, *expr.shape)
        The values. Outside an atom's domain they are what CVXPY gives there, often NaN.
    """
    points = np.asarray(points, dtype=float)
    count = len(points)
    if leaf is not None:
        if points.size != count * leaf.size:
            raise InputError(
                f"points has shape {points.shape}. Give one row of {leaf.size} for each outcome."
            )
        points = points.reshape(count, *leaf.shape)
    if not count:
        return np.empty((0, *expr.shape))

    def visit(node: Any, parts: list[Any]) -> Any:
        if node is leaf:
            return _Varying(points)
        if not parts and isinstance(node, AdaptiveLeaf) and node._variable is leaf is not None:
            return _Varying(node._at(points.reshape(count, -1)) + given.get(id(node), 0))
        if id(node) in given:
            return given[id(node)]
        if not parts and isinstance(node, Leaf):
            return leaf_value(node)
        varying = [isinstance(part, _Varying) for part in parts]
        if not is_plain(node) or any(varying[len(node.args) :]):
            return _evaluate_whole(node, leaf, points, given)
        if not any(varying):
            return numeric(node, parts)
        return _Varying(_evaluate_atom(node, parts[: len(node.args)], count).reshape(count, *node.shape))

    below = (lambda node: () if id(node) in given else operands(node)) if given else operands
    with np.errstate(all="ignore"):
        return np.array(_spread(fold(expr, visit, below), count))


def _spread(part: Any, count: int) -> Array:
    """Give a value its axis of points."""
    if isinstance(part, _Varying):
        return part.values
    return np.broadcast_to(dense(part), (count, *part.shape))


def _evaluate_whole(node: Any, leaf: Any, points: Array, given: Mapping[int, Any]) -> Any:
    """Let CVXPY evaluate a node that is more than a function of its arguments, such as an indicator."""

    # A partial optimization chooses some of its variables itself, and reads the others.
    partial = isinstance(node, PartialProblem)
    for variable in internals.children(node)[1:] if partial else ():
        current_value(variable)
    kinds = (cp.Parameter,) if partial else (cp.Parameter, cp.Variable)

    def value(point: Array | None) -> Array:
        def constant(part: Any) -> Any:
            if part is leaf:
                return cp.Constant(point)
            if id(part) in given and not (partial and isinstance(part, cp.Variable)):
                return cp.Constant(given[id(part)])
            return cp.Constant(leaf_value(part)) if isinstance(part, kinds) else None

        return dense(substitute(node, constant).value).reshape(node.shape)

    if any(part is leaf for part in find(node, Leaf)):
        return _Varying(np.array([value(point) for point in points]))
    return value(None)


def _evaluate_atom(node: Any, parts: list[Any], count: int) -> Array:
    """Return an atom's values at all points, in any shape that flattens to the right order."""
    kind: type = type(node)
    if kind is MatMul and all(1 <= arg.ndim <= 2 for arg in node.args):
        return _matmul(node, parts)
    if derives(kind, Elementwise, Add, Negate, cp.multiply, Divide):
        return _elementwise(node, parts, count)
    if derives(kind, *REARRANGING):  # type: ignore[arg-type]
        flat = [_spread(part, count).reshape(count, -1) for part in parts]
        return (flat[0] if len(flat) == 1 else np.hstack(flat))[:, sources(node)]
    if not any(isinstance(part, _Varying) for part in parts[1:]):
        values = _along_axes(node, parts[0].values, [dense(part) for part in parts[1:]])
        if values is not None:
            return values
    spread = [_spread(part, count) for part in parts]
    return np.array([numeric(node, [np.array(values[i]) for values in spread]) for i in range(count)])


def _elementwise(node: Any, parts: list[Any], count: int) -> Array:
    aligned = [
        part.values.reshape(count, *[1] * (node.ndim - arg.ndim), *arg.shape)
        if isinstance(part, _Varying)
        else dense(part)
        for arg, part in zip(node.args, parts, strict=True)
    ]
    if isinstance(node, Add):
        return reduce(np.add, aligned)
    if isinstance(node, Elementwise):
        # Some atoms assume arguments of one shape with at most two axes.
        aligned = [np.broadcast_to(values, (count, *node.shape)).ravel() for values in aligned]
    return internals.numeric(node, aligned)


def _matmul(node: Any, parts: list[Any]) -> Array:
    left, right = parts
    if not isinstance(left, _Varying) and node.args[1].ndim == 1:
        return (left @ right.values.T).T
    if not isinstance(right, _Varying) and (node.args[0].ndim == 1 or not sp.issparse(right)):
        return left.values @ right
    left, right = (part.values if isinstance(part, _Varying) else dense(part) for part in parts)
    if node.args[0].ndim == 1:
        left = left[..., None, :]
    if node.args[1].ndim == 1:
        right = right[..., None]
    return left @ right


def _along_axes(node: Any, values: Array, others: list[Array]) -> Array | None:
    """Evaluate a common reduction of ``values``, or return None for any other atom."""
    axes = tuple(1 + axis for axis in reduced_axes(node))
    if isinstance(node, Sum):
        return values.sum(axes)
    if isinstance(node, cp.max):
        return values.max(axes)
    if isinstance(node, cp.min):
        return values.min(axes)
    if isinstance(node, cp.norm1):
        return np.abs(values).sum(axes)
    if isinstance(node, cp.norm_inf):
        return np.abs(values).max(axes)
    if isinstance(node, cp.Pnorm) and node.p > 1:
        return (np.abs(values) ** float(node.p)).sum(axes) ** (1 / float(node.p))
    if isinstance(node, cp.quad_over_lin):
        return (np.abs(values) ** 2).sum(axes) / others[0].item()
    if isinstance(node, cp.log_sum_exp) and axes:
        return logsumexp(values, axes)
    if isinstance(node, cp.cumsum) and len(axes) == 1:
        return values.cumsum(axes[0])
    if isinstance(node, cp.QuadForm):
        flat = values.reshape(len(values), -1)
        return ((flat.conj() @ others[0]) * flat).sum(1).real
    return None
