"""The safe side of the relaxation method: rounds of cuts, each repaired into a checked plan."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from dro._typing import Array
from dro.certifying.diagnosis import UNBOUNDED
from dro.compiling.scaled import Scaled
from dro.duality.dual import Dual
from dro.errors import SolverError
from dro.methods.options import Options
from dro.methods.relaxation import bound
from dro.methods.relaxation.cuts import MomentCuts, identities, violated
from dro.methods.relaxation.sign_form import SignForm
from dro.methods.search import ScaledSearch, Step
from dro.solving import clock
from dro.solving.affine import Affine
from dro.solving.cones import CONE_NAMES, NONNEG
from dro.solving.loose import solve_loosely
from dro.solving.program import Program, Solution
from dro.solving.solve import Settings, solve
from dro.tolerances import BINDING_WEIGHT

# The most rounds of cuts, unless ``max_iters`` allows more, and the steps of SCS that each gets at first.
MOST_ROUNDS, STEPS = 16, 150
# A round whose error is below this was solved in full.
SETTLED_ERROR = 1e-6
# The least violation that is worth a cut, as a share of a sign's variance: after such a round, and after a rough one.
ACCURATE_VIOLATION, ROUGH_VIOLATION = 1e-5, 1e-3
# The slack, in scaled units, at which the relaxed terms surely meet their constraints.
ROOM_TO_SPARE = 1e-2
# Rounds end when the last two gained less than this share of what all of them did.
STALL = 0.015


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A relaxed term, with the cuts in use and the latest moment matrix in which it mattered."""

    sign_form: SignForm
    basis: sp.csr_array
    cuts: MomentCuts
    moments: Array

    @property
    def variance(self) -> float:
        """The variance of a typical sign: the scale on which a cut is violated or slack."""
        return max(float(np.mean(1 - self.moments[0, self.sign_form.side :] ** 2)), 1e-4)


@dataclass(frozen=True, eq=False)
class SafeSolution:
    """A checked solution that is safe for every term.

    ``duals`` belong to the terms that are not relaxed, and ``keys`` name the row that bounds each term.
    """

    solution: Solution
    duals: Mapping[int, Dual]
    keys: Mapping[int, int]
    majorants: Mapping[int, bound.Majorant] = field(default_factory=dict)

    def means(self, index: int, sign_form: SignForm) -> Array:
        """The means of a relaxed term's monomials that make this decision optimal."""
        point = self.solution.point
        if index in self.majorants:
            return self.majorants[index].means(sign_form.table(point))
        return bound.separate_moments(sign_form, point)[0, sign_form.side :]

    @property
    def upper(self) -> float:
        return self.solution.upper

    def weight(self, index: int) -> float:
        return float(self.solution.multipliers(self.keys[index])[0])

    def step(self, search: ScaledSearch, source: Solution | None = None) -> Step:
        """What it shows. ``source`` is the rough solution that it was repaired from, whose solver did the work."""
        solution, source = self.solution, source or self.solution
        step = Step(cone=max(solution.cone, source.cone, key=CONE_NAMES.index), solver=source.solver)
        if solution.status != "solved":
            return replace(step, verdict=UNBOUNDED if solution.status == "unbounded" else None)
        tight = [self.weight(index) > BINDING_WEIGHT for index in range(len(search.scaled.terms))]
        return replace(step, incumbent=search.incumbent(solution, tight, solver=source.solver))


def other_terms(
    scaled: Scaled, indices: Mapping[int, object], excess: bool = False
) -> tuple[Program, list[Affine], dict[int, Dual]]:
    """All but the relaxed terms, and each term's epigraph. With ``excess``, minimise how far those are exceeded."""
    program, epigraphs = scaled.program(), [term.epigraph for term in scaled.terms]
    if excess:
        program.objective = program.variable()
        program.constrain(NONNEG, program.objective + 1)
        epigraphs = [e + program.objective if index in indices else e for index, e in enumerate(epigraphs)]
    duals = {
        index: replace(term, set=term.set.finite()).tightest().add(program, term.epigraph)
        for index, term in enumerate(scaled.terms)
        if index not in indices
    }
    return program, epigraphs, duals


