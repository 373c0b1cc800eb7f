"""The list of methods. What ``auto`` does, and what a refusal advises, both follow from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dro.certifying.diagnosis import CONTRADICTORY, infinite_worst_case, is_feasible
from dro.compiling.escape import is_infinite
from dro.compiling.model import Model
from dro.compiling.outcome import Outcome
from dro.compiling.scaled import Compiled
from dro.errors import InputError, SolverError, UnsupportedModelError
from dro.methods.closed_form import method as closed_form
from dro.methods.conic import Conic
from dro.methods.driver import Driver
from dro.methods.greedy import method as greedy
from dro.methods.integer.search import OuterApproximation
from dro.methods.options import Options
from dro.methods.recourse import method as recourse
from dro.methods.relaxation import choice as relaxation
from dro.methods.relaxation.integers import begin as begin_relaxation
from dro.methods.rescaling import run_in_good_units
from dro.methods.search import ScaledSearch, Search
from dro.methods.univariate import method as univariate
from dro.solving.clock import OutOfTime


@dataclass(frozen=True)
class Method:
    """One value of the ``method`` option.

    Attributes
    ----------
    is_preferred : whether ``auto`` should try it on a model, before those that come later in `METHODS`.
    begin : its search on a model. It accepts the model unless it raises `UnsupportedModelError`, whose message says
        why not, and names no method.
    is_shortcut : ``auto`` tries it first on every model, so its refusal is not worth reporting.
    may_fall_short : if it fails or leaves a gap, ``auto`` lets the next method try too.
    takes_waiting : it takes decisions that wait for the outcome, and follow no affine rule.
    """

    name: str
    is_preferred: Callable[[Model, Options], bool]
    begin: Callable[[Compiled, Options], Search]
    is_shortcut: bool = False
    may_fall_short: bool = False
    takes_waiting: bool = False

    def suits(self, model: Model, options: Options) -> bool:
        return self.takes_waiting if model.waiting else self.is_preferred(model, options)

    def search(self, compiled: Compiled, options: Options) -> Search:
        if not self.takes_waiting:
            compiled.model.require_no_waiting()
        return self.begin(compiled, options)


def _begin_conic(compiled: Compiled, options: Options) -> Search:
    return (OuterApproximation if compiled.model.has_integers else Conic)(compiled.scaled, options)


METHODS = (
    Method("closed_form", closed_form.is_preferred, closed_form.ClosedForm, is_shortcut=True),
    Method("moments", univariate.is_preferred, univariate.begin, may_fall_short=True),
    Method("gip", greedy.is_preferred, greedy.begin),
    Method("relaxation", relaxation.is_preferred, begin_relaxation),
    Method("conic", lambda model, options: True, _begin_conic, may_fall_short=True),
    Method("recourse", recourse.is_preferred, recourse.RecourseSearch, takes_waiting=True),
)
NAMES = ("auto", *(method.name for method in METHODS))


def solve(compiled: Compiled, options: Options, driver: Driver) -> Outcome:
    """Run the method asked for; for ``auto``, the first that is preferred and accepts the model."""
    if options.is_steered and options.method not in ("auto", "gip"):
        raise InputError(f'`start` and `cuts` belong to method="gip", not "{options.method}".')
    asked = "gip" if options.is_steered else options.method
    model, refusals = compiled.model, dict[str, UnsupportedModelError]()
    earlier: tuple[Method, Outcome | SolverError] | None = None
    for method in METHODS:
        if not (method.suits(model, options) if asked == "auto" else method.name == asked):
            continue
        if asked == "auto" and method.is_shortcut and compiled.about is not None:
            continue  # it would only give the same answer again
        try:
            answer: Outcome | SolverError = _run(method, compiled, options, driver)
        except UnsupportedModelError as refusal:
            refusals[method.name] = refusal
            continue
        except SolverError as error:
            answer = error
        if earlier is not None:
            answer = _better(*earlier, answer)
        earlier = method, answer
        if not (method.may_fall_short and _falls_short(answer, options.tol) and driver.limit is None):
            break
    if earlier is None:
        raise _refusal(compiled, options, refusals)
    if isinstance(earlier[1], SolverError):
        raise earlier[1]
    return earlier[1]


def prefers_conic(model: Model, options: Options) -> bool:
    """Whether ``auto`` would go to the conic method, unless a shortcut applies."""
    return next(m for m in METHODS if not m.is_shortcut and m.suits(model, options)).name == "conic"


def _run(method: Method, compiled: Compiled, options: Options, driver: Driver) -> Outcome:
    search = method.search(compiled, options)
    if options.method == "auto" and compiled.about is None and (other := search.rewritten()) is not None:
        with suppress(UnsupportedModelError):
            return other.restored(solve(Compiled(other.model), options, driver))
    for index, term in enumerate(compiled.model.terms):
        if not compiled.model.waiting and is_infinite(term):
            is_void = isinstance(search, ScaledSearch) and not is_feasible(
                search.scaled, [], options.settings
            )
            verdict = CONTRADICTORY if is_void else infinite_worst_case(compiled.model, index)
            return Outcome(search.method, np.inf, np.inf, search.floor, verdict=verdict, notes=[verdict.note])
    if isinstance(search, ScaledSearch):
        return run_in_good_units(driver, search, compiled.estimator)
    return driver.run(search)


def _falls_short(answer: Outcome | SolverError, tol: float) -> bool:
    if isinstance(answer, SolverError):
        return not isinstance(answer, OutOfTime)
    return answer.proven_status is None and not (answer.guarantee is not None and answer.gap <= tol)


def _better(
    method: Method, first: Outcome | SolverError, second: Outcome | SolverError
) -> Outcome | SolverError:
    """The second method's answer, with a note on the first, if it is the better; otherwise the first's."""
    if isinstance(second, SolverError):
        return first
    if isinstance(first, SolverError):
        return replace(second, notes=[*second.notes, f"The {method.name} method was tried first. {first}"])
    if second.guarantee is None or (first.guarantee is not None and second.gap >= first.gap):
        return first
    return replace(
        second, notes=[*second.notes, f"The {method.name} method was tried first, and left a gap."]
    )


def objection(
    method: Method, compiled: Compiled, options: Options
) -> UnsupportedModelError | SolverError | None:
    """Why a method would not take the model, found without solving anything; None if it would."""
    try:
        method.search(compiled, options).require_size()
    except (UnsupportedModelError, SolverError) as error:
        return error
    return None


def _refusal(
    compiled: Compiled, options: Options, refusals: Mapping[str, UnsupportedModelError]
) -> UnsupportedModelError:
    """The reason of the method that was asked for or preferred, and the methods that would accept instead."""
    tried = [method for method in METHODS if method.name in refusals]
    first = next((method for method in tried if not method.is_shortcut), tried[0])
    plain, reason = options.automatic(), str(refusals[first.name])
    is_named = options.method != "auto" or options.is_steered
    # Under its own name a method may take a model that it refused under `auto`, but never the other way round.
    others = [method for method in METHODS if method.name not in refusals]
    objections = {m.name: objection(m, compiled, replace(plain, method=m.name)) for m in others}
    advice = [f'use method="{name}"' for name, error in objections.items() if error is None]
    if is_named:
        reason = f'method="{first.name}" does not take this model. {reason}'
        preferred = [method for method in METHODS if method.suits(compiled.model, plain)]
        errors = [objection(method, compiled, plain) for method in preferred]
        if None in errors:
            advice.insert(
                0, "leave `method`, `start` and `cuts` out" if options.is_steered else "leave `method` out"
            )
        elif not advice:
            cause = next(
                str(e) for method, e in zip(preferred, errors, strict=True) if not method.is_shortcut
            )
            reason += " No other method takes it either." + f" {cause}" * (cause not in reason)
    if advice:
        sentence = ", or ".join(advice)
        reason += f" {sentence[0].upper()}{sentence[1:]}."
    error = UnsupportedModelError(reason)
    error.__cause__ = refusals[first.name]
    return error
