"""A solve that ends in the audit, and what follows if the audit objects."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dro.certifying.audit.answer import Answer
from dro.certifying.audit.guarantee import Audit, AuditFailure
from dro.certifying.audit.verdict import check_verdict
from dro.certifying.diagnosis import UNDECIDED
from dro.compiling.model import Model, read_model
from dro.compiling.outcome import Outcome
from dro.compiling.scaled import Compiled
from dro.errors import SolverError
from dro.methods import registry
from dro.methods.constant_terms import ConstantTerms
from dro.methods.driver import Driver
from dro.methods.options import Options
from dro.methods.reuse import Reuse
from dro.solving import clock

# An answer that fails the audit is solved again with the solver's error cut to this share.
RETRY_ACCURACY = 0.01
# A counterexample to a verdict is sought for as long as the solve took, or else for up to this long.
LEAST_VERDICT_SECONDS = 1.0


class Audited(NamedTuple):
    """An outcome that has passed the audit. The variables hold its decision."""

    model: Model
    outcome: Outcome
    answer: Answer

    def noting(self, sentence: str) -> Audited:
        return self._replace(outcome=replace(self.outcome, notes=[*self.outcome.notes, sentence]))


@dataclass(frozen=True)
class AuditedSolve:
    """``is_safe`` tells whether the variables' current values are feasible in the worst case, at a finite cost."""

    constants: ConstantTerms
    audit: Audit
    driver: Driver
    fixed: bool
    is_safe: Callable[[], bool]
    reuse: Reuse | None = None

    def run(self) -> Audited:
        if self.reuse is not None and not self.constants.claims:
            roots = [self.audit.objective, *self.audit.constraints]
            with suppress(AuditFailure):
                if (again := self.reuse.solve(roots, self.driver)) is not None:
                    found = self._check(*again)
                    if found.outcome.gap <= self.driver.options.tol or self.driver.limit is not None:
                        return found
        found = self._with_both_ends() if self.constants.move_constraints else self._with_retry()
        if not np.isfinite(found.outcome.upper):
            return found
        below, above = self.constants.cost_range(found.answer, self.audit.cost)
        return found._replace(
            outcome=replace(
                found.outcome, lower=found.outcome.lower + below, upper=found.outcome.upper + above
            )
        )

    def _read(self, roots: Sequence[Any]) -> Model:
        return read_model(roots[0], roots[1:], self.fixed, pool=self.driver.options.method != "moments")

    def _solve(self, compiled: Compiled, options: Options, driver: Driver) -> Outcome:
        model, lead = compiled.model, next(iter(self.constants.results.values()), None)
        if model.terms or not self.constants.claims:
            return registry.solve(compiled, options, driver)
        # The terms were the work, so the method that was asked for, and its report, are theirs.
        outcome = registry.solve(compiled, options.automatic(), driver)
        if model.variables or lead is None:
            return outcome
        return replace(outcome, method=lead.method, cone=lead.cone, solver=lead.solver)

    def _check(self, model: Model, outcome: Outcome) -> Audited:
        if outcome.guarantee is not None:
            return Audited(model, *self.audit.accept(model, outcome))
        if outcome.verdict is not None and outcome.verdict.status is not None and not self.fixed:
            seconds = max(time.monotonic() - self.driver.start, LEAST_VERDICT_SECONDS)
            with clock.until(clock.after(1, at_most=seconds)):
                check_verdict(self.audit, model, outcome.verdict, self.is_safe)
        return Audited(model, outcome, Answer(self.audit.apart))

    def _with_retry(self) -> Audited:
        """An answer that fails, or whose gap the audit opens, is solved again about itself, more accurately."""
        model, driver, options = self._read(self.constants.replaced()), self.driver, self.driver.options
        found, first = self._solve(Compiled(model), options, driver), None
        try:
            first = self._check(model, found)
            if not found.gap <= options.tol < first.outcome.gap or driver.limit is not None:
                return first
        except AuditFailure:
            if driver.limit is not None or found.guarantee is None:
                raise
        finer = replace(options.settings, accuracy=options.settings.accuracy * RETRY_ACCURACY)
        try:
            again = self._solve(
                Compiled(model, about=found.guarantee), replace(options, settings=finer), driver
            )
            second = self._check(model, again)
            if first is None or (again.guarantee is not None and second.outcome.gap < first.outcome.gap):
                return second.noting(
                    "A first answer did not pass the audit, so it was solved again about that one."
                )
        except SolverError:
            if first is None:
                raise
        return self._check(model, found)  # which sets the variables back

    def _with_both_ends(self) -> Audited:
        """With constant terms in constraints: a decision that is safe for their error, and a bound that allows for it.

        The model is solved with those terms at their better bounds, and then at their worse. If only the first has
        a decision, the constraints are tight, and it stands if it passes the audit.
        """
        options, model = self.driver.options, self._read(self.constants.replaced(optimistic=True))
        hopeful = Outcome("conic", -np.inf, np.inf, 0.0)
        with suppress(clock.OutOfTime), clock.until(clock.after(0.5)):
            hopeful = self._solve(Compiled(model), options, Driver(options.quiet()))
        try:
            safe = self._with_retry()
        except AuditFailure:
            if hopeful.guarantee is None:
                raise
            return self._check(model, hopeful)
        outcome = safe.outcome
        if outcome.proven_status == "infeasible" and hopeful.proven_status != "infeasible":
            if hopeful.guarantee is not None:
                return self._check(model, hopeful)
            return safe._replace(
                outcome=replace(outcome, lower=-np.inf, verdict=UNDECIDED, notes=[UNDECIDED.note])
            )
        if outcome.guarantee is None:
            return safe
        # Which bound is the worse can depend on a decision's sign, so the two solves may have changed places.
        widened = replace(
            outcome, lower=min(outcome.lower, hopeful.lower), upper=max(outcome.upper, hopeful.lower)
        )
        safe = safe._replace(outcome=widened)
        is_opened = widened.gap > options.tol >= outcome.gap
        return safe.noting("The optimum turns on the last digits of a constant term.") if is_opened else safe
