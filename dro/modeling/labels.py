"""Operators that align pandas operands with a random variable's labels, and indexing by name.

CVXPY drops a Series' labels as it converts it, so only an operator of ours can see them. Each therefore returns
an expression that has these operators too. CVXPY's functions, such as ``cp.pos``, return one that has not.
"""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from dro import inputs
from dro._typing import Array
from dro.cvxpy_internals import WatchesOperands, Wrap
from dro.errors import InputError

# The labels of an expression's last two axes. A vector has only the second.
Axes = tuple[pd.Index | None, ...]

_LISTS = (list, np.ndarray, pd.Index, pd.Series, pd.api.extensions.ExtensionArray)


def _operator(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """CVXPY's operator ``name``, with the other operand aligned first."""

    def apply(self: HasLabels, other: Any) -> Any:
        axes = _axes(self)
        if any(labels is not None for labels in axes):
            # To CVXPY, * between two arrays is @.
            is_product = name == "matmul" or (name == "mul" and np.ndim(other) > 0)
            other, axes = (_for_product if is_product else _for_entries)(self, other, reflected)
        own, other = _bare(self), _bare(other)
        if reflected and isinstance(
            other, cp.Parameter
        ):  # CVXPY would swap the two, and Python swap them back
            return _labelled(getattr(cp.Expression, f"__{name}__")(other, own), axes)
        return _labelled(getattr(cp.Expression, f"__{'r' * reflected}{name}__")(own, other), axes)

    return apply


class HasLabels(WatchesOperands):
    """The operators of an expression whose last axis may have ``_labels``, and the one before ``_row_labels``."""

    _labels: pd.Index | None
    _row_labels: pd.Index | None = None

    # Above a DataFrame's, so that pandas leaves `series + z` and the like to us.
    __pandas_priority__ = 5000

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("truediv"), _operator("truediv", reflected=True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", reflected=True)
    __le__, __ge__, __eq__ = _operator("le"), _operator("ge"), _operator("eq")
    __hash__ = cp.Expression.__hash__

    def _beside(self, operand: Any) -> None:
        """CVXPY's own functions cannot be made to align pandas' data, but data in another order can be refused."""
        is_table = isinstance(operand, pd.DataFrame) and self._row_labels is not None
        if not (is_table or isinstance(operand, pd.Series)):
            return
        for own, labels in zip(operand.axes[::-1], _axes(self)[::-1], strict=False):
            is_permuted = labels is not None and len(own) == len(labels) and set(own) == set(labels)
            if is_permuted and not inputs.same_labels(own, labels):
                remedy = "frame.loc[rows, columns]" if is_table else "series[z.ambiguity.labels]"
                raise InputError(
                    f"CVXPY's functions match a {type(operand).__name__} by position, and this one has the random "
                    f"variable's labels in another order. Give {remedy}."
                )

    def __neg__(self) -> Any:
        return _labelled(cp.Expression.__neg__(_bare(self)), _axes(self))

    def __pow__(self, exponent: Any) -> Any:
        return _labelled(cp.Expression.__pow__(_bare(self), exponent), _axes(self))

    @property
    def T(self: Any) -> Any:
        """The transpose, with its labels."""
        return _labelled(cp.Expression.T.fget(_bare(self)), _axes(self)[:: -1 if self.ndim == 2 else 1])  # type: ignore[attr-defined]

    def align(self: Any, data: Any) -> Array:
        """Put labelled data in the order of these labels, for use in an expression.

        Parameters
        ----------
        data : Series, dict or DataFrame
            It must have the same labels, in any order. Beside a vector, a DataFrame is reordered on each axis that
            has them, so a covariance on both. Beside a matrix, a Series may have the labels of its columns or of its
            rows. An array is returned as it is.

        Returns
        -------
        ndarray
            In the shape of ``data``.

        Examples
        --------
        >>> sales = dro.RandomVariable(dro.Box(0, pd.Series({"rye": 10.0, "bun": 1.0})))
        >>> sales.align(pd.Series({"bun": 5.0, "rye": 2.0}))
        array([2., 5.])
        """
        data = pd.Series(data) if isinstance(data, dict) else data
        values, axes = inputs.array(data, "data", infinite=True), _named_axes(self)
        if not isinstance(data, pd.Series | pd.DataFrame):
            return values.copy()
        if not axes:
            raise InputError("A scalar has no labels to align data with.")
        if len(axes) == data.ndim:
            pairs = dict(enumerate(axes))
        else:
            pairs = {i: a for i, own in enumerate(data.axes) for a in axes if inputs.is_permutation(own, a)}
        for axis, labels in (pairs or {-1: axes[-1]}).items():
            values = values.take(inputs.alignment(data.axes[axis], labels, "data"), axis)
        return values

    @property
    def loc(self) -> _Indexer:
        """Index by label, as in pandas: ``z.loc["rye"]``, a list, a mask, or a slice that includes its end."""
        return _Indexer(self, _by_label)

    @property
    def iloc(self) -> _Indexer:
        """Index by position, as in pandas: ``z.iloc[0]``."""
        return _Indexer(self, _by_position)

    def __getitem__(self, key: Any) -> Any:
        return _Indexer(self, _by_either)[key]

    def __iter__(self: Any) -> Iterator[Any]:
        return (self.iloc[i] for i in range(self.shape[0] if self.shape else 0))

    @property
    def __array_interface__(self) -> Any:
        """Absent. But pandas' ``@`` never defers, and looks for this just before it fails with an IndexError."""
        frame = inspect.currentframe()
        caller = frame and frame.f_back
        if caller and caller.f_code.co_name == "dot" and caller.f_globals["__name__"].startswith("pandas."):
            raise InputError(
                "pandas cannot take a CVXPY expression on the right of @. Write z @ series, or z @ frame.T, "
                "which match the labels."
            )
        raise AttributeError("__array_interface__")


class Labelled(HasLabels, Wrap):
    """An expression, unchanged, with labels for its last two axes."""

    def __init__(self, expression: cp.Expression, axes: Axes = (None, None)) -> None:
        self._row_labels, self._labels = axes
        super().__init__(expression)

    def name(self) -> str:
        return self.args[0].name()


def _bare(operand: Any) -> Any:
    return operand.args[0] if isinstance(operand, Labelled) else operand


def _axes(operand: Any) -> Axes:
    return (operand._row_labels, operand._labels) if isinstance(operand, HasLabels) else (None, None)


def _labelled(result: Any, axes: Axes) -> Any:
    """The result, with those of the labels that fit it."""
    result = _bare(result)
    if not isinstance(result, cp.Expression) or isinstance(result, HasLabels):
        return result
    sides = (None, None, *result.shape)[-2:]
    rows, columns = (a if a is not None and len(a) == n else None for a, n in zip(axes, sides, strict=True))
    return result if rows is None and columns is None else Labelled(result, (rows, columns))


def _aligned(data: pd.Series | pd.DataFrame, axes: Axes) -> Any:
    """Its values, in the order of the labels that are given for its last axes."""
    name, values = f"the {type(data).__name__} beside the random variable", data.to_numpy()
    for axis in range(-data.ndim, 0):
        if (labels := axes[axis]) is not None:
            values = values.take(inputs.alignment(data.axes[axis], labels, name), axis)
    return values


def _for_entries(own: HasLabels, other: Any, reflected: bool) -> tuple[Any, Axes]:
    """The other operand of an entrywise operator, aligned, and the labels of the result."""
    if isinstance(other, pd.Series | pd.DataFrame):
        return _aligned(other, _axes(own)), _axes(own)
    # Two parts of a random variable, as in z[1:] - z[:-1], meet by position. The result then has no labels.
    rows, columns = (
        ours if ours is None or theirs is None or inputs.same_labels(theirs, ours) else None
        for ours, theirs in zip(_axes(own), _axes(other), strict=True)
    )
    return other, (rows, columns)


def _for_product(own: Any, other: Any, reflected: bool) -> tuple[Any, Axes]:
    """The other factor of a matrix product, aligned on the axis that is summed, and the labels of the result."""
    rows, columns = _axes(own)
    summed, kept = (rows, columns) if reflected and own.ndim > 1 else (columns, rows)
    theirs, is_matrix = None, len(getattr(other, "shape", ())) > 1
    if isinstance(other, pd.Series | pd.DataFrame):
        theirs = other.axes[0 if reflected else -1] if is_matrix else None
        other = _aligned(other, (summed, None) if is_matrix and not reflected else (None, summed))
    if own.ndim < 2 or not is_matrix:
        return other, (None, theirs if own.ndim < 2 else kept)
    return other, (theirs, kept) if reflected else (kept, theirs)


@dataclass(frozen=True)
class _Indexer:
    """Indexes an expression with the positions that ``read`` finds for each axis's key, and keeps the labels."""

    whole: Any
    read: Callable[[Any, pd.Index], Any]

    def __getitem__(self, key: Any) -> Any:
        whole, axes = self.whole, _named_axes(self.whole)
        is_pair = isinstance(key, tuple) and (whole.ndim != 1 or not isinstance(axes[0], pd.MultiIndex))
        keys = list(key) if is_pair or (isinstance(key, tuple) and _has_new_axis(key)) else [key]
        # A key after an Ellipsis counts from the last axis.
        slots = [i for i, k in enumerate(keys) if k is not None and k is not Ellipsis]
        dots = next((i for i, k in enumerate(keys) if k is Ellipsis), len(keys))
        for axis, i in enumerate(slots if len(slots) <= len(axes) else []):
            keys[i] = self.read(keys[i], axes[axis if i < dots else axis - len(slots)])
        part = cp.Expression.__getitem__(_bare(whole), keys[0] if len(keys) == 1 else tuple(keys))
        if _has_new_axis(keys) or whole.ndim > 2:
            return part
        pairs = zip((*keys, slice(None)), _axes(whole)[2 - whole.ndim :], strict=False)
        left = [None if a is None else a[k] for k, a in pairs if isinstance(k, slice) or np.ndim(k)]
        # Two lists pair up, as in NumPy, and leave no labels.
        return _labelled(part, (None, None, *left)[-2:]) if len(left) == part.ndim else part


def _has_new_axis(keys: Iterable[Any]) -> bool:
    return any(k is None or k is Ellipsis or (not isinstance(k, tuple) and np.ndim(k) > 1) for k in keys)


def _named_axes(expression: Any) -> list[pd.Index]:
    """The labels of each axis. An axis without any is labelled by its positions."""
    given = (*[None] * expression.ndim, *_axes(expression))[2:]
    return [pd.RangeIndex(n) if a is None else a for a, n in zip(given, expression.shape, strict=True)]


def _is_mask(key: Any) -> bool:
    return isinstance(key, _LISTS) and len(key) > 0 and pd.api.types.infer_dtype(np.ravel(key)) == "boolean"


def _by_position(key: Any, labels: pd.Index) -> Any:
    if not _is_position(key):
        raise InputError(f"Cannot index by {key!r:.60} as a position. For labels, use z.loc.")
    if isinstance(key, pd.Series) and _is_mask(key) and not isinstance(labels, pd.RangeIndex):
        return key.to_numpy(bool)[inputs.alignment(key.index, labels, "the mask")]
    return np.asarray(key) if isinstance(key, pd.Series | pd.Index) else key


def _by_label(key: Any, labels: pd.Index) -> Any:
    if isinstance(key, slice):
        start, stop = (None if end is None else _by_label(end, labels) for end in (key.start, key.stop))
        return pd.RangeIndex(len(labels)).slice_indexer(start, stop, key.step)
    if _is_mask(key):
        return _by_position(key, labels)
    names = list(key) if isinstance(key, (range, *_LISTS)) else [key]
    found = inputs.positions(labels, names)
    if (found < 0).any():
        known = f"The labels are {list(labels[:8])}{' and more' * (len(labels) > 8)}, and only an equal one matches."
        if isinstance(labels, pd.RangeIndex):
            known += " For names, build the set from labelled data such as a Series."
        raise InputError(f"There is no label {names[np.argmin(found)]!r}. {known}")
    return found if isinstance(key, (range, *_LISTS)) else int(found[0])


def _by_either(key: Any, labels: pd.Index) -> Any:
    """Integers are positions, unless one of them is also the label of another position. Other keys are labels."""
    if not _is_position(key) and not isinstance(key, slice):
        return _by_label(key, labels)
    if not isinstance(key, slice) and not _is_mask(key) and not labels.equals(pd.RangeIndex(len(labels))):
        asked = np.ravel(key).tolist()
        for number, found in zip(asked, inputs.positions(labels, asked), strict=True):
            if found >= 0 and number not in (found, found - len(labels)):
                raise InputError(
                    f"The index {number} is ambiguous, because it is also a label. Write z.loc[{number}] for the "
                    f"label, or z.iloc[{number}] for the position."
                )
    return _by_position(key, labels)


def _is_position(key: Any) -> bool:
    """Tell whether an index is one that NumPy takes."""
    if isinstance(key, slice):
        return all(end is None or isinstance(end, numbers.Real) for end in (key.start, key.stop))
    if isinstance(key, (tuple, *_LISTS)):
        return getattr(getattr(key, "dtype", None), "kind", "O") in "biu" or all(map(_is_position, key))
    return key is None or key is Ellipsis or isinstance(key, numbers.Integral | np.bool_ | range)
