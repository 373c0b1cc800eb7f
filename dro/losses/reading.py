"""Read a CVXPY expression as a `Loss`, with one rule for each kind of atom."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.leaf import Leaf

from dro._typing import Array
from dro.errors import InputError
from dro.losses.atoms import (
    POWER,
    REARRANGING,
    dense,
    is_plain,
    leaf_value,
    numeric,
    operands,
    reduced_axes,
    sources,
)
from dro.losses.expansion import check_count
from dro.losses.loss import Loss
from dro.losses.network import Network, checked, constant, unsupported
from dro.losses.trees import RandomLeaf, fold, freeze, postorder, shorten
from dro.losses.triplets import Triplets, add, spread, stack

# A rule gets each child as `Triplets`, or as its value if it is constant.
Rule = Callable[[Network, Any, list[Any]], Triplets]

_RANDOM, _DECISION = 1, 2
_BILINEAR = (MulExpression, cp.kron, cp.conv, cp.convolve)


def read_loss(expr: cp.Expression, leaf: cp.Expression | None, centre: Array, fixed: bool = False) -> Loss:
    """Read an expression as a network of maxima of polynomials in d = z - centre.

    Parameters
    ----------
    expr : cvxpy.Expression
        A loss with one entry. Its parameters are read at their current values.
    leaf : RandomLeaf
        The random variable z, or a variable that stands for it.
    centre : ndarray, shape (N,)
        The point about which the loss is expanded.
    fixed : bool
        Whether to read the decisions at their current values too.

    Returns
    -------
    Loss
        The loss. If it has features, it is convex in them.

    Raises
    ------
    UnsupportedModelError
        If the expression is not piecewise affine or quadratic in z, or not convex in the decisions.
    InputError
        If it has several entries, or a number in it is missing or not finite.
    """
    if expr.size != 1:
        raise InputError(
            f"A loss has one entry, but {shorten(expr)} has shape {expr.shape}. Sum or index it."
        )
    centre = np.array(centre, dtype=float).ravel()
    if leaf is not None and leaf.size != len(centre):
        raise InputError(
            f"centre has {len(centre)} entries. Give one for each of the {leaf.size} coordinates."
        )
    network = Network(centre)
    holds = _contents(expr, leaf, fixed)

    def is_feature(node: Any) -> bool:
        return holds[id(node)] == _DECISION and not _is_linear(node, holds)

    def visit(node: Any, parts: list[Any]) -> Any:
        if node is leaf:
            return network.outcome()
        if not holds[id(node)]:
            return _value(node, parts)
        if is_feature(node):
            return network.feature(node, node)
        rule = _rule(type(node))
        if rule is None:
            raise unsupported(node, "this atom of the random variable has no exact reformulation")
        return rule(network, node, parts) if node.size else constant(np.zeros(0), node)

    with np.errstate(all="ignore"):
        root = fold(expr, visit, lambda node: () if is_feature(node) else operands(node))
        return network.finish(_form(root, expr), expr)


def _contents(expr: cp.Expression, leaf: Any, fixed: bool) -> dict[int, int]:
    """Mark each node by whether it holds the random variable, and whether it holds decisions."""
    holds: dict[int, int] = {}
    for node, parts in postorder(expr):
        mark = 0
        if node is leaf:
            mark = _RANDOM
        elif isinstance(node, RandomLeaf):
            leaf_value(node)
        elif isinstance(node, cp.Variable) and not fixed:
            mark = _DECISION
        for part in parts:
            mark |= holds[id(part)]
        holds[id(node)] = mark
    return holds


def _is_linear(node: Any, holds: dict[int, int]) -> bool:
    """Tell whether an atom is affine in those of its arguments that are not constant."""
    if isinstance(node, DivExpression):
        return not holds[id(node.args[1])]
    if isinstance(node, _BILINEAR):
        return not all(holds[id(arg)] for arg in node.args)
    if isinstance(node, POWER):
        return bool(node.p.value == 1)
    return isinstance(node, AffAtom) and not isinstance(node, cp.cumprod)


def _value(node: Any, parts: list[Any]) -> Any:
    if isinstance(node, Leaf):
        return leaf_value(node)
    if is_plain(node):
        return numeric(node, parts)
    return dense(freeze(node, variables=True).value).reshape(node.shape)


def _form(part: Any, node: Any) -> Triplets:
    return part if isinstance(part, Triplets) else constant(part, node)


def _positions(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def _broadcast(node: Any, parts: list[Any]) -> list[Any]:
    """Flatten the arguments of an elementwise atom, each with as many entries as the atom."""
    flat: list[Any] = []
    for arg, part in zip(node.args, parts, strict=False):
        same = arg.size == node.size
        if isinstance(part, Triplets):
            flat.append(
                part if same else part.take(np.broadcast_to(_positions(arg.shape), node.shape).ravel())
            )
        else:
            flat.append((dense(part) if same else np.broadcast_to(dense(part), node.shape)).ravel())
    return flat


def _groups(node: Any) -> Array:
    """Return in row k the entries of its argument that a reduction combines into its entry k."""
    axes = reduced_axes(node)
    return np.moveaxis(_positions(node.args[0].shape), axes, range(-len(axes), 0)).reshape(node.size, -1)


def _total(node: Any, form: Triplets) -> Triplets:
    targets = np.zeros(form.size, dtype=np.int64)
    if node.size > 1:
        targets[_groups(node)] = np.arange(node.size)[:, None]
    return form.summed(node.size, targets)


def _add(network: Network, node: Any, parts: list[Any]) -> Triplets:
    return add([_form(part, node) for part in _broadcast(node, parts)])


def _rearrange(network: Network, node: Any, parts: list[Any]) -> Triplets:
    return stack([_form(part, node) for part in parts]).take(sources(node))


def _multiply(network: Network, node: Any, parts: list[Any]) -> Triplets:
    left, right = _broadcast(node, parts)
    if not isinstance(left, Triplets):
        return right.scaled(checked(left, node))
    if not isinstance(right, Triplets):
        return left.scaled(checked(right, node))
    if left.fingerprints() == right.fingerprints():
        return _square(network, node, left)
    entries = np.arange(node.size)
    return network.product(left, right, node.size, (entries, entries, entries), node)


def _divide(network: Network, node: Any, parts: list[Any]) -> Triplets:
    left, right = _broadcast(node, parts)
    if isinstance(right, Triplets):
        raise unsupported(node, "only constants may stand in a denominator")
    return left.scaled(checked(1 / checked(right, node), node))


def _nonzeros(matrix: Any, shape: tuple[int, int], node: Any) -> tuple[Array, Array, Array]:
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix.reshape(shape))
        return entries.row.astype(np.int64), entries.col.astype(np.int64), checked(entries.data, node)
    matrix = checked(matrix, node).reshape(shape)
    rows, columns = matrix.nonzero()
    return rows, columns, matrix[rows, columns]


def _matmul(network: Network, node: Any, parts: list[Any]) -> Triplets:
    (left, right), (first, second) = parts, (arg.shape for arg in node.args)
    if not first or not second:
        return _multiply(network, node, parts)
    first, second = (1, *first)[-max(len(first), 2) :], (*second, 1)[: max(len(second), 2)]
    flat = len(first) == len(second) == 2
    inner, width = second[-2:]
    if flat and not isinstance(left, Triplets):
        i, k, weights = _nonzeros(left, first, node)
        j = np.arange(width)[:, None]
        return right.mapped(
            node.size, (i * width + j).ravel(), (k * width + j).ravel(), np.tile(weights, width)
        )
    if flat and not isinstance(right, Triplets):
        k, j, weights = _nonzeros(right, second, node)
        i = np.arange(first[0])[:, None]
        return left.mapped(
            node.size, (i * width + j).ravel(), (i * inner + k).ravel(), np.tile(weights, len(i))
        )
    left, right = _form(left, node), _form(right, node)
    if node.size == 1 and left.fingerprints() == right.fingerprints():
        return _square(network, node, left).summed(1, np.zeros(inner, dtype=np.int64))
    i, j = np.broadcast_arrays(_positions(first)[..., None, :], _positions(second).mT[..., None, :, :])
    return network.product(
        left, right, node.size, (np.arange(node.size).repeat(inner), i.ravel(), j.ravel()), node
    )


def _probe(network: Network, node: Any, parts: list[Any]) -> Triplets:
    """Read any other linear or bilinear atom from its values at unit vectors."""
    free = [number for number, part in enumerate(parts) if isinstance(part, Triplets)]
    if len(free) > 1 and not isinstance(node, _BILINEAR):
        raise unsupported(node, "this atom of several expressions is not known")
    values = [
        np.zeros(arg.shape) if number in free else checked(dense(parts[number]), node)
        for number, arg in enumerate(node.args)
    ]
    offset = numeric(node, values).flatten()
    targets, places, weights = [], [], []
    for place in np.ndindex(*(parts[number].size for number in free)):
        for number, entry in zip(free, place, strict=True):
            values[number] = np.eye(1, parts[number].size, entry).reshape(node.args[number].shape)
        image = numeric(node, values).ravel() - offset
        targets.append(image.nonzero()[0])
        weights.append(image[targets[-1]])
        places.append(np.tile(place, (len(targets[-1]), 1)))
    target, origins, weight = np.concatenate(targets), np.concatenate(places).T, np.concatenate(weights)
    if len(free) == 1:
        return add([parts[free[0]].mapped(node.size, target, origins[0], weight), constant(offset, node)])
    left = parts[0].take(origins[0]).scaled(weight)
    return network.product(left, parts[1], node.size, (target, np.arange(len(target)), origins[1]), node)


def _elementwise_maximum(network: Network, node: Any, parts: Sequence[Any], sign: float) -> Triplets:
    """Read the maximum (sign 1) or the minimum (sign -1) of flat arguments of one size."""
    present = np.ones((len(parts), node.size), dtype=bool)
    forms = []
    for number, part in enumerate(parts):
        if not isinstance(part, Triplets):
            present[number] = part != -sign * np.inf
            part = constant(np.where(present[number], part, 0), node)
        forms.append(part)
    candidates = stack(forms).take(_positions(present.shape).T[present.T])
    return network.maximum(candidates.scaled(sign), present.sum(0), node).scaled(sign)


def _absolute(network: Network, node: Any, form: Triplets) -> Triplets:
    both = stack([form, form.scaled(-1.0)]).take(_positions((2, form.size)).T.ravel())
    return network.maximum(both, np.full(form.size, 2), node)


def _largest(network: Network, node: Any, form: Triplets, groups: Array) -> Triplets:
    return network.maximum(form.take(groups.ravel()), np.full(len(groups), groups.shape[1]), node)


def _norm_inf(network: Network, node: Any, parts: list[Any]) -> Triplets:
    form, groups = parts[0], _groups(node)
    return _largest(network, node, stack([form, form.scaled(-1.0)]), np.hstack([groups, groups + form.size]))


def _cummax(network: Network, node: Any, parts: list[Any]) -> Triplets:
    axes = reduced_axes(node)
    shape = node.args[0].shape
    length = math.prod(shape[axis] for axis in axes)
    stride = math.prod(shape[axes[-1] + 1 :]) if axes else 1
    sizes = 1 + np.arange(node.size) // stride % length
    entries, back = spread(sizes)
    return network.maximum(parts[0].take(entries - back * stride), sizes, node)


def _sum_largest(network: Network, node: Any, parts: list[Any]) -> Triplets:
    """Read the largest sum of k entries, in which one more entry carries the fraction of k."""
    groups = _groups(node)
    length = groups.shape[1]
    whole, fraction = divmod(min(float(node.k), length), 1)
    taken = int(whole) + (fraction > 0)
    weights = np.where(np.eye(taken), fraction, 1.0) if fraction else np.ones((1, taken))
    count = math.comb(length, taken) * len(weights)
    check_count(count, shorten(node))
    subsets = np.array(list(combinations(range(length), taken))).repeat(len(weights), axis=0)
    origins = groups[:, subsets].ravel()
    size = node.size * count
    sums = parts[0].mapped(size, np.arange(size).repeat(taken), origins, np.resize(weights, len(origins)))
    return network.maximum(sums, np.full(node.size, count), node)


def _square(network: Network, node: Any, form: Triplets) -> Triplets:
    """Read (a + b)^2 as a (a + 2 b) + b^2, where b holds the decisions and b^2 becomes a feature."""
    random, decided = network.split_decisions(form, whole=False)
    entries = np.arange(form.size)
    result = network.product(random, add([form, decided]), form.size, (entries, entries, entries), node)
    rows = np.unique(decided.rows)
    if not len(rows):
        return result
    squares = network.feature(cp.square(network.expression(decided.take(rows))), node)
    return add([result, squares.summed(form.size, rows)])


def _power(network: Network, node: Any, parts: list[Any]) -> Triplets:
    if not isinstance(parts[0], Triplets) or node.p.value not in (0, 1, 2):
        raise unsupported(node, "the only powers of the random variable that can be read are 0, 1 and 2")
    if node.p.value == 0:
        return constant(np.ones(node.size), node)
    return parts[0] if node.p.value == 1 else _square(network, node, parts[0])


def _quad_over_lin(network: Network, node: Any, parts: list[Any]) -> Triplets:
    if isinstance(parts[1], Triplets):
        raise unsupported(node, "only constants may stand in a denominator")
    factor = checked(1 / checked(dense(parts[1]).ravel(), node), node).item()
    return _total(node, _square(network, node, parts[0])).scaled(factor)


def _quad_form(network: Network, node: Any, parts: list[Any]) -> Triplets:
    """Read (a + b)' P (a + b) as a' P (a + 2 b) + b' P b, where b holds the decisions."""
    form, matrix = parts
    if isinstance(matrix, Triplets):
        raise unsupported(node, "the matrix of a quadratic form must be constant")
    random, decided = network.split_decisions(form, whole=True)
    image = add([form, decided]).mapped(form.size, *_nonzeros(matrix, (form.size, form.size), node))
    entries = np.arange(form.size)
    result = network.product(random, image, 1, (np.zeros_like(entries), entries, entries), node)
    if not len(decided.rows):
        return result
    return add([result, network.feature(QuadForm(network.expression(decided), node.args[1]), node)])


