"""A support written in CVXPY."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp

from dro import inputs
from dro.errors import InputError
from dro.facts.base import Fact
from dro.facts.expressions import call
from dro.facts.supports.written import written_facts
from dro.sets._capture import Captured
from dro.sets.base import AmbiguitySet


class Support(AmbiguitySet):
    """Every distribution whose outcomes satisfy convex CVXPY constraints.

    Parameters
    ----------
    constraints : callable
        Takes a CVXPY variable z and returns a constraint on it, or a list of them. The values that it refers to are
        copied when the set is built. Any other variable in them is a helper: z is an outcome if the helpers have
        some value that satisfies the constraints. A helper cannot be a decision too.
    shape : int or tuple, optional
        The shape of z, if no other set in the intersection fixes it.

    Examples
    --------
    >>> budget = dro.Support(lambda z: [cp.norm1(z) <= 3, cp.norm_inf(z) <= 1], shape=10)
    >>> round(dro.evaluate(dro.sup_expectation(cp.sum(dro.RandomVariable(budget)))).value, 2)
    3.0
    """

    constraints: Callable[[cp.Variable], Any]

    def __init__(
        self, constraints: Callable[[cp.Variable], Any], shape: int | tuple[int, ...] | None = None
    ) -> None:
        if not callable(constraints):
            raise InputError("constraints must be a function, such as lambda z: [cp.sum(z) <= 1].")
        self._store(
            constraints=Captured(constraints), shape=inputs.shape(shape, inputs.MAX_SUPPORT_DIMENSION)
        )

    def describe(self, shape: tuple[int, ...]) -> Iterator[Fact]:
        z = cp.Variable(shape, name="z")
        found = call(self.constraints, z, "Support")
        found = list(found) if isinstance(found, list | tuple) else [found]
        for item in found:
            if not isinstance(item, cp.Constraint):
                raise InputError(
                    f"The function given to Support must return constraints, not a {type(item).__name__}."
                )
        yield from written_facts(z, found)
