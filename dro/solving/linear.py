"""Linear programs in standard form, solved by HiGHS."""

import numpy as np

from dro._typing import Array
from dro.solving import clock, highs
from dro.solving.time_limits import limited


def maximize_linear(cost: Array, matrix: Array, rhs: Array) -> tuple[Array, Array] | None:
    """Maximize ``cost @ x`` subject to ``matrix @ x == rhs`` and ``x >= 0``.

    Parameters
    ----------
    cost : ndarray of shape (n,)
    matrix : ndarray of shape (m, n)
    rhs : ndarray of shape (m,)

    Returns
    -------
    tuple of ndarray, or None
        A vertex ``x`` and multipliers ``y`` with ``y @ matrix >= cost``, both to HiGHS's tolerance of
        about 1e-7. None when HiGHS reports no optimum, or the time runs out.
    """
    options = limited("HIGHS", {"solver": "simplex", "presolve": "off"}, clock.seconds_left())
    solver = highs.load(options, -cost, matrix, (rhs, rhs), lower=0.0)
    if highs.run(solver) != highs.Status.kOptimal:
        return None
    answer = solver.getSolution()
    return np.array(answer.col_value), -np.array(answer.row_dual)
