"""The two phases of the search: find a member of the set, then the best one."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dro._typing import Array
from dro.moments.certificate import Certificate, certify
from dro.moments.exchange import Vertex, exchange, first_basis, proposed_columns
from dro.moments.grid import subdivide
from dro.moments.program import FEASIBILITY, Program
from dro.moments.solution import Member

_CELLS_PER_ROUND = 48
_ROUNDS_PER_STAGE = 20


@dataclass(frozen=True)
class Step:
    """One round: the best `vertex` among the atoms out to `depth`, its `value` and its `certificate`."""

    depth: float
    vertex: Vertex
    value: float
    usage: Array
    certificate: Certificate


def rounds(program: Program, basis: Array, tol: float, *, feasibility: bool = False) -> Iterator[Step]:
    """Solve the program, add atoms where its dual function may be too low, and repeat.

    Atoms are admitted in stages that double their depth, and the rays last. So the members found
    first have the most moderate atoms, and the values show how the supremum depends on far ones.
    With `feasibility`, the objective is minus the sum of the artificials.
    """
    deepest = program.depth[program.first_atom :].max()
    stages = [deepest / 2**k for k in range(6, 0, -1) if deepest / 2**k >= 3] + [deepest + 1, np.inf]
    for depth in stages:
        for _ in range(_ROUNDS_PER_STAGE):
            artificial = np.arange(program.cost.size) < program.first_slack
            cost = -1.0 * artificial if feasibility else program.cost
            vertex = exchange(program, cost, basis, (program.depth <= depth) & (feasibility | ~artificial))
            basis, weights = vertex.basis, np.maximum(vertex.weights, 0)
            value = float(cost[basis] @ weights)
            usage = np.append(np.abs(cost[basis]) @ weights, program.sizes[:, basis] @ weights)
            tolerance = tol * abs(value) / 4
            certificate = certify(program, cost, vertex.duals, usage, tolerance / 4)
            yield Step(depth, vertex, value, usage, certificate)
            tolerance = max(tolerance, certificate.rounding)
            if vertex.unbounded or (certificate.upper < np.inf and certificate.excess.max() <= tolerance):
                return
            order = program.order
            admitted = program.depth[order] <= depth
            excess = np.where(admitted[:-1] & admitted[1:], certificate.excess[: order.size - 1], 0.0)
            cells = np.flatnonzero(excess > tolerance)
            # The cells beside the support come first: far ones are often only too coarse to judge.
            beside = np.isin(order[cells], basis) | np.isin(order[cells + 1], basis)
            cells = cells[np.lexsort((-excess[cells], ~beside))[:_CELLS_PER_ROUND]]
            if not program.add(subdivide(program.points[order[cells]], program.points[order[cells + 1]])):
                break


def member_at(program: Program, vertex: Vertex) -> Member | None:
    """Return the distribution at a vertex, if it is a member without the help of rays or artificials."""
    atoms = vertex.basis >= program.first_atom
    columns, weights = vertex.basis[atoms], vertex.weights[atoms]
    for floor in (vertex.errors[atoms], 0.0):
        probabilities = np.where(weights > floor, weights, 0.0) / program.weight[columns]
        member = program.member(program.points[columns], probabilities, vertex.duals)
        if member is not None:
            return member
    return None


def find_member(program: Program, deadline: float) -> tuple[Array, Member] | str:
    """Return a feasible basis and its member, or why there is none: "empty", "limit" or "unknown".

    "limit" means that the moments are met with rays, and not without them.
    """
    artificial = np.arange(program.cost.size) < program.first_slack
    basis = exchange(program, -1.0 * artificial, first_basis(program), proposed_columns(program)).basis
    nearest: tuple[Vertex, Member] | None = None
    for step in rounds(program, basis, 0.5, feasibility=True):
        vertex = step.vertex
        missing = vertex.weights[vertex.basis < program.first_slack]
        exact = (missing <= vertex.errors[vertex.basis < program.first_slack]).all()
        # Moments on the boundary of their range may be infeasible by a rounding error.
        if nearest is not None and step.certificate.upper == np.inf and not exact:
            break
        if exact or -step.value <= FEASIBILITY * step.usage[1:].sum():
            member = member_at(program, vertex)
            if member is not None and not _hides_in_rounding(program, vertex):
                nearest = vertex, member
                if exact:
                    break
            elif exact and step.depth == np.inf:
                return "limit"
        elif step.certificate.upper < -FEASIBILITY * step.usage[2:].sum() / 4:
            return "empty"
        if nearest is None and time.monotonic() > deadline:
            break
    if nearest is None:
        return "empty" if step.certificate.upper < 0 else "unknown"
    vertex, member = nearest
    left = vertex.basis < program.first_slack
    program.rhs = program.rhs - program.matrix[:, vertex.basis[left]] @ vertex.weights[left]
    return vertex.basis, member


def _hides_in_rounding(program: Program, vertex: Vertex) -> bool:
    """Whether an equality holds only because a far atom's one-sided pull on it is lost in rounding.

    A mean at the end of the support with a positive variance is such a case.
    """
    atoms = (vertex.basis >= program.first_atom) & (vertex.weights > 0)
    terms = program.matrix[1:, vertex.basis[atoms]] * vertex.weights[atoms]
    far = program.depth[vertex.basis[atoms]] > 12
    one_sided = np.abs(terms.sum(axis=1)) > np.abs(terms).sum(axis=1) / 2
    return bool(((program.sides == 0) & one_sided & terms[:, far].any(axis=1)).any())
