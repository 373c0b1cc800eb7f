"""The covariance problem as a competent user would write it without this package."""

from __future__ import annotations

import time

import cvxpy as cp
import numpy as np

from benchmarks.case import Measurement
from benchmarks.instances import LIMIT, RandomInstance


def textbook_sdp(size: tuple[int, int, int], seed: int, solver: str, box: bool = True) -> Measurement:
    """Proposition 3 of Chen, Sim and Xu in CVXPY: a matrix inequality for each piece.

    The data is whitened and the objective scaled, without which SCS returns wrong values. SCS runs at 1e-6.
    """
    data = RandomInstance.draw(size, seed)
    start = time.perf_counter()
    pieces, decisions, dimension = size
    unit = np.linalg.norm(data.std)
    x, level = cp.Variable(decisions, nonneg=True), cp.Variable()
    tilt, curvature = cp.Variable(dimension), cp.Variable((dimension, dimension), symmetric=True)
    constraints = [cp.sum(x) == 1]
    for k in range(pieces):
        slope = tilt - cp.multiply(data.std / unit, data.S[k].T @ x + data.T[k])
        room = level - (data.s[k] @ x + data.t[k]) / unit
        if box:
            above, below = cp.Variable(dimension, nonneg=True), cp.Variable(dimension, nonneg=True)
            slope += cp.multiply(data.std / LIMIT, above - below)
            room -= cp.sum(above + below)
        column = cp.reshape(slope / 2, (dimension, 1), order="C")
        constraints.append(
            cp.bmat([[cp.reshape(room, (1, 1), order="C"), column.T], [column, curvature]]) >> 0
        )
    problem = cp.Problem(cp.Minimize(level + cp.trace(curvature)), constraints)
    built = time.perf_counter()
    problem.solve(solver=solver, **({"eps": 1e-6} if solver == "SCS" else {}))
    return Measurement(unit * problem.value, built - start, time.perf_counter() - built)
