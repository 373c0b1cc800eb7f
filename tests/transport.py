"""Transport plans by SciPy's linear programming, for balls with a metric, fixed coordinates and flips."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


def distances(ball, points):
    """(samples, points), by the definition."""
    size = ball.samples.shape[1]
    flips = np.full(size, np.inf) if ball.flips is None else ball.flips
    held = np.isfinite(flips) | (False if ball.fixed is None else ball.fixed)
    metric = np.eye(size) if ball.metric is None else ball.metric
    moves = points - ball.samples[:, None]
    signs = np.where(points == -ball.samples[:, None], flips, np.inf)
    extra = np.where(held & (moves != 0), signs, 0).sum(axis=2)
    moves = moves * ~held
    if ball.norm == 2:
        return np.sqrt(np.sum(moves @ metric * moves, axis=2)) + extra
    return np.linalg.norm(moves * np.sqrt(np.diag(metric)), ball.norm, axis=2) + extra


def worst_on_grid(ball, points, losses):
    """The largest expected loss among the members on these points."""
    lengths = distances(ball, points) / ball.radius
    if ball.order == np.inf:
        return ball.weights @ np.where(lengths <= 1 + 1e-12, losses, -np.inf).max(axis=1)
    owners, places = np.nonzero(np.isfinite(lengths))
    plan = linprog(
        -losses[places],
        A_ub=[lengths[owners, places] ** ball.order],
        b_ub=[1],
        A_eq=sp.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners))))),
        b_eq=ball.weights,
    )
    return -plan.fun


def is_member(ball, atoms, shares):
    """Whether some plan moves the samples to the atoms within the radius. An atom's column is a share of its mass."""
    lengths = distances(ball, np.reshape(atoms, (len(shares), -1))) / ball.radius
    owners, places = np.nonzero(lengths <= 1 + 1e-6 if ball.order == np.inf else np.isfinite(lengths))
    pairs = np.arange(len(owners))
    costs = 0 * pairs if ball.order == np.inf else shares[places] * lengths[owners, places] ** ball.order
    plan = linprog(
        costs,
        A_ub=sp.csr_array((shares[places], (owners, pairs)), (len(lengths), len(pairs))),
        b_ub=ball.weights + 1e-8,
        A_eq=sp.csr_array((np.ones(len(pairs)), (places, pairs)), (len(shares), len(pairs))),
        b_eq=np.ones(len(shares)),
    )
    return plan.status == 0 and plan.fun <= 1 + 1e-5
