"""Ceilings on the columns' units.

A unit is a guess, and one that is far too large hides what matters below the solvers' tolerances: a constraint, an
integer's steps, or the rest of the objective. Each function here finds one kind of evidence for that, and returns
the largest unit that suits each column, which is infinite where it has nothing to say.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.compiling.standard_loss import propagate
from dro.losses import Loss
from dro.solving.affine import row_maxima
from dro.solving.cones import Rows

# Two numbers that differ by less than this share of their size may differ by rounding alone.
SAME = 1e-13
# In the user's own units, a constant this small beside its row's coefficients is what an earlier solve left of 0.
DUST = 1e-9
# A constraint is broken if it is off by this share of its own scale: well above the error of a solve in good units.
BROKEN = 1e-6


def of_ranges(lower: Array, upper: Array) -> Array:
    """No column moves further than its bounds allow. Bounds that cross must be seen to, so the same goes for them."""
    width, size = np.abs(upper - lower), np.minimum(np.abs(lower), np.abs(upper))
    is_fixed = (width <= SAME * size) | ((lower > upper) & (size <= DUST) & (width <= DUST))
    ceilings = np.where(is_fixed, np.where(size > DUST, size, np.inf), width)
    ceilings[0] = np.inf
    return ceilings


def of_broken_rows(blocks: Sequence[Rows], point: Array, unit: Array) -> Array:
    """Units in which the constraints that ``point = [1, y]`` breaks would be of order 1.

    A constraint's scale is its constant. If it has none, it is the size of its terms, or of the least of them
    at one unit: a bound of 0 is not broken by the solver's noise.
    """
    ceilings = np.full(len(point), np.inf)
    for block in blocks:
        side = block.cone.size
        misses = np.abs(block.cone.correction(block.affine.value(point).reshape(-1, side))).max(axis=1)
        if not misses.any():
            continue
        rows, columns, values = block.affine.entries()
        cones, sizes, is_constant = rows // side, np.abs(values), columns == 0
        constant, largest = np.zeros((2, block.count))
        least = np.full(block.count, np.inf)
        np.maximum.at(constant, cones, sizes * is_constant)
        np.maximum.at(largest, cones, sizes * ~is_constant)
        np.minimum.at(least, cones, np.where(is_constant, np.inf, sizes * unit[columns]))
        terms = np.bincount(cones, sizes * np.abs(point[columns]), block.count)
        scale = np.where(constant > DUST * largest, constant, np.maximum(terms, least))
        is_broken = (misses > BROKEN * scale + SAME * terms)[cones] & ~is_constant
        np.minimum.at(ceilings, columns[is_broken], (np.maximum(scale, misses)[cones] / sizes)[is_broken])
    return ceilings


def acting_size(loss: Loss, own: Array, atoms: Array, point: Array) -> float:
    """The size of the pieces that act at ``atoms``, where ``own`` is the size of each row's random part.

    If no random piece acts, it is that of the smallest that could.
    """
    acting = row_maxima(sp.csr_array(loss.active(atoms, point).T)) > 0
    size = np.sqrt(propagate(loss, (own * acting) ** 2, squares=True)[0][-1])
    weighted = own * row_weights(loss)
    return float(size or weighted[weighted > 0].min(initial=np.inf))


def row_weights(loss: Loss) -> Array:
    """The weight that each row has in the loss where it acts."""
    links, weights = abs(loss.links), (loss.owner < 0).astype(float)
    for _ in range(links.shape[1]):  # each pass settles at least one more level
        weights, earlier = np.append(weights @ links, 1)[loss.owner], weights
        if np.array_equal(weights, earlier):
            break
    return weights


def hides_constants(blocks: Sequence[Rows], unit: Array) -> bool:
    """Whether some constraint's constant is too small, in these units, for a solver to tell if it is met."""
    for block in blocks:
        rows, columns, values = block.affine.entries()
        constant, largest, scaled = np.zeros((3, block.count))
        cones, sizes = rows // block.cone.size, np.abs(values)
        np.maximum.at(constant, cones, sizes * (columns == 0))
        np.maximum.at(largest, cones, sizes * (columns > 0))
        np.maximum.at(scaled, cones, sizes * unit[columns])
        if ((constant > DUST * largest) & (constant < BROKEN * scaled)).any():
            return True
    return False
