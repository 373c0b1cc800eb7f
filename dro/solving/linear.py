"""Linear programs in standard form, solved by HiGHS."""

import numpy as np
from scipy.optimize import linprog

from dro._typing import Array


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
        about 1e-7. None when HiGHS reports no optimum.
    """
    answer = linprog(-cost, A_eq=matrix, b_eq=rhs, method="highs-ds", options={"presolve": False})
    if answer.status != 0:
        return None
    return np.asarray(answer.x), -np.asarray(answer.eqlin.marginals)