# The first match counts: `multiply` derives from MulExpression, and `cumprod` from AffAtom.
_RULES: list[tuple[Any, Rule | None]] = [
    (AddExpression, _add),
    (NegExpression, lambda network, node, parts: parts[0].scaled(-1.0)),
    (REARRANGING, _rearrange),
    ((cp.conj, cp.real), lambda network, node, parts: parts[0]),
    (cp.multiply, _multiply),
    (MulExpression, _matmul),
    (DivExpression, _divide),
    (Sum, lambda network, node, parts: _total(node, parts[0])),
    (cp.cumprod, None),
    (AffAtom, _probe),
    (
        cp.maximum,
        lambda network, node, parts: _elementwise_maximum(network, node, _broadcast(node, parts), 1.0),
    ),
    (
        cp.minimum,
        lambda network, node, parts: _elementwise_maximum(network, node, _broadcast(node, parts), -1.0),
    ),
    (cp.abs, lambda network, node, parts: _absolute(network, node, parts[0])),
    (cp.norm1, lambda network, node, parts: _total(node, _absolute(network, node, parts[0]))),
    (cp.max, lambda network, node, parts: _largest(network, node, parts[0], _groups(node))),
    (
        cp.min,
        lambda network, node, parts: _largest(network, node, parts[0].scaled(-1.0), _groups(node)).scaled(
            -1.0
        ),
    ),
    (cp.norm_inf, _norm_inf),
    (cp.cummax, _cummax),
    (cp.sum_largest, _sum_largest),
    (POWER, _power),
    (cp.quad_over_lin, _quad_over_lin),
    (QuadForm, _quad_form),
]


@cache
def _rule(kind: type) -> Rule | None:
    return next((rule for kinds, rule in _RULES if issubclass(kind, kinds)), None)
