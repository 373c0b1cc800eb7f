"""What a method gives the driver: a search that yields steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from dro._typing import Array
from dro.certifying.lower_bound import unseen_gains, worst_mixture
from dro.compiling.dual_values import of_program
from dro.compiling.model import Members, Model
from dro.compiling.outcome import DualValues, Guarantee, Outcome, Verdict
from dro.compiling.scaled import Scaled, ScaledTerm
from dro.distribution import Distribution
from dro.duality.counterpart import Counterpart
from dro.facts.coordinates import StandardAtoms
from dro.methods.options import Options
from dro.solving.program import Solution
from dro.tolerances import LEEWAY

SAFE_CHANCE = "A chance constraint was imposed in its safe CVaR form, which may exclude some valid decisions."
SAFE_NORM = (
    "A robust inequality adds a Euclidean norm to another random part. It was imposed in a safe form, which may "
    "exclude some valid decisions."
)


@dataclass(frozen=True)
class Step:
    """What a method has just found, in the user's units. It need not be better than what came before.

    Attributes
    ----------
    guarantee : a safe decision.
    lower, members : a proven lower bound, and the checked members behind it.
    verdict : that there is no decision to return, which ends the search.
    size : how many constraints, members or atoms are in use.
    cone, solver : of the program that was solved.
    ends_round : False for a step that only puts something in safe keeping, while its round goes on.
    is_final : it replaces the earlier bounds, which were provisional.
    dual_values : those of the program that proves ``lower``.
    floors : units for the columns, or 0, in which a solver would see the slopes that cost ``lower`` something.
    work : for a round that is only a try at closing the gap, the `block_work` of its program.
    """

    guarantee: Guarantee | None = None
    lower: float = -np.inf
    members: Members = ()
    verdict: Verdict | None = None
    size: int | None = None
    cone: str | None = None
    solver: str | None = None
    ends_round: bool = True
    is_final: bool = False
    dual_values: DualValues | None = None
    floors: Array | None = None
    work: float = 0.0


@dataclass
class Best:
    """The best of a search's steps so far. The driver writes it; a method may read it."""

    guarantee: Guarantee | None = None
    lower: float = -np.inf
    members: Members = ()
    verdict: Verdict | None = None
    size: int = 0
    cone: str | None = None
    solver: str | None = None
    dual_values: DualValues | None = None
    floors: Array | None = None

    @property
    def upper(self) -> float:
        return np.inf if self.guarantee is None else self.guarantee.value

    @property
    def point(self) -> Array | None:
        return None if self.guarantee is None else self.guarantee.point


def listed(members: Sequence[StandardAtoms | None]) -> list[list[StandardAtoms]]:
    """One member or none for each term, as `Members`."""
    return [[] if member is None else [member] for member in members]


def no_member(term: ScaledTerm) -> str:
    return f"No member of the set was found for {term.original}, so it has no worst case."


class Rewriting(Protocol):
    """Another ``model`` with the same optimum, and the way back from its outcome."""

    @property
    def model(self) -> Model: ...

    def restored(self, outcome: Outcome) -> Outcome: ...


class Search(ABC):
    """One method at work on one model. Making it is quick, and raises `UnsupportedModelError` to refuse.

    It keeps no best bounds, history or deadline, and never asks whether to stop: it yields steps for as long as
    it has something left to try.
    """

    # Its name in the result.
    method: str
    # The size below which the gap is no longer relative to the value.
    floor: float
    # The solver to name in the result, if not the one behind the guarantee.
    solver: str | None = None
    # The most rounds, unless the user says otherwise.
    default_rounds: float = np.inf
    # It is given up when neither bound has moved in this many rounds.
    patience: int | None = None
    # It goes on until the gap is this share of ``tol``.
    aim: float = 1.0
    # Once its steps have run out: a sentence that says what it ran out of.
    exhausted: str = ""

    @abstractmethod
    def steps(self, best: Best) -> Iterator[Step]:
        """The rounds. ``best`` takes in each step before the next is asked for."""

    def rewritten(self) -> Rewriting | None:
        """A model to solve in this one's place, if ``auto`` is at work and some method takes it."""
        return None

    def last_step(self, best: Best) -> Step | None:
        """Work that is done once, however the rounds end. The time may be up."""
        return None

    def members(self, best: Best) -> Members:
        """Checked members of each term's set, the costliest at the best decision first."""
        return best.members

    def worst_cases(self, best: Best) -> Sequence[Distribution | None]:
        """Each term's worst member at the best decision, if its guarantee came without them."""
        return ()

    def caveats(self, best: Best) -> Sequence[str]:
        """Sentences that explain an open gap, whatever stopped the search."""
        return ()

    def require_size(self) -> None:  # noqa: B027 (a search with no large program has nothing to check)
        """Raise `UnsupportedModelError` if the first program would be beyond a limit, without building it."""


class ScaledSearch(Search):
    """A search whose programs are in the columns of ``scaled``."""

    def __init__(self, scaled: Scaled, options: Options) -> None:
        self.scaled, self.options, self.floor = scaled, options, scaled.floor

    def in_units(self, scaled: Scaled) -> ScaledSearch:
        """A new search of the same kind, on the same model in other units."""
        return type(self)(scaled, self.options)

    def guarantee(self, solution: Solution, tight: Sequence[bool], **details: Any) -> Guarantee:
        """The guarantee of a solved program in which every term has a safe bound."""
        return self.scaled.guarantee(
            solution.upper,
            solution.point,
            tight,
            **{"solver": solution.solver, "notes": solution.notes} | details,
        )

    def proof(self, solution: Solution, **details: Any) -> Step:
        """The step for a solved program that relaxes the model. ``details`` are further fields of the `Step`."""
        scaled, (gains, reaches) = self.scaled, unseen_gains(self.scaled, solution)
        matters = gains > scaled.allowance(solution.lower, self.options.tol) / LEEWAY
        return Step(
            lower=scaled.in_user_units(solution.lower - gains.sum()),
            dual_values=partial(of_program, scaled, solution),
            floors=matters * reaches * scaled.units.unit if matters.any() else None,
            **details,
        )

    def members(self, best: Best) -> Members:
        return best.members or [[] for _ in self.scaled.terms]

    def worst_cases(self, best: Best) -> Sequence[Distribution | None]:
        pairs = zip(self.scaled.terms, self.members(best), strict=True)
        worst = [
            (term, worst_mixture(self.scaled, term, found, np.asarray(best.point))) for term, found in pairs
        ]
        return [None if atoms is None else term.original.distribution(atoms) for term, atoms in worst]

    def caveats(self, best: Best) -> Sequence[str]:
        kinds = {
            term.original.measure.is_pointwise for term in self.scaled.terms if not term.original.is_exact
        }
        return [SAFE_NORM if is_row else SAFE_CHANCE for is_row in sorted(kinds)]

    def first_counterparts(self) -> dict[int, Counterpart]:
        """The counterpart of each term that enters the first program by its dual, by the term's position."""
        return {}

    def require_size(self) -> None:
        for counterpart in self.first_counterparts().values():
            counterpart.require_size()
