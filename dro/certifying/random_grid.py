"""Members with an exact covariance, chosen by a program from random grids of atoms about a relaxation's answer.

In up to three dimensions the moment matrices of the relaxation belong to true distributions, but they lie
on the edge of what the support allows, where a solver's last digits decide whether they can be factored.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dro._typing import Array
from dro.certifying.lower_bound import add_member
from dro.compiling.scaled import Scaled, ScaledTerm
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.facts.supports.fitting import LEAST_ROOT, fit, project, to_atoms
from dro.solving.cones import NONNEG, pack
from dro.solving.program import Program
from dro.solving.solve import Settings, solve
from dro.tolerances import MULTIPLIER_NOISE, NOISE_FLOORS, PROOF_ACCURACY

LARGEST_RANK = 3
# Each round scatters about this many atoms, at distances spread over these powers of ten.
GRID_SIZE = 300
ROUNDS = ((-3.0, 0.0), (-4.0, -1.0), (-4.0, -1.0), (-4.5, -2.0))
# A scattered row that the projection leaves shorter than this has lost its direction.
SHORTEST = 1e-3
# What the program pays for each unit by which it misses a moment: far above any true price, in scaled units.
PRICE_OF_A_MISS = 1e3


def suits_random_grid(term: ScaledTerm) -> bool:
    """Whether the set is a mean, an exact covariance and a support, in few dimensions."""
    binding = set(term.set.binding)
    on_a_support = bool(binding) and binding <= set(term.set.supports)
    return term.set.has_exact_covariance and term.set.frame.rank <= LARGEST_RANK and on_a_support


def grid_members(
    scaled: Scaled,
    members: Sequence[StandardAtoms | None],
    seeds: Sequence[Sequence[StandardAtoms]],
    settings: Settings,
) -> Iterator[list[StandardAtoms | None]]:
    """Round by round, a checked member for each term; those with no grid keep theirs.

    ``seeds`` are distributions near each term's worst case, which need not be members.
    """
    rng, members = np.random.default_rng(0), list(members)
    centres = {
        index: np.vstack([_rows(atoms) for atoms in (*seeds[index], *filter(None, [members[index]]))])
        for index, term in enumerate(scaled.terms)
        if suits_random_grid(term) and seeds[index]
    }
    first = dict(centres)
    for powers in ROUNDS if centres else ():
        program, grids = scaled.program(), {}
        for index, term in enumerate(scaled.terms):
            if index in centres:
                rows = _scattered(term, np.vstack([centres[index], first[index]]), powers, rng)
                grids[index] = rows, _add_grid(program, term, rows)
            elif (member := members[index]) is not None:
                add_member(program, term, member)
        solver = "HIGHS" if program.cone_name == "LP" else None  # a vertex has few atoms
        try:
            solution = solve(program, replace(settings.automatic(), solver=solver, accuracy=PROOF_ACCURACY))
        except SolverError:
            return
        if solution.status != "solved":
            return
        for index, (rows, key) in grids.items():
            standardized, weights = scaled.terms[index].set, solution.multipliers(key)
            if (total := weights @ rows[:, 0] ** 2) > MULTIPLIER_NOISE:
                used = weights > NOISE_FLOORS[1] * total
                weighted = np.sqrt(weights[used, None] / total) * rows[used]
                atoms = to_atoms(fit(weighted, np.eye(rows.shape[1]), standardized.region)[0])
                centres[index] = _rows(atoms)[:GRID_SIZE]
                members[index] = atoms if standardized.contains(atoms) else members[index]
        yield list(members)


def _rows(atoms: StandardAtoms) -> Array:
    return atoms.homogeneous / np.linalg.norm(atoms.homogeneous, axis=1, keepdims=True)


def _scattered(
    term: ScaledTerm, centres: Array, powers: tuple[float, float], rng: np.random.Generator
) -> Array:
    """The homogeneous points and others about them, in the support and of unit length."""
    picked = centres[np.arange(GRID_SIZE) % len(centres)]
    steps = 10 ** rng.uniform(*powers, (GRID_SIZE, 1)) * rng.standard_normal(picked.shape)
    rows = project(np.vstack([centres, picked + steps]), term.set.region)[0]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    kept = (lengths[:, 0] > SHORTEST) & (rows[:, 0] > LEAST_ROOT / 10 * lengths[:, 0])
    return rows[kept] / lengths[kept]


def _add_grid(program: Program, term: ScaledTerm, rows: Array) -> int:
    """Put the epigraph above the worst case on these atoms. Returns the key whose multipliers weight them.

    For rows ``c = t [1, u]``, the largest ``sum w t^2 loss(u)`` with ``sum w c c' = I`` and ``w >= 0`` is the
    least trace of a matrix L with ``c' L c >= t^2 loss(u)`` for each. Bounding L lets the moments be missed
    at a price, so that a grid too thin to hold a member still leads toward one.
    """
    roots, identity = rows[:, 0], pack(np.eye(rows.shape[1]))
    losses = (
        term.payoff.epigraph(program, StandardAtoms(rows[:, 1:] / roots[:, None], roots**2), roots) * roots
    )
    prices = program.variable(len(identity))
    program.constrain(NONNEG, 1 - prices * (1 / PRICE_OF_A_MISS))
    program.constrain(NONNEG, 1 + prices * (1 / PRICE_OF_A_MISS))
    program.constrain(NONNEG, term.epigraph - prices.mapped(identity))
    return program.constrain(NONNEG, prices.mapped(pack(rows[:, :, None] * rows[:, None, :])) - losses)
