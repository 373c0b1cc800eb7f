"""Print a CVXPY tree for a message, in the spelling that users write."""

from itertools import count
from typing import Any

import cvxpy as cp
import numpy as np

from dro import cvxpy_internals as internals
from dro.cvxpy_internals import AdaptiveLeaf, AtomType, Leaf, OpaqueAtom, Wrap

# The most characters in the result, nodes that are visited, and entries of an array that are shown.
MAX_LENGTH, MAX_NODES, MAX_SHOWN = 120, 60, 4
# Python's operator precedence, from the loosest to the tightest.
SUM, PRODUCT, SIGN, POWER, CALL = range(5)

_INVISIBLE = (Wrap, AtomType.promote, AtomType.broadcast_to, AtomType.reshape)
_KINDS = {AdaptiveLeaf: "Adaptive", cp.Variable: "variable", cp.Parameter: "parameter", Leaf: "array"}
_RELATIONS = {
    cp.constraints.Inequality: "{} <= {}",
    cp.constraints.Equality: "{} == {}",
    cp.PSD: "{} >> 0",
}


def shorten(expr: Any) -> str:
    """Print an expression, constraint or objective of any size on one line of at most `MAX_LENGTH` characters."""
    visited = count()

    def show(node: Any, precedence: int = SUM) -> str:
        if next(visited) >= MAX_NODES:
            return "..."
        text, own = _spell(_bare(node), show)
        return text if own >= precedence else f"({text})"

    text = " ".join(show(expr).split())
    return text if len(text) <= MAX_LENGTH else text[: MAX_LENGTH - 3] + "..."


def _bare(node: Any) -> Any:
    while isinstance(node, _INVISIBLE):
        node = node.args[0]
    return node


def _equals(node: Any, number: float) -> bool:
    return isinstance(node := _bare(node), cp.Constant) and node.size == 1 and bool(node.value == number)


def _spell(node: Any, show: Any) -> tuple[str, int]:
    """A node's text and the precedence of its outermost operator. ``show`` prints a child."""
    if isinstance(node, Leaf):
        return (text := _leaf(node)), SIGN if text.startswith("-") else CALL
    if isinstance(node, OpaqueAtom):
        return node.name(), CALL
    first, last = node.args[0] if node.args else None, node.args[-1] if node.args else None
    if type(node) in _RELATIONS:
        return _RELATIONS[type(node)].format(*map(show, node.args)), SUM
    if isinstance(node, cp.AddExpression):
        return " + ".join(map(show, node.args[:MAX_NODES])).replace(" + -", " - "), SUM
    if isinstance(node, AtomType.negate):
        if isinstance(first, AtomType.minimum) and len(first.args) == 2 and _equals(first.args[1], 0):
            return f"neg({show(first.args[0])})", CALL
        return f"-{show(first, PRODUCT)}", PRODUCT
    if isinstance(node, AtomType.multiply) and min(_bare(first).size, _bare(last).size) > 1:
        return f"multiply({show(first)}, {show(last)})", CALL
    if isinstance(node, cp.MulExpression | AtomType.divide):
        symbol = {AtomType.multiply: "*", AtomType.divide: "/"}.get(type(node), "@")
        return f"{show(first, PRODUCT)} {symbol} {show(last, SIGN)}", PRODUCT
    if isinstance(node, cp.Power):
        exponent = show(node.p)
        if name := {"0.5": "sqrt", "-1": "inv_pos"}.get(exponent):
            return f"{name}({show(first)})", CALL
        return f"{show(first, CALL)}**{exponent}", POWER
    if isinstance(node, AtomType.index | AtomType.fancy_index):
        return f"{show(first, CALL)}[{_key(internals.index_key(node))}]", CALL
    if isinstance(node, AtomType.transpose):
        return f"{show(first, CALL)}.T", CALL
    name, parts, options = internals.as_call(node)
    if name == "maximum" and len(parts) == 2 and _equals(last, 0):
        name, parts = "pos", [first]
    if name == "quad_over_lin" and _equals(last, 1):
        name, parts = "sum_squares", [first]
    listed = ", ".join(map(show, parts[:MAX_NODES]))
    takes_list = name in ("hstack", "vstack", "concatenate", "indicator")
    return f"{name}({', '.join([f'[{listed}]' if takes_list else listed, *options])})", CALL


def _leaf(leaf: Any) -> str:
    if name := internals.given_name(leaf):
        return name
    if isinstance(leaf, cp.Constant) and leaf.ndim < 2:
        return _numbers(internals.dense(leaf.value))
    kind = next(word for kinds, word in _KINDS.items() if isinstance(leaf, kinds))
    if leaf.ndim == 1:
        return f"<{kind} of size {leaf.size}>"
    return f"<{'x'.join(map(str, leaf.shape))} {kind}>" if leaf.shape else f"<{kind}>"


def _numbers(values: Any) -> str:
    entries = [str(v) if v.dtype.kind in "bi" else f"{v:g}" for v in np.ravel(values)[: MAX_SHOWN + 1]]
    entries = entries if len(entries) <= MAX_SHOWN else [*entries[: MAX_SHOWN - 1], "..."]
    return f"[{', '.join(entries)}]" if np.ndim(values) else entries[0]


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_key, key))
    if isinstance(key, slice):
        ends = ("" if end is None else str(end) for end in (key.start, key.stop, key.step))
        return ":".join(ends).removesuffix(":")
    return "..." if key is Ellipsis else "None" if key is None else _numbers(key)
