"""A function that is convex in the outcome is largest at a vertex of a polytope, so those can stand for it."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np
from scipy.optimize import nnls

from dro._typing import Array
from dro.duality.standardized import StandardizedSet
from dro.facts.cells.reweighting import Reweighting
from dro.facts.coordinates import CANCELLED

# The most vertices at which a row is written out, and the most choices of faces that are tried to find them.
MAX_VERTICES, MAX_BASES = 256, 20_000
# Unit normals are dependent if their least singular value is below the first number. Below the second, the point
# where their faces meet has too few digits to tell whether it is a vertex.
DEPENDENT, ILL_CONDITIONED = 1e-14, 1e-5
# A point is on a face, or is another point, within this share of its distance from the centre.
ON_A_FACE = 1e-10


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
    """The vertices (n, r) of ``faces @ [1, u] >= 0``; None if it is unbounded, or they cannot all be found."""
    lengths, rank = np.linalg.norm(faces[:, 1:], axis=1), faces.shape[1] - 1
    if not lengths.all() or len(faces) <= rank or math.comb(len(faces), rank) > MAX_BASES:
        return None
    levels, normals = faces[:, 0] / lengths, faces[:, 1:] / lengths[:, None]
    # By Stiemke's lemma, no direction leads away from every face if a positive combination of the normals is 0.
    try:
        if nnls(normals.T, -normals.sum(axis=0))[1] > ON_A_FACE:
            return None
    except RuntimeError:  # its limit on iterations
        return None
    bases = np.array(list(combinations(range(len(faces)), rank)))
    bases = bases[np.linalg.det(normals[bases]) != 0]
    least = np.linalg.svd(normals[bases], compute_uv=False)[:, -1]
    if (least[least > DEPENDENT] < ILL_CONDITIONED).any():
        return None
    bases = bases[least > DEPENDENT]
    points = np.linalg.solve(normals[bases], -levels[bases][:, :, None])[:, :, 0]
    slacks = (levels + points @ normals.T) / (1 + np.linalg.norm(points, axis=1, keepdims=True))
    is_inside = (slacks >= -ON_A_FACE).all(axis=1)
    first = np.unique(slacks[is_inside] <= ON_A_FACE, axis=0, return_index=True)[1]
    return points[is_inside][first] if 0 < len(first) <= MAX_VERTICES else None
