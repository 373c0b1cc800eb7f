"""A support written in CVXPY."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp

from dro import inputs
from dro.errors import InputError
from dro.facts.base import Fact
from dro.facts.supports.written import written_facts
from dro.sets._tracing import FunctionSet, as_constraints


class Support(FunctionSet):
    """Every distribution whose outcomes satisfy convex CVXPY constraints.

    Parameters
    ----------
    constraints : callable
        Takes a CVXPY variable z and returns a constraint on it, or a list of them. The values that it refers to are
        copied when the set is built. Any other variable in them is a helper: z is an outcome if the helpers have
        some value that satisfies the constraints. A helper cannot be a decision too. z has the labels of the sets
        that this one is joined with, so give a Series as ``z.align(series)``.
    shape : int or tuple, optional
        The shape of z, if no other set in the intersection fixes it. With it, the function is called at once.

    Examples
    --------
    >>> budget = dro.Support(lambda z: [cp.norm1(z) <= 3, cp.norm_inf(z) <= 1], shape=10)
    >>> round(dro.evaluate(dro.sup_expectation(cp.sum(dro.RandomVariable(budget)))).value, 2)
    3.0
    """

    constraints: Callable[[cp.Variable], Any]
    _read = as_constraints

    def __init__(
        self, constraints: Callable[[cp.Variable], Any], shape: int | tuple[int, ...] | None = None
    ) -> None:
        if not callable(constraints):
            raise InputError("constraints must be a function, such as lambda z: [cp.sum(z) <= 1].")
        self._define(constraints, inputs.shape(shape, inputs.MAX_SUPPORT_DIMENSION))
        self._store(constraints=self._function)

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        traced = self._trace(shape)
        yield from written_facts(traced.variable, traced.returned)
