"""The distance between two outcomes in a Wasserstein ball."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from dro._typing import Array


@dataclass(frozen=True, eq=False)
class Distance:
    """``|root @ d|`` in ``norm``, plus ``flips[j]`` for each coordinate j that changes sign.

    Only the k coordinates that are not ``held`` (N,) move freely. A held one can at most change sign, and not even
    that where ``flips`` (N,) is infinite. Row j of ``axes`` is a move of length 1 with ``root @ axes[j] = e_j``. Both
    matrices are (k, N), and 0 in the held columns.
    """

    norm: float
    root: sp.csr_array
    axes: sp.csr_array
    held: Array
    flips: Array

    @staticmethod
    def of(
        size: int, norm: float, metric: Array | None, fixed: Array | None, flips: Array | None
    ) -> Distance:
        """From a `Wasserstein` ball's attributes. ``root' root`` is the metric of the coordinates that move."""
        flips = np.full(size, np.inf) if flips is None else flips
        held = np.isfinite(flips) | (False if fixed is None else fixed)
        moving = np.flatnonzero(~held)
        root = axes = sp.csr_array(
            (np.ones(len(moving)), moving, np.arange(len(moving) + 1)), (len(moving), size)
        )
        if metric is not None:
            lower = np.linalg.cholesky(metric[np.ix_(~held, ~held)])
            root, axes = sp.csr_array(lower.T @ root), sp.csr_array(np.tril(np.linalg.inv(lower)) @ axes)
        return Distance(norm, root, axes, held, flips)

    @cached_property
    def scales(self) -> Array | None:
        """(N,): the length of a unit move of each coordinate, if all move and the metric is diagonal."""
        return self.root.diagonal() if self.root.nnz == len(self.held) and not self.held.any() else None

    @cached_property
    def reach(self) -> Array:
        """(N,): how far each coordinate can go in a move of length 1."""
        return np.sqrt(np.bincount(self.axes.indices, self.axes.data**2, len(self.held)))

    def lengths(self, moves: Array) -> Array:
        """The lengths of moves (n, N), whose held coordinates are ignored."""
        return np.linalg.norm(self.root @ moves.T, self.norm, axis=0)

    def sign_changes(self, limit: float) -> tuple[Array, Array]:
        """The P patterns of signs (P, N) that cost at most ``limit``, and their costs. The first changes none."""
        flipping = np.flatnonzero(np.isfinite(self.flips))
        chosen = np.array(list(product((0, 1), repeat=len(flipping))))
        signs, costs = np.ones((len(chosen), len(self.held))), chosen @ self.flips[flipping]
        signs[:, flipping] -= 2 * chosen
        return signs[costs <= limit], costs[costs <= limit]

    def between(self, points: Array, samples: Array) -> Array:
        """(n, m) distances; infinite where a sample cannot get to a point."""
        distances = np.zeros((len(points), len(samples)))
        if not self.held.all():
            distances += cdist(points @ self.root.T, samples @ self.root.T, "minkowski", p=self.norm)
        for index in np.flatnonzero(self.held):
            ends, starts = points[:, index, None], samples[:, index]
            distances += np.where(ends == starts, 0, np.where(ends == -starts, self.flips[index], np.inf))
        return distances
