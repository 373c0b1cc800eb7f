"""The worst case of one term of one scalar, at fixed decisions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dro._typing import Array
from dro.compiling.model import WorstCaseTerm
from dro.distribution import Distribution
from dro.facts.coordinates import StandardAtoms
from dro.facts.univariate import Statement
from dro.methods.univariate.curves import Curve
from dro.solving.linear import maximize_linear
from dro.univariate import MomentSolution, MomentSolver
from dro.univariate.solution import RoundBounds

# The solver aims for this share of ``tol``: its last digits come cheaply.
SOLVER_SHARE = 0.01
# The bins on each step of a density. At other decisions than its own, such a grid errs by about 1e-7 of a kink's size.
FINE_BINS = 400
# The same where the bins' middles can only understate the loss, so that their number affects only the speed.
COARSE_BINS = 40
GRID_NOTE = "The worst case has a density with steps, and is given as a fine grid of atoms."


@dataclass(frozen=True)
class WorstCase:
    """Bounds on a term, and the best distribution found for the stated moments.

    ``value`` is what that distribution reaches. ``is_member`` is False if it breaks a part of the set
    that the moments leave out, and ``lower`` is then ``-inf``. If ``is_limit``, it is only a limit of
    members, which proves lower bounds as they do but is no worst case to return. For a CVaR, ``threshold``
    proves ``upper``. ``mixed`` is the law of the mixing variable that gives the atoms.
    """

    lower: float
    upper: float
    atoms: Array
    probabilities: Array
    value: float
    is_member: bool
    multipliers: Array | None
    message: str
    mixed: tuple[Array, Array]
    is_limit: bool = False
    threshold: float = 0.0

    def standard(self, term: WorstCaseTerm) -> StandardAtoms:
        return StandardAtoms(term.set.frame.to_standard(self.atoms[:, None]), self.probabilities)

    def distribution(self, term: WorstCaseTerm, allowance: float) -> Distribution | None:
        """The member, unless ``lower`` rests on a limit that it stays more than ``allowance`` below."""
        if not self.is_member or self.is_limit or self.value < self.lower - allowance:
            return None
        return term.variable._distribution(self.atoms[:, None], self.probabilities)


class Refinement(ABC):
    """The worst case of one term, found in rounds."""

    @abstractmethod
    def rounds(self) -> Iterator[RoundBounds]:
        """The bounds after each round, until no more can be gained. They are provisional."""

    @abstractmethod
    def conclude(self) -> WorstCase:
        """The worst case after the rounds so far, of which there must be one."""


class WorstExpectation(Refinement):
    """The largest expectation of a curve."""

    def __init__(self, term: WorstCaseTerm, statement: Statement, curve: Curve, tol: float) -> None:
        self.term, self.statement, self.curve, self.tol = term, statement, curve, tol

    @cached_property
    def _solver(self) -> MomentSolver:
        mixing, curve = self.statement.mixing, self.curve
        objective = mixing.averaged(curve.function, curve.breaks)
        return MomentSolver(objective, mixing.problem, mixing.breaks(curve.breaks), self.tol * SOLVER_SHARE)

    @cached_property
    def _kinks(self) -> Array:
        return self.statement.mixing.kinks(self.curve.function, self.curve.breaks)

    def law(self, points: Array, probabilities: Array) -> tuple[Array, Array]:
        """The atoms and probabilities of the outcome, from those of the mixing variable."""
        return self.statement.mixing.law(points, probabilities, self._kinks, FINE_BINS)

    def for_cuts(self, case: WorstCase, is_convex: bool) -> StandardAtoms:
        """Atoms that cost what the case does on this curve, and no more than it does at other decisions."""
        atoms, probabilities = case.atoms, case.probabilities
        if is_convex:
            atoms, probabilities = self.statement.mixing.law(*case.mixed, self._kinks, COARSE_BINS, nodes=1)
        return StandardAtoms(self.term.set.frame.to_standard(atoms[:, None]), probabilities)

    def rounds(self) -> Iterator[RoundBounds]:
        for bounds in self._solver.rounds():
            yield bounds._replace(lower=-np.inf) if self.statement.unstated else bounds

    def solve(self) -> WorstCase:
        """All the rounds at once."""
        return self._case(self._solver.solve())

    def conclude(self) -> WorstCase:
        return self._case(self._solver.conclude())

    def _case(self, solution: MomentSolution) -> WorstCase:
        statement, function = self.statement, self.curve.function
        mixed, multipliers = (solution.atoms, solution.probabilities), solution.multipliers
        atoms, probabilities = self.law(*mixed)
        is_grid = statement.has_density and solution.lower < np.inf
        message = f"{GRID_NOTE} {solution.message}" if is_grid else solution.message
        value = float(probabilities @ function(atoms))
        multipliers = None if multipliers is None else statement.in_user_terms(multipliers)
        case = WorstCase(
            solution.lower, solution.upper, atoms, probabilities, value, True, multipliers, message, mixed
        )
        if not statement.unstated:
            if solution.limit is None or value >= case.lower - self.tol / 10 * abs(case.lower):
                return case
            atoms, probabilities = self.law(*solution.limit)
            value = float(probabilities @ function(atoms))
            return replace(
                case,
                atoms=atoms,
                probabilities=probabilities,
                value=value,
                is_limit=True,
                mixed=solution.limit,
            )
        frame, standard = self.term.set.frame, case.standard(self.term)
        if all(fact.violation(frame, standard) <= self.term.set.tolerance for fact in statement.unstated):
            return replace(case, lower=min(case.lower, value))
        reason = (
            "The set has more constraints than the moments that were used, and their worst case breaks one."
        )
        return replace(case, lower=-np.inf, is_member=False, message=f"{reason} {case.message}")


class WorstCVaR(Refinement):
    """The largest CVaR of any curve f.

    Each threshold t gives the upper bound ``t + sup E (f - t)+ / tail``, and a member. The mixture of
    the members with the largest CVaR gives the lower bound, and its multiplier the next threshold.
    """

    def __init__(
        self, term: WorstCaseTerm, statement: Statement, curve: Curve, tol: float, floor: float
    ) -> None:
        self.term, self.statement, self.curve, self.tol, self.floor = term, statement, curve, tol, floor

    def _expectation(self, curve: Curve) -> WorstCase:
        return WorstExpectation(self.term, self.statement, curve, self.tol * self.term.tail**0.5).solve()

    def rounds(self) -> Iterator[RoundBounds]:
        curve, cases = self.curve, [self._expectation(self.curve)]
        self._case = replace(cases[0], lower=-np.inf, upper=np.inf, is_member=False)
        threshold, tried = self._mix(cases)[0], []
        while threshold not in tried:
            tried.append(threshold)
            cases.append(case := self._expectation(excess_over(curve, threshold)))
            if case.lower == np.inf:
                self._case = case
                yield RoundBounds(np.inf, np.inf, len(cases))
                return
            self._bound_above(threshold, case)
            threshold, value = self._mix(cases)
            yield RoundBounds(self._case.lower, self._case.upper, len(cases))
            if self._case.upper - value <= self.tol / 2 * max(abs(value), self.floor):  # member or not
                return

    def _bound_above(self, threshold: float, case: WorstCase) -> None:
        """Keep the bound from the worst excess over a threshold, if it is the best."""
        if (upper := threshold + case.upper / self.term.tail) < self._case.upper:
            multipliers = case.multipliers
            if multipliers is not None:
                multipliers = multipliers / self.term.tail + threshold * np.eye(1, len(multipliers))[0]
            self._case = replace(
                self._case, upper=upper, multipliers=multipliers, message=case.message, threshold=threshold
            )

    def _mix(self, cases: list[WorstCase]) -> tuple[float, float]:
        """Keep the best mixture of the cases, if it is a better member. Returns its threshold and its CVaR."""
        atoms, probabilities, threshold = _best_mixture(cases, self.curve, self.term.tail)
        value = self.term.measure.of(self.curve.function(atoms), probabilities)
        if value > self._case.lower and all(case.is_member for case in cases):
            is_limit = any(case.is_limit and np.isin(case.atoms, atoms).all() for case in cases)
            member = replace(self._case, atoms=atoms, probabilities=probabilities, is_member=True)
            self._case = replace(member, lower=value, value=value, is_limit=is_limit)
        return threshold, value

    def conclude(self) -> WorstCase:
        return self._case


def excess_over(curve: Curve, threshold: float) -> Curve:
    breaks = np.append(curve.breaks, curve.level_points(threshold))
    return Curve(lambda z: np.maximum(curve.function(z) - threshold, 0), breaks)


def _best_mixture(cases: list[WorstCase], curve: Curve, tail: float) -> tuple[Array, Array, float]:
    """The mixture with the largest CVaR, and the threshold that is best against every mixture.

    With ``w_k`` the members' weights and ``s_j <= w_k`` the part of an atom's weight that is in the tail,
    maximise ``sum p_j s_j f_j`` subject to ``sum p_j s_j = tail``.
    """
    atoms = np.concatenate([case.atoms for case in cases])
    shares = np.concatenate([case.probabilities for case in cases])
    owners = np.repeat(np.arange(len(cases)), [len(case.atoms) for case in cases])
    losses, count = curve.function(atoms), len(atoms)
    origin = float(cases[-1].probabilities @ losses[owners == len(cases) - 1])
    gains = shares * (losses - origin)
    # Scaled well above 1, since the LP's tolerances are absolute.
    unit = 1e-3 * np.abs(gains).max() or 1.0
    matrix = np.block(
        [
            [1e3 * shares / tail, np.zeros(count + len(cases))],
            [np.zeros(2 * count), np.ones(len(cases))],
            [np.eye(count), np.eye(count), -np.eye(len(cases))[owners]],
        ]
    )
    cost = np.append(gains / unit, np.zeros(count + len(cases)))
    answer = maximize_linear(cost, matrix, np.append([1e3, 1.0], np.zeros(count)))
    if answer is None:
        return cases[-1].atoms, cases[-1].probabilities, origin
    weights = np.maximum(answer[0][2 * count :], 0)
    mixed = shares * weights[owners] / weights.sum()
    distinct, group = np.unique(atoms[mixed > 0], return_inverse=True)
    return distinct, np.bincount(group, mixed[mixed > 0]), origin + float(answer[1][0]) * unit * 1e3 / tail
