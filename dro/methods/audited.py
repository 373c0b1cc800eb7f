"""What is audited in each attempt, and how the error of a term that was evaluated apart enters the bounds."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from dro.certifying.audit.claims import Claims
from dro.certifying.audit.counterexamples import require_no_counterexample
from dro.certifying.audit.incumbent import Audit, AuditFailure, set_decision
from dro.certifying.audit.rows import violation
from dro.certifying.diagnosis import UNDECIDED
from dro.compiling.model import Model, WorstCaseTerm, read_model
from dro.compiling.outcome import Outcome, relative_gap
from dro.cvxpy_internals import AdaptiveLeaf
from dro.errors import DROError
from dro.losses import find, freeze, shorten
from dro.methods import attempts, registry
from dro.methods.attempts import Attempt
from dro.methods.conic import Conic
from dro.methods.constant_terms import ConstantTerms
from dro.methods.driver import Driver
from dro.methods.options import Options
from dro.methods.recourse.elimination import eliminated
from dro.methods.registry import Route
from dro.methods.reuse import Reuse
from dro.solving import clock

# A counterexample to a claim that there is no decision is sought for as long as the solve took, or up to this long.
LEAST_SEARCH_SECONDS = 1.0
# After the time limit, the seconds in which the terms may still be evaluated again.
RECHECK_SECONDS = 1.0


@dataclass(frozen=True)
class AuditedSolve:
    """``is_safe`` tells whether the variables' current values are feasible in the worst case, at a finite cost."""

    constants: ConstantTerms
    audit: Audit
    driver: Driver
    fixed: bool
    is_safe: Callable[[], bool]
    reuse: Reuse | None = None

    def run(self) -> tuple[Model, Outcome, Claims]:
        """The model as it was read, its audited outcome, and the terms' bounds. The variables hold the decision."""
        best = self._with_both_ends() if self.constants.move_constraints else self._solve(self.driver)
        model, outcome, claims = best.model, best.outcome, best.claims
        assert outcome is not None and claims is not None
        lead = next(iter(self.constants.results.values()), None)
        if lead is not None and not (model.terms or model.variables):  # the terms were the work
            outcome = replace(outcome, method=lead.method, cone=lead.cone, solver=lead.solver)
        if np.isfinite(outcome.upper):
            below, above = self.constants.cost_range(claims, self.audit.cost)
            outcome = replace(outcome, lower=outcome.lower + below, upper=outcome.upper + above)
        return model, outcome, claims

    def _solve(self, driver: Driver, optimistic: bool = False) -> Attempt:
        return attempts.solve(
            self._routes(self.constants.replaced(optimistic), driver.options), driver, self._check
        )

    def _routes(self, roots: Sequence[Any], options: Options) -> Iterator[Route]:
        if self.reuse is not None and not self.constants.claims:
            yield from self.reuse.routes(roots, options)
        model = read_model(roots[0], roots[1:], self.fixed, pool=options.method != "moments")
        # With no term left, the method that was asked for has done its work on those that were evaluated apart.
        yield from registry.routes(
            model, options if model.terms or not self.constants.claims else options.automatic()
        )

    def _check(self, route: Route, outcome: Outcome, rechecks: bool) -> tuple[Outcome, Claims]:
        if outcome.incumbent is not None:
            outcome = outcome if route.elimination is None else route.elimination.restored(outcome)
            if rechecks and not self.fixed and outcome.upper < np.inf:
                outcome = self._rechecked(route, outcome)
            return self.audit.accept(route.model, outcome)
        if outcome.verdict is not None and outcome.verdict.status is not None and not self.fixed:
            seconds = max(time.monotonic() - self.driver.start, LEAST_SEARCH_SECONDS)
            with clock.until(clock.after(1, at_most=seconds)):
                require_no_counterexample(self.audit, route.model, outcome.verdict, self.is_safe)
        return outcome, Claims(self.audit.apart)

    def _rechecked(self, route: Route, outcome: Outcome) -> Outcome:
        """The outcome with each term evaluated again at the fixed decision, in a scaling of its own.

        In the model's scaling, a solver's error can hide a large part of a term. Where the new worst case costs more
        than the term's bound, the new bound takes its place, and the audit then judges the constraints and the
        objective. A small recourse is evaluated as the maxima that it can be written out in.
        """
        model, incumbent = route.model, outcome.incumbent
        assert incumbent is not None
        set_decision(model, incumbent)
        written = route.elimination or (eliminated(model) if model.waiting else None)
        terms = (
            enumerate(model.terms)
            if written is None
            else zip(written.places, written.model.terms, strict=True)
        )
        bounds, cases, raised = list(incumbent.term_bounds), list(outcome.worst_cases), {}
        lowest = list(bounds)
        for index, term in terms:
            is_condition = term.measure.is_pointwise and term.block is None
            alone = _at_decision(term, self.driver.options)
            if alone is not None and alone.incumbent is not None and not is_condition:
                lowest[index] = min(alone.upper, bounds[index])
            if alone is None or alone.lower <= (0 if is_condition else bounds[index]):
                continue
            if alone.incumbent is None:
                if (
                    incumbent.scaling is not None and incumbent.scaling.rough
                ):  # else it grows by rounding alone
                    raise AuditFailure(f"the worst case of {term} is infinite at the decision.")
            elif not is_condition:
                bounds[index], cases[index] = alone.upper, alone.worst_cases[0]
                raised[index] = term.loss
            elif (case := alone.worst_cases[0]) is not None and violation(
                term.loss <= 0, Claims({}), self.audit.tolerance, term.variable, case._table
            ):
                raise AuditFailure(f"at some outcomes of {shorten(term.variable)}, no recourse is feasible.")
        lowest = [bounds[index] if index in raised else bound for index, bound in enumerate(lowest)]
        cheapest = replace(outcome, incumbent=replace(incumbent, term_bounds=lowest))
        cost = self.audit.cost(self.audit.claimed(model, cheapest))
        if relative_gap(cost, outcome.lower, outcome.floor) > self.audit.tolerance:
            outcome = replace(outcome, lower=-np.inf)  # the decision itself disproves it
        incumbent = replace(incumbent, term_bounds=bounds, rechecked=raised)
        return replace(outcome, incumbent=incumbent, worst_cases=cases)

    def _with_both_ends(self) -> Attempt:
        """With constant terms in constraints: a decision that is safe for their error, and a bound that allows for it.

        The model is solved with those terms at their better bounds, and then at their worse. If only the first has
        a decision, the constraints are tight, and it stands, since it has passed the audit.
        """
        options, optimistic = self.driver.options, None
        with suppress(clock.OutOfTime, AuditFailure), clock.until(clock.after(0.5)):
            optimistic = self._solve(Driver(options.quiet()), optimistic=True)
        least = -np.inf if optimistic is None or optimistic.outcome is None else optimistic.outcome.lower
        try:
            safe = self._solve(self.driver)
        except AuditFailure:
            if optimistic is None or not optimistic.has_decision:
                raise
            safe = replace(optimistic, outcome=None)
        outcome = safe.outcome
        if outcome is None or (outcome.proven_status == "infeasible" and least < np.inf):
            if optimistic is not None and optimistic.has_decision and optimistic.found is not None:
                self._check(optimistic.route, optimistic.found, False)  # sets the variables back
                return optimistic
            assert outcome is not None
            return replace(
                safe, outcome=replace(outcome, lower=-np.inf, verdict=UNDECIDED, notes=[UNDECIDED.note])
            )
        if outcome.incumbent is None:
            return safe
        # Which bound is the worse can depend on a decision's sign, so the two solves may have changed places.
        widened = replace(outcome, lower=min(outcome.lower, least), upper=max(outcome.upper, least))
        if widened.gap > options.tol >= outcome.gap:
            widened.notes = [*outcome.notes, "The optimum turns on the last digits of a constant term."]
        return replace(safe, outcome=widened)


def _at_decision(term: WorstCaseTerm, options: Options) -> Outcome | None:
    """A term's own worst case; None if it follows a policy, or cannot be solved."""
    if find(term.loss, AdaptiveLeaf) or term.measure.is_event:
        return None
    threshold = None if term.threshold is None else cp.Variable(name="threshold")
    term = replace(term, loss=freeze(term.loss, variables=True), stand_in=cp.Variable(), threshold=threshold)
    model = Model(1, term.stand_in, [], [term], 1, [] if threshold is None else [threshold])
    options = replace(options.automatic().quiet(), settings=options.settings.automatic(), max_iters=None)
    with suppress(DROError), clock.overtime(RECHECK_SECONDS):
        best = attempts.solve(registry.routes(model, options), Driver(options), _unaudited)
        if best.outcome is not None and isinstance(best.search, Conic) and options.tol < best.gap < np.inf:
            # A member falls short where its mass must go very far. The dual's bound is then the one to hold to.
            return replace(best.outcome, lower=best.outcome.upper)
        return best.outcome
    return None


def _unaudited(route: Route, outcome: Outcome, rechecks: bool) -> tuple[Outcome, Claims]:
    return outcome, Claims({})
