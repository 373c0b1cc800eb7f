"""Solve again after parameters have changed, with the reading, the units and the counterparts of the last solve.

Each parameter is read as its value then, plus a free *shift*. Nothing that is derived from the model can therefore
depend on the shifts, which only the last rows of each program pin down. That needs the model to be convex in the
shifts too, as it is in an initial state, a limit or a target, but not in a weight on a decision.

The old units are trusted with nothing. An answer is taken only if they suit it, and its gap is closed relative to
the value itself. Otherwise the model is solved afresh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro._typing import Array
from dro.compiling.model import Model, read_model
from dro.compiling.outcome import Outcome, relative_gap
from dro.compiling.scaled import Compiled, Scaled, scale
from dro.cvxpy_internals import declared
from dro.errors import SolverError, UnsupportedModelError
from dro.losses import RandomLeaf, find
from dro.losses.trees import current_value
from dro.methods import registry
from dro.methods.conic import Conic
from dro.methods.driver import Driver
from dro.methods.options import Options
from dro.modeling.terms import Term
from dro.solving.clock import OutOfTime

# With this many terms no closed form applies, and reading is most of a solve, so even the first is read for reuse.
MANY_TERMS = 4


@dataclass(frozen=True, eq=False)
class Shift:
    """``parameter`` is ``start + variable``."""

    parameter: cp.Parameter
    start: Array
    variable: cp.Variable


@dataclass(eq=False)
class Reading:
    """A model with shifts. ``scaled`` does not pin them, and ``search`` is the last that was run."""

    shifts: Sequence[Shift]
    compiled: Compiled
    scaled: Scaled
    search: Conic | None = None

    def outcome(self, driver: Driver) -> Outcome | None:
        """The answer at the parameters' current values; None if it should be sought afresh."""
        estimator = self.compiled.estimator
        columns = np.concatenate([np.r_[estimator.decisions.columns(s.variable)] for s in self.shifts])
        values = np.concatenate([np.ravel(current_value(s.parameter) - s.start) for s in self.shifts])
        for _ in range(2):
            units = self.scaled.units
            pinned = self.scaled.pinned(columns, (values - units.origin[columns]) / units.unit[columns])
            self.search = Conic(pinned, driver.options, self.search)
            outcome = driver.run(self.search)
            if outcome.point is None:
                return outcome
            better = estimator.around(units, outcome.point, outcome.members)
            if better is None or driver.limit is not None:
                break
            self.scaled, self.search = scale(estimator, better), None
        if better is None and relative_gap(outcome.lower, outcome.upper, 0) <= driver.options.tol:
            return outcome
        return None if driver.limit is None else replace(outcome, lower=-np.inf)


class Reuse:
    """What a problem keeps from one solve to the next. A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self.last_method: str | None = None
        self._reading: Reading | None = None
        self._is_hopeless = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Reuse, ()

    def solve(self, roots: Sequence[Any], driver: Driver) -> tuple[Model, Outcome] | None:
        """A decision for the objective and constraints ``roots``, or None to have it sought in the ordinary way."""
        options, is_fresh = driver.options, self._reading is None
        # An attempt that fails takes rounds, which the user may be counting.
        is_watched = options.max_iters is not None or options.callback is not None or options.is_steered
        if self._is_hopeless or is_watched or options.method not in ("auto", "conic"):
            return None
        if is_fresh and self.last_method != "conic" and len(find(roots, Term)) < MANY_TERMS:
            return None
        reading, outcome = self._reading or _read(roots, options), None
        self._reading = None  # until it is known to be sound, since Ctrl-C may come at any moment
        if reading is not None:
            try:
                outcome = reading.outcome(driver)
            except OutOfTime:
                raise
            except (SolverError, UnsupportedModelError):
                if driver.limit is not None:
                    raise
        if reading is None or outcome is None:
            self._is_hopeless = is_fresh
            return None
        self._reading = reading
        return None if outcome.guarantee is None else (reading.compiled.model, outcome)


def _read(roots: Sequence[Any], options: Options) -> Reading | None:
    """None if the model has no parameters, is not convex in them, or is not one for the conic method."""
    parameters = [leaf for leaf in find(roots, cp.Parameter) if not isinstance(leaf, RandomLeaf)]
    declarations = [item for variable in find(roots, cp.Variable) for item in declared(variable).values()]
    if not parameters or any(map(_holds_expression, declarations)) or any(p.is_complex() for p in parameters):
        return None
    shifts = [Shift(p, current_value(p), cp.Variable(p.shape, name="shift")) for p in parameters]
    try:
        model = read_model(roots[0], roots[1:], shifts={shift.parameter: shift.variable for shift in shifts})
        if model.has_integers or not (options.method == "conic" or registry.prefers_conic(model, options)):
            return None
        compiled = Compiled(model)
        return Reading(shifts, compiled, compiled.scaled)
    except OutOfTime:
        raise
    except (
        Exception
    ):  # CVXPY has no one class for an atom that wants a constant. A true fault will come again.
        return None


def _holds_expression(declaration: Any) -> bool:
    """Whether a variable's bounds are parameters, which no shift reaches."""
    parts = declaration if isinstance(declaration, list | tuple) else [declaration]
    return any(isinstance(part, cp.Expression) for part in parts)
