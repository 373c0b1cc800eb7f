"""A function that is convex in the outcome is largest at a vertex of a polytope, so those can stand for it."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from dro._typing import Array
from dro.duality.standardized import StandardizedSet
from dro.facts.cells.reweighting import Reweighting
from dro.facts.coordinates import CANCELLED
from dro.facts.supports.extreme_rays import extreme_rays

# The most vertices at which a constraint is written out.
MAX_VERTICES = 256
# The enumeration takes at most this many faces, and stops when it holds this many rays.
MAX_FACES, MAX_RAYS = 500, 2000
# Faces that move out by the first number must move no vertex by more than the second, relative to its size.
WIDENING, LARGEST_SHIFT = 1e-9, 1e-6


def on_vertices(support: StandardizedSet) -> StandardizedSet | None:
    """The distributions on the vertices of a support; None unless it is a polytope with few of them."""
    if support.cell_fact is not None or not all(fact.polyhedral for fact in support.supports):
        return None
    if support.frame.rank >= MAX_VERTICES or (points := vertices(support.region.faces)) is None:
        return None
    outcomes = support.frame.to_user(points)
    outcomes[np.abs(outcomes) <= CANCELLED * np.abs(support.frame.centre)] = 0  # rounding would set a unit
    return support.with_facts([Reweighting(outcomes, np.full(len(points), 1 / len(points)))])


def vertices(faces: Array) -> Array | None:
    """The vertices (n, r) of ``faces @ [1, u] >= 0``; None if it is unbounded, ill-conditioned, or has too many.

    Rounding decides where nearly parallel faces meet, so a slightly larger polytope must have nearly the same vertices.
    """
    if not faces.shape[1] <= len(faces) <= MAX_FACES:
        return None
    if (points := _enumerate(faces)) is None or len(points) > MAX_VERTICES:
        return None
    widening = WIDENING * np.random.default_rng(0).uniform(1, 2, len(faces))
    if (outer := _enumerate(faces + np.outer(widening, np.eye(1, faces.shape[1])))) is None:
        return None
    is_stable = cdist(outer, points).min(axis=1) <= LARGEST_SHIFT * (1 + np.linalg.norm(outer, axis=1))
    return points if is_stable.all() else None


def _enumerate(faces: Array) -> Array | None:
    """The vertices are the extreme rays ``t [1, u]`` of the cone with ``t >= 0`` and a slack for each face."""
    count, side = faces.shape
    is_free = np.isin(np.arange(side + count), np.arange(1, side))
    rays = extreme_rays(np.vstack([faces.T, -np.eye(count)]), is_free, MAX_RAYS)
    if rays is None or not len(rays) or (rays[:, 0] <= WIDENING * np.abs(rays).max(axis=1)).any():
        return None
    return rays[:, 1:side] / rays[:, :1]
