"""The greedy loop: solve over supersets, read the worst cases, cut them off, and bound from below."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dro._typing import Array
from dro.certifying.lower_bound import lower_bound, member_program
from dro.compiling.scaled import Scaled
from dro.duality.dual import Dual, add_dual
from dro.duality.formulations import Formulation
from dro.duality.standardized import StandardizedSet
from dro.errors import SolverError
from dro.facts.coordinates import StandardAtoms
from dro.methods.greedy.cuts import Superset
from dro.methods.greedy.members import anchors, between, closest_reading, members_near
from dro.methods.options import Options
from dro.solving import solve as solving
from dro.solving.clock import OutOfTime
from dro.solving.cones import NONNEG, Kind
from dro.solving.program import Program, Solution
from dro.solving.solve import Settings

DEFAULT_ROUNDS = 50
# The loop gives up when neither bound has moved by ``tol`` in this many rounds.
PATIENCE = 10
# How many of a term's latest members the lower bound mixes, beside those that proved the best bound.
RECENT_MEMBERS = 4
# Up to this side an interior-point method is worth its cost: the cuts need accurate multipliers.
LONGEST_ACCURATE_BLOCK = 45
CONES = ("LP", "SOCP", "SDP", "EXP")


@dataclass(frozen=True)
class Improvement:
    """What the greedy loop found, in scaled units.

    Attributes
    ----------
    status : ``solved``, ``unbounded``, or ``infeasible`` if no safe decision was found. That is proven
        when ``lower`` is infinite too.
    members : for each term, checked members of its set, the costliest at ``point`` first.
    settled : for each term, whether it mattered, so that its epigraph is its guarantee.
    supersets, essentials : the cuts behind ``upper``, and the fewest that give it.
    """

    status: str
    lower: float
    upper: float
    point: Array | None
    members: Sequence[Sequence[StandardAtoms]]
    supersets: Sequence[Superset]
    essentials: Sequence[Superset] = ()
    settled: Sequence[bool] = ()
    cone: str | None = None
    solver: str | None = None
    notes: tuple[str, ...] = ()
    interrupted: bool = False

    @property
    def sets(self) -> list[StandardizedSet]:
        return [superset.finite for superset in self.supersets]


def master_program(
    scaled: Scaled, supersets: Sequence[Superset], integer: bool = False, elastic: bool = False
) -> tuple[Program, list[Dual], list[Formulation]]:
    """The model over the supersets. If ``elastic``, it minimises how far the terms exceed their limits."""
    program = scaled.program(integer)
    terms = scaled.with_sets([superset.finite for superset in supersets]).terms
    chosen = [term.formulations()[-1] for term in terms]
    epigraphs = [term.epigraph for term in terms]
    if elastic:
        program.objective = program.variable()
        program.constrain(NONNEG, program.objective + 1)
        epigraphs = [epigraph + program.objective for epigraph in epigraphs]
    duals = [add_dual(program, e, t.payoff, f) for e, t, f in zip(epigraphs, terms, chosen, strict=True)]
    return program, duals, chosen


def _accurate(program: Program, settings: Settings) -> Settings:
    sides = [rows.cone.side for rows in program.rows if rows.cone.kind is Kind.PSD]
    if settings.solver is None and not settings.options and 0 < sum(sides) <= LONGEST_ACCURATE_BLOCK:
        return replace(settings, solver="CLARABEL")
    return settings


def reason_for(error: BaseException) -> str:
    """The note for a loop that an exception ended, with a safe result in hand."""
    if isinstance(error, KeyboardInterrupt):
        return "It was interrupted."
    return (
        "It stopped on time_limit."
        if isinstance(error, OutOfTime)
        else f"It stopped on a solver failure. {error}"
    )


class Greedy:
    """The state of the loop on a continuous model. ``best`` is safe to return at any moment."""

    def __init__(
        self,
        scaled: Scaled,
        supersets: Sequence[Superset],
        options: Options,
        members: Sequence[Sequence[StandardAtoms]] | None = None,
    ) -> None:
        self.scaled, self.supersets, self.options = scaled, list(supersets), options
        self.rng = np.random.default_rng(options.seed)
        self.anchors = [anchors(term.set) for term in scaled.terms]
        self.recent = [list(found) for found in members or [[]] * len(scaled.terms)]
        self.proof: list[list[StandardAtoms]] = [[] for _ in scaled.terms]
        self.best = Improvement("infeasible", -np.inf, np.inf, None, self.proof, supersets)
        self.bounds: list[tuple[float, float]] = []

    def run(self, rounds: int) -> Improvement:
        """Improve until something stops it. The first of the notes says what did."""
        reason, interrupted = f"It stopped on max_iters, after {rounds} round{'s' * (rounds > 1)}.", False
        try:
            for left in reversed(range(rounds)):
                size = sum(superset.size for superset in self.supersets)
                stop = self._round(last=not left)
                interrupted = self._record(size)
                if stop := "The callback stopped it." if interrupted else stop or self._other_reason():
                    reason = stop
                    break
        except (SolverError, KeyboardInterrupt) as error:
            if self.best.point is None:
                raise
            reason, interrupted = reason_for(error), isinstance(error, KeyboardInterrupt)
        notes = (reason, *self.best.notes)
        return replace(self.best, members=self._ranked(), notes=notes, interrupted=interrupted)

    def _record(self, size: int) -> bool:
        best, scaled = self.best, self.scaled
        self.bounds.append((best.lower, best.upper))
        if best.status == "unbounded" or best.lower == np.inf:
            return False
        bounds = scaled.in_user_units(best.lower), scaled.in_user_units(best.upper)
        return self.options.progress.record(*bounds, scaled.floor, size)

    def _other_reason(self) -> str | None:
        if self.options.settings.seconds_left <= 0:
            return "It stopped on time_limit."
        if len(self.bounds) <= PATIENCE or self.options.cuts == "single" or self.best.point is None:
            return None
        (lower, upper), best = self.bounds[-1 - PATIENCE], self.best
        allowance = self.scaled.allowance(best.upper, self.options.tol)
        if upper <= best.upper + allowance and best.lower <= lower + allowance:
            return f"It stopped because neither bound moved by tol in {PATIENCE} rounds."
        return None

    def _round(self, last: bool) -> str | None:
        """Solve, bound and cut once. Returns the reason to stop, if there is one."""
        solution, duals = self._solve()
        if solution.status == "infeasible":  # the user's directions may leave the loss unbounded
            self.supersets = [superset.with_default_start() for superset in self.supersets]
            solution, duals = self._solve()
        cone = max(solution.cone, self.best.cone or "LP", key=CONES.index)
        self.best = replace(self.best, cone=cone, solver=self.best.solver or solution.solver)
        if solution.status == "unbounded":
            self.best = replace(self.best, status="unbounded", upper=-np.inf, point=None)
            return "The objective improves without limit."
        feasible = solution.status == "solved"
        if not feasible:
            if self.best.point is not None:
                raise SolverError(f"{solution.solver} found a round infeasible, after a feasible one.")
            solution, duals = self._solve(elastic=True)
            if solution.status != "solved":
                return "No round could be solved."
        # Dropping cuts in a round that gained nothing could bring an earlier worst case back.
        gained = feasible and solution.upper < self.best.upper - 1e-9
        if feasible and solution.upper < self.best.upper:
            self._keep(solution, duals)

        worst = [self._worst_case(index, dual, solution) for index, dual in enumerate(duals)]
        self._bound(solution, feasible)
        if self.best.lower == np.inf:
            return "No decision satisfies the constraints in the worst case."
        if self.scaled.gap(self.best.lower, self.best.upper) <= self.options.tol:
            return "It stopped on tol."
        return None if last or self._cut(worst, duals, solution, gained) else self._nothing_to_cut()

    def _solve(self, elastic: bool = False) -> tuple[Solution, list[Dual]]:
        program, duals, _ = master_program(self.scaled, self.supersets, elastic=elastic)
        return solving.solve(program, _accurate(program, self.options.settings)), duals

    def _keep(self, solution: Solution, duals: Sequence[Dual]) -> None:
        if solution.upper < self.best.lower - max(self.scaled.allowance(solution.upper, 1e-5), 1e-5):
            self.best = replace(self.best, lower=-np.inf)  # either side may be the wrong one
            raise SolverError(f"{solution.solver} returned a value below what a member of the set costs.")
        self.best = replace(
            self.best,
            status="solved",
            upper=solution.upper,
            point=solution.point,
            supersets=tuple(self.supersets),
            essentials=[s.essential(dual, solution) for s, dual in zip(self.supersets, duals, strict=True)],
            settled=[dual.weight(solution) > 1e-3 for dual in duals],
            solver=solution.solver,
            notes=solution.notes,
        )

    def _worst_case(self, index: int, dual: Dual, solution: Solution) -> list[StandardAtoms]:
        """Read a term's worst case over its superset, and keep the members that it leads to.

        Returns the laws to cut off: that one, and perhaps a steadier one between it and the best member.
        """
        term, point = self.scaled.terms[index], solution.point
        readings = [atoms for atoms in dual.candidates(solution) if np.isfinite(atoms.points).all()]
        if not readings:
            return []
        worst = closest_reading(readings, term.payoff, point, float(solution.value(term.epigraph)[0]))
        laws, anchor = [worst], next(iter(self.anchors[index]), None)
        if any(pool.family.zigzags for pool in self.supersets[index].pools):
            laws += filter(None, [between(worst, member) for member in self.proof[index][:1]])
        found = [atoms for law in laws for atoms in members_near(term.set, law, term.payoff, point, anchor)]
        self.recent[index] = [*found, *self.recent[index]][: max(RECENT_MEMBERS, len(found))]
        return laws

    def _members(self) -> list[list[StandardAtoms]]:
        groups = zip(self.recent, self.proof, self.anchors, strict=True)
        return [list({id(atoms): atoms for part in group for atoms in part}.values()) for group in groups]

    def _bound(self, solution: Solution, feasible: bool) -> None:
        members, settings = self._members(), self.options.settings
        if not feasible:
            if (
                solving.solve(member_program(self.scaled, members), settings.automatic()).status
                == "infeasible"
            ):
                self.best = replace(self.best, lower=np.inf)
            return
        lower = lower_bound(self.scaled, members, settings, solution.point)
        if lower > self.best.upper + max(self.scaled.allowance(lower, 1e-5), 1e-5):
            self.best = replace(self.best, point=None)
            raise SolverError(
                f"{solution.solver} returned a value below what a member of the set costs, so it cannot be "
                "trusted. Try another solver; in a family of your own, check `contains` against `constraint`."
            )
        if lower > self.best.lower:
            self.best = replace(self.best, lower=lower)
            self.proof = [found[:2] for found in self._ranked()]

    def _ranked(self) -> list[list[StandardAtoms]]:
        if (point := self.best.point) is None:
            return self._members()
        return [
            [found[i] for i in np.argsort([-term.payoff.expectation(a, point) for a in found], kind="stable")]
            for term, found in zip(self.scaled.terms, self._members(), strict=True)
        ]

    def _cut(
        self, worst: Sequence[Sequence[StandardAtoms]], duals: Sequence[Dual], solution: Solution, drop: bool
    ) -> bool:
        grew, single = False, self.options.cuts == "single"
        for index, (term, laws, dual) in enumerate(zip(self.scaled.terms, worst, duals, strict=True)):
            if not laws:
                continue
            superset = self.supersets[index]
            if tighter := superset.tightened(laws, term.payoff, dual, solution, self.rng, single, drop):
                self.supersets[index], grew = tighter, True
        return grew

    def _nothing_to_cut(self) -> str:
        reason = "It stopped because no violated constraint was found"
        if not all(term.original.is_exact for term in self.scaled.terms):
            return f"{reason}. A chance constraint was imposed in its safe CVaR form."
        return f"{reason}, but no distribution that reaches the value was shown to be in the set."
