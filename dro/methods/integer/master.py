"""The mixed-integer program that proposes integers and proves the lower bound."""

from __future__ import annotations

import copy

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.certifying.lower_bound import add_member, member_program
from dro.compiling.model import Members
from dro.compiling.scaled import Scaled
from dro.duality.counterpart import Counterpart
from dro.solving import solve as solving
from dro.solving.affine import Affine
from dro.solving.cones import NONNEG, Kind, Rows
from dro.solving.program import Program
from dro.solving.solve import Settings

# A member with more rows than this joins the master as its tangent, which keeps the master quick.
SMALL_MEMBER = 60
# A cone whose multiplier is shorter than this does not bind, and its direction is noise.
LEAST_MULTIPLIER = 1e-8


class Master:
    """A relaxation of the model: members stand for the sets, and tangent planes for the cones.

    Members cost no more than a set's worst case, so its optimum is a lower bound. It ``is_complete`` if it holds
    every term by an exact counterpart, and so needs no members. That counterpart is linear, or else a reduction to
    second-order cones for SCIP, whose own cuts on them are far quicker than members.
    """

    def __init__(self, scaled: Scaled, solver: str | None = None, with_duals: bool = True) -> None:
        self.scaled, self.member_count = scaled, 0
        self._program, self.is_complete = self._linear_part(), False
        # The deterministic cones, by their keys, where tangents stand for them.
        self._curved = [(key, rows) for key, rows in enumerate(scaled.rows) if rows.cone.kind > Kind.NONNEG]
        if not with_duals or (chosen := _whole_counterparts(scaled)) is None:
            return
        program, has_general_cones = self._linear_part(), False
        for term, counterpart in zip(scaled.terms, chosen, strict=True):
            count = len(program.rows)
            counterpart.add(program, term.epigraph)
            is_curved = any(rows.cone.kind > Kind.NONNEG for rows in program.rows[count:])
            has_general_cones |= is_curved and counterpart is not term.exact_reduction
        if program.cone_name == "LP":
            self._program, self.is_complete = program, True
        elif solver in (None, "SCIP") and solving.installed("SCIP") and not has_general_cones:
            program.rows += [rows for _, rows in self._curved]
            if program.cone_name == "SOCP":
                self._program, self.is_complete, self._curved = program, True, []

    def _linear_part(self) -> Program:
        program = self.scaled.program(integer=True)
        program.rows = [rows for rows in program.rows if rows.cone.kind <= Kind.NONNEG]
        return program

    def program(self, cutoff: float = np.inf) -> Program:
        """A copy, restricted to the decisions that could cost less than ``cutoff``, in scaled units."""
        program = copy.copy(self._program)
        program.rows = list(program.rows)
        if cutoff < np.inf:
            program.constrain(NONNEG, cutoff - self.scaled.objective)
        return program

    def learn(self, solved: Scaled, members: Members, tangent_at: Array | None, settings: Settings) -> None:
        """Add the members of a continuous model that was solved, and the tangents of its cones.

        With ``tangent_at``, a large member is replaced by its tangent at that point.
        """
        for term, found in zip(self.scaled.terms, members, strict=True):
            for atoms in () if self.is_complete else found:
                add_member(self._program, term, atoms, tangent_at, beyond=SMALL_MEMBER)
                self.member_count += 1
        if self._curved:
            solution = solving.solve(member_program(solved, members, restricted=True), settings.automatic())
            if solution.status == "solved":
                self._program.rows += [
                    _tangents(rows, solution.multipliers(key)) for key, rows in self._curved
                ]


def _whole_counterparts(scaled: Scaled) -> list[Counterpart] | None:
    """An exact counterpart for every term, unless one would be semidefinite or has no finite form."""
    chosen = []
    for term in scaled.terms:
        found = term.exact_reduction
        if found is None and term.set.is_conic and term.set.covariance is None:
            found = term.tightest()
        if found is None or not found.exact:
            return None
        chosen.append(found)
    return chosen


def distance_from(program: Program, columns: Array, point: Array) -> Affine:
    """New columns that the program can bring down to the 1-norm distance of ``columns`` from ``point``."""
    offsets = Affine.columns(columns) - point[columns]
    distances = program.variable(len(columns))
    program.constrain(NONNEG, Affine.stack([distances - offsets, distances + offsets]))
    return distances.sum()


def integers_at(scaled: Scaled, point: Array) -> tuple[float, ...]:
    """The whole numbers that a point chooses, less their origins: a key for telling proposals apart."""
    columns = scaled.decisions.integers
    return tuple(np.round(point[columns] * scaled.units.unit[columns]))


def _tangents(rows: Rows, multipliers: Array) -> Rows:
    """Any member of the dual cone gives a half-space that holds the cone."""
    normals = multipliers.reshape(rows.count, -1)
    sizes = np.linalg.norm(normals, axis=1)
    useful = np.flatnonzero(sizes > LEAST_MULTIPLIER)
    weights = (normals / np.maximum(sizes, LEAST_MULTIPLIER)[:, None]).ravel()
    planes = sp.csr_array((weights, np.arange(len(weights)), np.arange(rows.count + 1) * rows.cone.size))
    return Rows(NONNEG, rows.affine.mapped(planes[useful]))
