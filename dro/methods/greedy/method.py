"""Which greedy search a model gets."""

from __future__ import annotations

from collections.abc import Iterator

from dro.compiling.model import Model
from dro.compiling.scaled import Compiled
from dro.methods.greedy.integers import ConicSequence, GreedyIntegers
from dro.methods.greedy.rounds import Greedy
from dro.methods.greedy.starts import cuts_covariance
from dro.methods.greedy.two_point import two_point_step
from dro.methods.options import Options
from dro.methods.search import Best, Search, Step


def is_preferred(model: Model, options: Options) -> bool:
    """Whether the user steers the cuts, or some set is infinitely constrained."""
    return options.is_steered or any(term.set.families for term in model.terms)


def begin(compiled: Compiled, options: Options) -> Search:
    by_request = cuts_covariance(options)
    if compiled.model.has_integers:
        return (ConicSequence if by_request else GreedyIntegers)(compiled.scaled, options)
    return (Greedy if by_request else _TwoPointFirst)(compiled.scaled, options)


class _TwoPointFirst(Greedy):
    """One program instead of the rounds, where every term's worst case is known to have two atoms."""

    def steps(self, best: Best) -> Iterator[Step]:
        if (step := two_point_step(self)) is None:
            yield from super().steps(best)
            return
        self.method, self._recent = "conic", [list(found) for found in step.members]
        self.exhausted = "The solver's accuracy ran out before the bounds met." * self.scaled.is_exact
        yield step
