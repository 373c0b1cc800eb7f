"""The CVaR of an affine loss over a family that knows its two-point members, in one program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dro._typing import Array
from dro.certifying.lower_bound import lower_bound
from dro.compiling.scaled import ScaledTerm
from dro.duality.dual import Dual, add_dual
from dro.duality.formulations import Formulation, Shape
from dro.duality.layouts import first_moments
from dro.duality.payoffs import Piecewise
from dro.facts.base import Lift
from dro.facts.coordinates import Frame, StandardAtoms
from dro.facts.families.base import Family
from dro.facts.supports.base import SupportFact
from dro.facts.supports.regions import Ball
from dro.methods.greedy.members import members_near
from dro.methods.search import ScaledSearch, Step
from dro.solving import solve as solving
from dro.solving.affine import Affine, row_maxima
from dro.solving.program import Program, Solution
from dro.tolerances import BINDING_WEIGHT


@dataclass(frozen=True, eq=False)
class _Opposite(SupportFact):
    """A support, imposed on the point ``-ratio * u``."""

    fact: SupportFact
    ratio: float

    def lift(self, frame: Frame) -> Lift:
        return self.fact.lift(Frame(frame.centre, -self.ratio * frame.basis, -frame.inverse / self.ratio))


@dataclass(frozen=True, eq=False)
class _InTail(Piecewise):
    """The expectation of a CVaR's two pieces as one affine function of the atom in the tail."""

    coefficients: Affine

    def shape(self, on_points: bool = False) -> Shape:
        return Shape()

    def pieces(self, program: Program, copies: int = 1) -> tuple[Affine, None]:
        return self.coefficients, None


@dataclass(frozen=True)
class _Reduction:
    """A term as the largest value of ``payoff`` on the support that ``formulation`` describes."""

    payoff: _InTail
    formulation: Formulation
    family: Family
    touching: Callable[[Array], Array]


def _reduction(term: ScaledTerm) -> _Reduction | None:
    """The exact reduction of a term, if it has one.

    Replacing the tail of probability p, and the rest, by their conditional means keeps a member in the set
    and keeps the CVaR of an affine loss. So the worst case has the two atoms u and ``-p u / (1 - p)``, and the
    CVaR is the loss at u. Both atoms must be in the support, and u in the family's ellipsoid.
    """
    standardized, payoff, tail = term.set, term.payoff, term.original.tail
    covered = [
        *standardized.supports,
        *standardized.means,
        *(f for f in standardized.second_moments if f.implied),
    ]
    others = [fact for fact in standardized.facts if fact not in covered]
    if term.original.threshold is None or tail >= 1 or len(others) != 1 or not standardized.families:
        return None
    family, side = standardized.families[0], 1 + standardized.frame.rank
    if not isinstance(payoff, Piecewise) or not payoff.convex or payoff.loss.links.shape[1] != 1:
        return None
    if payoff.shape().pieces != 2 or (ellipsoid := family.two_point(tail)) is None:
        return None
    pieces = payoff.pieces(Program())[0]
    sloped = row_maxima(pieces.matrix).reshape(2, side)[:, 1:].any(axis=1)
    if sloped.sum() != 1:
        return None
    weights = np.where(sloped, tail, 1 - tail)
    in_tail = _InTail(payoff.loss, pieces[:side] * weights[0] + pieces[side:] * weights[1])
    matrix, touching = ellipsoid
    supports = standardized.supports
    ball = Ball(matrix, standardized.frame.centre, np.linalg.pinv(matrix.T @ matrix))
    facts = [ball, *supports, *(_Opposite(fact, tail / (1 - tail)) for fact in supports)]
    formulation = Formulation(standardized.frame, facts, first_moments(standardized.frame.rank))
    return _Reduction(in_tail, formulation, family, lambda u: touching(matrix @ standardized.frame.basis @ u))


def two_point_step(search: ScaledSearch) -> Step | None:
    """The proven optimum, if every term reduces and there is one; otherwise None."""
    scaled, settings = search.scaled, search.options.settings
    reductions = [found for term in scaled.terms if (found := _reduction(term))]
    if len(reductions) < len(scaled.terms):
        return None
    program = scaled.program()
    pairs = list(zip(scaled.terms, reductions, strict=True))
    duals = [add_dual(program, term.epigraph, found.payoff, found.formulation) for term, found in pairs]
    solution = solving.solve(program, settings)
    if solution.status != "solved":
        return None
    point = solution.point
    members, sets = [], []
    for (term, found), dual in zip(pairs, duals, strict=True):
        laws = _laws(dual, solution, term.original.tail)
        members.append(
            [atoms for law in laws for atoms in members_near(term.set, law, term.payoff, point, None)]
        )
        indices = [found.touching(law.points[0]) for law in laws]
        cuts = [fact for rows in indices if len(rows) for fact, _ in found.family.constraints(rows)]
        sets.append(term.set.with_facts([*term.set.finite().facts, *cuts]))
    proof = lower_bound(scaled, members, settings, point)
    guarantee = search.guarantee(
        solution, [dual.weight(solution) > BINDING_WEIGHT for dual in duals], sets=sets
    )
    return search.proof(proof, guarantee=guarantee, members=members, cone=solution.cone)


def _laws(dual: Dual, solution: Solution, tail: float) -> Sequence[StandardAtoms]:
    """The two-point law that the multipliers give, unless the term does not bind."""
    return [
        StandardAtoms(np.outer([1, -tail / (1 - tail)], atoms.points[0]), np.array([tail, 1 - tail]))
        for atoms in list(dual.candidates(solution))[:1]
    ]
