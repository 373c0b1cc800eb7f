"""What is audited in each attempt, and how the error of a term that was evaluated apart enters the bounds."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dro.certifying.audit.claims import Claims
from dro.certifying.audit.counterexamples import require_no_counterexample
from dro.certifying.audit.incumbent import Audit, AuditFailure
from dro.certifying.diagnosis import UNDECIDED
from dro.compiling.model import Model, read_model
from dro.compiling.outcome import Outcome
from dro.methods import attempts, registry
from dro.methods.attempts import Attempt
from dro.methods.constant_terms import ConstantTerms
from dro.methods.driver import Driver
from dro.methods.options import Options
from dro.methods.recheck import is_near_zero, recheck, without_noise
from dro.methods.registry import Route
from dro.methods.reuse import Reuse
from dro.solving import clock

# A counterexample to a claim that there is no decision is sought for as long as the solve took, or up to this long.
LEAST_SEARCH_SECONDS = 1.0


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
            if not self.fixed and is_near_zero(route.model, outcome, self.audit.tolerance):
                # The value may be all noise. The decision without its noise is preferred, if it is as good.
                solved = route.model if route.elimination is None else route.elimination.model
                with suppress(AuditFailure):
                    clean, claims = self._accept(route, without_noise(solved, outcome), True, lowers=True)
                    if clean.gap <= max(outcome.gap, self.driver.options.tol):
                        return clean, claims
            return self._accept(route, outcome, rechecks)
        if outcome.verdict is not None and outcome.verdict.status is not None and not self.fixed:
            seconds = max(time.monotonic() - self.driver.start, LEAST_SEARCH_SECONDS)
            with clock.until(clock.after(1, at_most=seconds)):
                require_no_counterexample(self.audit, route.model, outcome.verdict, self.is_safe)
        return outcome, Claims(self.audit.apart)

    def _accept(
        self, route: Route, outcome: Outcome, rechecks: bool, lowers: bool = False
    ) -> tuple[Outcome, Claims]:
        outcome = outcome if route.elimination is None else route.elimination.restored(outcome)
        if rechecks and not self.fixed and outcome.upper < np.inf:
            outcome = recheck(self.audit, route, outcome, self.driver.options, lowers)
        return self.audit.accept(route.model, outcome)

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
