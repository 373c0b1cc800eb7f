"""Operators that align pandas operands with a random variable's labels, and indexing by name.

CVXPY drops a Series' labels as it converts it, so only an operator of ours can see them. Each therefore returns
an expression that has these operators too. CVXPY's functions, such as ``cp.pos``, return one that has not.
"""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from dro import inputs
from dro.cvxpy_internals import WatchesOperands, Wrap
from dro.errors import InputError

_LISTS = (list, np.ndarray, pd.Index, pd.Series, pd.api.extensions.ExtensionArray)


def _operator(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """CVXPY's operator ``name``, with the other operand aligned first."""

    def apply(self: HasLabels, other: Any) -> Any:
        labels = self._labels
        if labels is not None:
            # To CVXPY, * between two arrays is @.
            is_product = name == "matmul" or (name == "mul" and np.ndim(other) > 0)
            other, labels = (_for_product if is_product else _for_entries)(self, labels, other, reflected)
        own, other = _bare(self), _bare(other)
        if reflected and isinstance(
            other, cp.Parameter
        ):  # CVXPY would swap the two, and Python swap them back
            return _labelled(getattr(cp.Expression, f"__{name}__")(other, own), labels)
        return _labelled(getattr(cp.Expression, f"__{'r' * reflected}{name}__")(own, other), labels)

    return apply


class HasLabels(WatchesOperands):
    """The operators of an expression whose last axis may have ``_labels``."""

    _labels: pd.Index | None

    # Above a DataFrame's, so that pandas leaves `series + z` and the like to us.
    __pandas_priority__ = 5000

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("truediv"), _operator("truediv", reflected=True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", reflected=True)
    __le__, __ge__, __eq__ = _operator("le"), _operator("ge"), _operator("eq")
    __hash__ = cp.Expression.__hash__

    def beside(self, operand: Any) -> None:
        """CVXPY's own functions cannot be made to align a Series, but one in another order can be refused."""
        if (labels := self._labels) is None or not isinstance(operand, pd.Series):
            return
        is_permuted = len(operand) == len(labels) and set(operand.index) == set(labels)
        if is_permuted and not inputs.same_labels(operand.index, labels):
            raise InputError(
                "CVXPY's functions match a Series by position, and this one has the random variable's labels in "
                "another order. Give series[z.ambiguity.labels]."
            )

    def __neg__(self) -> Any:
        return _labelled(cp.Expression.__neg__(_bare(self)), self._labels)

    def __pow__(self, exponent: Any) -> Any:
        return _labelled(cp.Expression.__pow__(_bare(self), exponent), self._labels)

    def __getitem__(self: Any, key: Any) -> Any:
        labels = self._labels if self.ndim == 1 else None
        if not _is_position(key):
            key = _positions(key, labels)
        elif labels is not None and isinstance(key, pd.Series) and key.dtype.kind == "b":
            key = _aligned(key, 0, labels).astype(bool)
        part = cp.Expression.__getitem__(_bare(self), key)
        if labels is None or part.ndim != 1:
            return part
        return _labelled(part, labels.take(np.arange(len(labels))[key].ravel()))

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
    """An expression, unchanged, with labels for its last axis."""

    def __init__(self, expression: cp.Expression, labels: pd.Index | None = None) -> None:
        self._labels = labels
        super().__init__(expression)

    def name(self) -> str:
        return self.args[0].name()


def _bare(operand: Any) -> Any:
    return operand.args[0] if isinstance(operand, Labelled) else operand


def _labelled(result: Any, labels: pd.Index | None) -> Any:
    result = _bare(result)
    fits = labels is not None and isinstance(result, cp.Expression) and result.shape[-1:] == (len(labels),)
    return Labelled(result, labels) if fits and not isinstance(result, HasLabels) else result


def _aligned(data: pd.Series | pd.DataFrame, axis: int, labels: pd.Index) -> Any:
    name = f"the {type(data).__name__} beside the random variable"
    return data.to_numpy().take(inputs.alignment(data.axes[axis], labels, name), axis)


def _for_entries(own: HasLabels, labels: pd.Index, other: Any, reflected: bool) -> tuple[Any, Any]:
    """The other operand of an entrywise operator, aligned, and the labels of the result."""
    if isinstance(other, pd.Series | pd.DataFrame):
        return _aligned(other, -1, labels), labels
    theirs = other._labels if isinstance(other, HasLabels) else None
    # Two parts of a random variable, as in z[1:] - z[:-1], meet by position. The result then has no labels.
    return other, labels if theirs is None or inputs.same_labels(theirs, labels) else None


def _for_product(own: Any, labels: pd.Index, other: Any, reflected: bool) -> tuple[Any, Any]:
    """The other factor of a matrix product, aligned on the axis that is summed, and the labels of the result."""
    if reflected and own.ndim > 1:
        return other, labels
    if not isinstance(other, pd.Series | pd.DataFrame):
        return other, None
    summed, kept = (-1, 0) if reflected else (0, -1)
    return _aligned(other, summed, labels), other.axes[kept] if other.ndim == 2 else None


def _is_position(key: Any) -> bool:
    """Tell whether an index is one that NumPy takes. Integers are positions, even if the labels are integers."""
    if isinstance(key, slice):
        return all(end is None or isinstance(end, numbers.Real) for end in (key.start, key.stop))
    if isinstance(key, (tuple, *_LISTS)):
        return getattr(getattr(key, "dtype", None), "kind", "O") in "biu" or all(map(_is_position, key))
    return key is None or key is Ellipsis or isinstance(key, numbers.Integral | np.bool_ | range)


def _positions(key: Any, labels: pd.Index | None) -> Any:
    if labels is None or isinstance(key, slice):
        raise InputError(
            f"Cannot index by {key!r:.60}. Give positions; or, for a vector whose set was built from labelled "
            "data such as a Series, a label or a list of labels."
        )
    names = list(key) if isinstance(key, _LISTS) else [key]
    found = inputs.positions(labels, names)
    if (found < 0).any():
        raise InputError(
            f"There is no label {names[np.argmin(found)]!r}. The labels are {list(labels[:8])}"
            f"{' and more' * (len(labels) > 8)}, and only an equal one matches."
        )
    return found if isinstance(key, _LISTS) else int(found[0])
