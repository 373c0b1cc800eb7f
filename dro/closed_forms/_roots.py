"""Vectorised root-finding, and remainders of the exponential series without cancellation."""

from collections.abc import Callable

import numpy as np

from dro._typing import Array
from dro.closed_forms._arrays import LONG_ROUNDING, choose
from dro.errors import SolverError

# Newton's method doubles the digits, so the point that a step this small reaches is exact.
STEP_TOLERANCE = 1e-8
MAX_ITERATIONS = 200
# Below this the remainders' formulas lose more digits to cancellation than six terms of the series leave out.
SERIES_BELOW = 0.02


def find_root(
    step: Callable[..., tuple[Array, Array]], x: Array, low: Array, high: Array, *data: Array
) -> Array:
    """Find the roots in [low, high], with low > 0, by Newton's method from `x`, guarded by bisection.

    `step(x, *data)` returns a residual, negative left of the root and positive right of it, and Newton's
    next point. The arrays share one shape, and problems leave the iteration as they converge.
    """
    x = np.minimum(np.maximum(x, low), high)
    roots, active = np.array(x, order="C"), np.arange(x.size).reshape(x.shape)
    for _ in range(MAX_ITERATIONS):
        residual, proposal = step(x, *data)
        left = residual < 0
        low, high = choose(left, x, low), choose(left, high, x)
        settled = abs(proposal - x) <= STEP_TOLERANCE * x
        inside = (proposal > low) & (proposal < high)
        x = choose(settled | inside, proposal, np.sqrt(low) * np.sqrt(high))
        done = settled | (high - low <= LONG_ROUNDING * high)
        if x.ndim == 0:
            if done:
                return x
        elif done.any():
            roots.reshape(-1)[active[done]] = x[done]
            if done.all():
                return roots
            keep = np.flatnonzero(~done)
            x, low, high, active, *rest = (a.take(keep) for a in (x, low, high, active, *data))
            data = tuple(rest)
    raise SolverError(
        f"A closed form's root did not converge in {MAX_ITERATIONS} steps. Use method='moments'."
    )


def rise(x: Array) -> Array:
    """Return 1 - exp(-x)."""
    return -np.expm1(-x)


def remainders(x: Array) -> tuple[Array, Array]:
    """Return exp(-x) - 1 + x and 1 - (1 + x) exp(-x). Both are x^2 / 2 near 0, and never negative."""
    first = rise(x)
    series = x * x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x / 5040)))))
    small = abs(x) < SERIES_BELOW
    return choose(small, series, x - first), choose(small, x * first - series, first - x * np.exp(-x))