def solved_plan(
    program: Program, duals: Mapping[int, Dual], keys: dict[int, int], settings: Settings
) -> SafeSolution:
    """Solve a program in which every term has a safe bound."""
    keys |= {index: dual.key for index, dual in duals.items()}
    return SafeSolution(solve(program, settings.automatic()), duals, keys)


def separate_plan(
    scaled: Scaled, sign_forms: Mapping[int, SignForm], options: Options, excess: bool = False
) -> SafeSolution:
    """The plan for the sum of each hinge's own bound, which needs no semidefinite block."""
    program, epigraphs, duals = other_terms(scaled, sign_forms, excess)
    keys = {
        index: bound.add_separate(program, epigraphs[index], sign_form)
        for index, sign_form in sign_forms.items()
    }
    return solved_plan(program, duals, keys, options.settings)


class Tightening:
    """Rounds of cuts, from a solved `separate_plan`. ``plan`` is the best so far.

    With ``excess``, the rounds look for cuts under which the relaxed terms can meet their constraints, and end
    once there is room to spare. ``nearest`` is ``plan``, or until there is one, the plan of least excess.
    """

    def __init__(
        self,
        scaled: Scaled,
        options: Options,
        plan: SafeSolution,
        sign_forms: Mapping[int, SignForm],
        excess: bool = False,
    ) -> None:
        self.scaled, self.options, self.plan, self.nearest, self.excess = scaled, options, plan, plan, excess
        self.exhausted = ""
        self.relaxed: dict[int, Relaxed] = {}
        for index, given in sign_forms.items():
            sign_form, basis = bound.balanced(given, plan.solution.point)
            moments = bound.separate_moments(sign_form, plan.solution.point)
            self.relaxed[index] = Relaxed(sign_form, basis, identities(given), moments)

    @property
    def cut_count(self) -> int:
        return sum(len(term.cuts) for term in self.relaxed.values())

    def aim_at_objective(self) -> None:
        """Go on from the cuts that left no excess, to find a first plan."""
        self.excess, self.plan = False, SafeSolution(Solution("infeasible", "", "LP"), {}, {})

    def rounds(self, deadline: float) -> Iterator[Solution]:
        """Add violated cuts for as long as they gain, and yield each round's rough solution.

        Raises `OutOfTime` at ``deadline``.
        """
        values, earlier, settled, steps = [self.plan.upper], None, True, STEPS
        # For nested maxima the bound with no cuts is far off, and so no measure of what the rounds gain.
        first = int(not all(term.sign_form.polynomial.is_linear for term in self.relaxed.values()))
        self.exhausted = f"It added cuts for {MOST_ROUNDS} iterations; a larger max_iters allows more."
        for _ in range(max(self.options.max_iters or 0, MOST_ROUNDS) - 1):
            least = ACCURATE_VIOLATION if settled else ROUGH_VIOLATION
            fresh = {
                index: violated(
                    t.sign_form, t.moments, t.cuts, 50 + 8 * t.sign_form.count, least * t.variance
                )
                for index, t in self.relaxed.items()
            }
            if self.excess and self.plan.upper < -ROOM_TO_SPARE:
                return
            if settled and earlier is not None and not any(fresh.values()):
                self.exhausted = "No inequality is violated any more."
                return
            if _stalled(values[first:], self.options.tol, settled):
                self.exhausted = "Further inequalities had stopped lowering the bound."
                return
            # A run too short to gain anything is followed by a longer one.
            idle = earlier is not None and values[-1] >= values[-2]
            steps = min(2 * steps, 4 * STEPS) if idle else max(steps // 2, STEPS)
            earlier = self._round(fresh, earlier, steps, deadline)
            values.append(self.plan.upper)
            settled = earlier.solution.error <= SETTLED_ERROR
            yield earlier.solution

    def _round(
        self, fresh: Mapping[int, MomentCuts], earlier: _Round | None, steps: int, deadline: float
    ) -> _Round:
        """Swap slack cuts for ``fresh`` ones, solve the relaxation roughly, and repair it into a plan."""
        scaled, settings = self.scaled, self.options.settings
        with clock.until(deadline):
            program, epigraphs, _ = other_terms(scaled, self.relaxed, self.excess)
            shared, blocks, kept = program.width, {}, {}
            for index, term in self.relaxed.items():
                kept[index] = term.cuts.is_equality | (term.cuts.slacks(term.moments) < 0.03 * term.variance)
                if earlier is not None:
                    prices = np.abs(earlier.solution.value(earlier.blocks[index].prices))
                    kept[index] |= prices * len(prices) > 0.01 * prices.sum()
                cuts = MomentCuts.stack([term.cuts.take(kept[index]), fresh[index]])
                blocks[index] = bound.add_relaxation(
                    program, epigraphs[index], term.sign_form, term.basis, cuts
                )
            start = None if earlier is None else _carried(earlier, blocks, kept, self.relaxed, shared)
            rough = solve_loosely(program, settings, steps, start)
        if rough.status != "solved":
            raise SolverError(f"{rough.solver} reported the relaxation {rough.status}.")

        program, epigraphs, duals = other_terms(scaled, self.relaxed, self.excess)
        keys, relaxed, majorants = {}, {}, {}
        for index, term in self.relaxed.items():
            majorants[index] = majorant = bound.majorant(term.sign_form, blocks[index], rough)
            keys[index] = bound.add_majorant(program, epigraphs[index], term.sign_form, majorant, rough.point)
            moments = blocks[index].moments(rough)
            relaxed[index] = replace(
                term, cuts=blocks[index].cuts, moments=term.moments if moments is None else moments
            )
        plan = replace(solved_plan(program, duals, keys, settings), majorants=majorants)
        if plan.solution.status == "unbounded" or plan.upper < self.plan.upper:
            self.plan = self.nearest = plan
        self.relaxed = relaxed
        return _Round(rough, blocks)


def _stalled(values: list[float], tol: float, settled: bool) -> bool:
    """Rounds that are ``settled``, or solved in full, are small ones, and go on while they gain at all."""
    finite = [value for value in values if np.isfinite(value)]
    if len(finite) < 4:
        return False
    share = min(max(0 if settled else STALL, 10 * tol), 0.3)
    return finite[-3] - finite[-1] < share * (finite[0] - finite[-1]) + 1e-7 * settled


@dataclass(frozen=True, eq=False)
class _Round:
    """A solved relaxation, which the next round starts from."""

    solution: Solution
    blocks: Mapping[int, bound.RelaxationBlock]


def _carried(
    earlier: _Round,
    blocks: Mapping[int, bound.RelaxationBlock],
    kept: Mapping[int, Array],
    relaxed: Mapping[int, Relaxed],
    shared: int,
) -> tuple[Array, list[Array]]:
    """The earlier solution in the new program's columns and rows. A new cut starts with no price."""
    solution = earlier.solution
    assert solution.form is not None
    point, multipliers = (
        [solution.point[:shared]],
        list(map(solution.multipliers, sorted(solution.form.slices))),
    )
    for index, block in blocks.items():
        old = earlier.blocks[index]
        own, prices = np.split(
            solution.point[old.columns], [old.columns.stop - old.columns.start - len(old.cuts)]
        )
        point += [own, prices[kept[index]], np.zeros(len(block.cuts) - kept[index].sum())]
        slacks = block.cuts.slacks(relaxed[index].moments)[~block.cuts.is_equality]
        multipliers[block.price_key] = old.weight(solution) * np.maximum(slacks, 0)
    return np.concatenate(point), multipliers
