"""A support written in CVXPY."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp

from dro import inputs
from dro.errors import InputError
from dro.facts.base import Fact
from dro.facts.supports.written import written_facts
from dro.sets._snapshot import snapshot
from dro.sets._tracing import as_constraints, detached, trace
from dro.sets.base import AmbiguitySet

NAME = "The function given to Support"


class Support(AmbiguitySet):
    """Every distribution whose outcomes satisfy convex CVXPY constraints.

    Parameters
    ----------
    constraints : callable
        Takes a CVXPY variable z and returns a constraint on it, or a list of them. The values that it refers to are
        copied when the set is built. Any other variable in them is a helper: z is an outcome if the helpers have
        some value that satisfies the constraints. A helper cannot be a decision too.
    shape : int or tuple, optional
        The shape of z, if no other set in the intersection fixes it. With it, the function is called at once.

    Examples
    --------
    >>> budget = dro.Support(lambda z: [cp.norm1(z) <= 3, cp.norm_inf(z) <= 1], shape=10)
    >>> round(dro.evaluate(dro.sup_expectation(cp.sum(dro.RandomVariable(budget)))).value, 2)
    3.0
    """

    constraints: Callable[[cp.Variable], Any]
    _traced: tuple[cp.Variable, Any] | None = None

    def __init__(
        self, constraints: Callable[[cp.Variable], Any], shape: int | tuple[int, ...] | None = None
    ) -> None:
        if not callable(constraints):
            raise InputError("constraints must be a function, such as lambda z: [cp.sum(z) <= 1].")
        if (shape := inputs.shape(shape, inputs.MAX_SUPPORT_DIMENSION)) is None:
            self._store(constraints=snapshot(constraints, NAME))
        else:
            traced = detached(*_constraints(constraints, shape), NAME)
            self._store(constraints=constraints, shape=shape, _traced=traced)

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        yield from written_facts(*(self._traced or _constraints(self.constraints, shape)))


def _constraints(function: Callable[[cp.Variable], Any], shape: tuple[int, ...]) -> tuple[cp.Variable, Any]:
    z, returned = trace(function, shape, NAME)
    return z, as_constraints(returned, NAME)
