"""A bound on the expectation of a convex function written in CVXPY."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Self

import cvxpy as cp
import numpy as np

from dro import inputs
from dro._typing import Array
from dro.errors import InputError
from dro.facts.base import Fact
from dro.facts.expectations.written import Expectations
from dro.facts.supports.written import written_facts
from dro.losses import evaluate_at
from dro.sets._snapshot import snapshot
from dro.sets._tracing import detached, trace
from dro.sets.base import AmbiguitySet

NAME = "The function given to ExpectationBound"


class ExpectationBound(AmbiguitySet):
    """Every distribution with ``E function(z) <= bound``.

    Parameters
    ----------
    function : callable
        Takes a CVXPY variable z and returns a convex expression of it. Any cone will do: linear,
        second-order, semidefinite, exponential or power. Outcomes stay in the function's domain.
        The values that it refers to are copied when the set is built.
    bound : scalar or array
        One bound, or one for each entry of the expression.
    shape : int or tuple, optional
        The shape of z, if no other set in the intersection fixes it. With it, the function is called at once.

    Examples
    --------
    >>> demand = dro.RandomVariable(dro.Mean(100) & dro.ExpectationBound(lambda z: cp.abs(z - 100), 20))
    >>> round(dro.evaluate(dro.sup_expectation(cp.pos(demand - 100))).value, 2)
    10.0
    """

    function: Callable[[cp.Variable], cp.Expression]
    bound: Array
    _traced: tuple[cp.Variable, cp.Expression] | None = None

    def __init__(
        self,
        function: Callable[[cp.Variable], cp.Expression],
        bound: Any,
        shape: int | tuple[int, ...] | None = None,
    ) -> None:
        _require_function(function)
        bound, shape = inputs.array(bound, "bound"), inputs.shape(shape)
        if shape is None:
            self._store(function=snapshot(function, NAME), bound=bound)
        else:
            traced = detached(*_expression(function, shape), NAME)
            self._store(function=function, bound=bound, shape=shape, _traced=traced)

    @classmethod
    def from_samples(cls, data: Any, function: Callable[[cp.Variable], cp.Expression]) -> Self:
        """The set whose bound is the average of ``function`` over the rows of ``data``.

        Parameters
        ----------
        data : table
            A row per observation; a vector for a scalar, and three axes for a matrix. A DataFrame's columns name
            the coordinates.
        function : callable
            Takes a CVXPY variable z and returns a convex expression of it.

        Returns
        -------
        ExpectationBound

        Examples
        --------
        >>> dro.ExpectationBound.from_samples([-1, 2, 6], cp.abs)
        ExpectationBound(function=abs, bound=3)
        """
        _require_function(function)
        table, shape, labels = inputs.samples(data, matrices=True)
        z, expression = _expression(function, shape)
        fitted = cls(function, evaluate_at(expression, z, table).mean(axis=0), shape)
        fitted._store(labels=labels)
        return fitted._seen(table)

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        z, expression = self._traced or _expression(self.function, shape)
        if self.bound.size != 1 and np.squeeze(self.bound).shape != tuple(
            n for n in expression.shape if n != 1
        ):
            raise InputError(
                f"bound has shape {self.bound.shape}, but the function returns shape {expression.shape}."
            )
        fact = Expectations(z, expression, np.broadcast_to(self.bound.ravel(), expression.size))
        yield fact
        if fact.domain:
            yield from written_facts(z, fact.domain)


def _require_function(function: Any) -> None:
    if not callable(function):
        raise InputError("function must be a function, such as lambda z: cp.abs(z).")


def _expression(
    function: Callable[[cp.Variable], Any], shape: tuple[int, ...]
) -> tuple[cp.Variable, cp.Expression]:
    z, expression = trace(function, shape, NAME)
    if not isinstance(expression, cp.Expression):
        raise InputError(f"{NAME} must return a CVXPY expression, not a {type(expression).__name__}.")
    return z, expression
