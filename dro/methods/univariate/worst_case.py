"""The worst case of one term of one scalar, at fixed decisions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dro._typing import Array
from dro.compiling.model import WorstCaseTerm
from dro.distribution import Distribution
from dro.facts.coordinates import StandardAtoms
from dro.facts.univariate import Statement
from dro.methods.options import Options
from dro.methods.univariate.curves import Curve
from dro.solving.linear import maximize_linear
from dro.tolerances import MEMBER_TOLERANCE
from dro.univariate import maximize_expectation

#: Takes a round's lower and upper bound and its number of atoms, and returns True to stop.
Recorder = Callable[[float, float, int], bool]

_MOST_ROUNDS = 200


@dataclass(frozen=True)
class WorstCase:
    """Bounds on a term, and the best distribution found for the stated moments.

    ``value`` is what that distribution reaches. ``is_member`` is False if it breaks a part of the set
    that the moments leave out, and ``lower`` is then ``-inf``. If ``is_limit``, it is only a limit of
    members, which proves lower bounds as they do but is no worst case to return.
    """

    lower: float
    upper: float
    atoms: Array
    probabilities: Array
    value: float
    is_member: bool
    multipliers: Array | None
    message: str
    is_limit: bool = False

    def standard(self, term: WorstCaseTerm) -> StandardAtoms:
        return StandardAtoms(term.set.frame.to_standard(self.atoms[:, None]), self.probabilities)

    def distribution(self, term: WorstCaseTerm, allowance: float) -> Distribution | None:
        """The member, unless ``lower`` rests on a limit that it stays more than ``allowance`` below."""
        if not self.is_member or self.is_limit or self.value < self.lower - allowance:
            return None
        return term.variable._distribution(self.atoms[:, None], self.probabilities)


def worst_expectation(
    term: WorstCaseTerm, statement: Statement, curve: Curve, options: Options, record: Recorder | None = None
) -> WorstCase:
    """Bound the largest expectation of a curve. ``record`` and the limit on rounds apply together."""
    solution = maximize_expectation(
        curve.function,
        statement.problem,
        breaks=curve.breaks.tolist(),
        tol=options.tol / 100,
        max_iters=(record and options.max_iters) or _MOST_ROUNDS,
        time_limit=options.settings.seconds_left,
        callback=record and (lambda step: record(-np.inf if statement.unstated else step.lower, *step[1:3])),
    )
    atoms, probabilities, multipliers = solution.atoms, solution.probabilities, solution.multipliers
    value = float(probabilities @ curve.function(atoms))
    multipliers = None if multipliers is None else statement.in_user_terms(multipliers)
    case = WorstCase(
        solution.lower, solution.upper, atoms, probabilities, value, True, multipliers, solution.message
    )
    if not statement.unstated:
        if solution.limit is None or value >= case.lower - options.tol / 10 * abs(case.lower):
            return case
        atoms, probabilities = solution.limit
        value = float(probabilities @ curve.function(atoms))
        return replace(case, atoms=atoms, probabilities=probabilities, value=value, is_limit=True)
    frame, standard = term.set.frame, case.standard(term)
    if all(fact.violation(frame, standard) <= MEMBER_TOLERANCE for fact in statement.unstated):
        return replace(case, lower=min(case.lower, value))
    reason = "The set has more constraints than the moments that were used, and their worst case breaks one."
    return replace(case, lower=-np.inf, is_member=False, message=f"{reason} {case.message}")


def worst_cvar(
    term: WorstCaseTerm,
    statement: Statement,
    curve: Curve,
    options: Options,
    floor: float,
    record: Recorder | None,
) -> tuple[WorstCase, float]:
    """Bound the largest CVaR of any curve f, and return the threshold that proves the upper bound.

    Each threshold t gives the upper bound ``t + sup E (f - t)+ / tail``, and a member. The mixture of
    the members with the largest CVaR gives the lower bound, and its multiplier the next threshold.
    """
    tail, inner = term.tail, replace(options, tol=options.tol * term.tail**0.5)
    cases = [worst_expectation(term, statement, curve, inner)]
    best, threshold, lower, proof = replace(cases[0], upper=np.inf), 0.0, -np.inf, 0.0
    tried: list[float] = []
    while True:
        atoms, probabilities, threshold = _best_mixture(cases, curve, tail)
        value = term.measure.of(curve.function(atoms), probabilities)
        if value > lower and all(case.is_member for case in cases):
            lower = value
            is_limit = any(case.is_limit and np.isin(case.atoms, atoms).all() for case in cases)
            best = replace(best, atoms=atoms, probabilities=probabilities, value=value, is_limit=is_limit)
        if tried and (
            (record is not None and record(lower, best.upper, len(cases)))
            or best.upper - value <= options.tol / 2 * max(abs(value), floor)
            or threshold in tried
            or len(tried) >= (options.max_iters or _MOST_ROUNDS)
            or options.settings.seconds_left <= 0
        ):
            return replace(best, lower=lower, is_member=lower > -np.inf), proof
        tried.append(threshold)
        cases.append(case := worst_expectation(term, statement, _excess(curve, threshold), inner))
        if case.lower == np.inf:
            return case, threshold
        if (upper := threshold + case.upper / tail) < best.upper:
            multipliers = None
            if case.multipliers is not None:
                multipliers = case.multipliers / tail + threshold * np.eye(1, len(case.multipliers))[0]
            best, proof = replace(best, upper=upper, multipliers=multipliers, message=case.message), threshold


def _excess(curve: Curve, threshold: float) -> Curve:
    return Curve(lambda z: np.maximum(curve.function(z) - threshold, 0), curve.breaks)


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
