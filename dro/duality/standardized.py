"""An ambiguity set as the solvers see it: facts, in standard coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dro._typing import Array
from dro.facts.base import Fact, Witness
from dro.facts.coordinates import Frame, StandardAtoms
from dro.facts.expectations.moments import MeanIs, SecondMoment
from dro.facts.supports.regions import Region
from dro.tolerances import MEMBER_TOLERANCE


@dataclass(frozen=True, eq=False)
class StandardizedSet:
    """The distributions that satisfy all of ``facts``. ``witnesses`` are data that may be members."""

    facts: tuple[Fact, ...]
    frame: Frame
    witnesses: tuple[Witness, ...] = ()

    def with_facts(self, facts: Iterable[Fact]) -> StandardizedSet:
        standardized = replace(self, facts=tuple(facts))
        if "region" in vars(self) and [f for f in self.facts if f.pointwise] == [
            f for f in standardized.facts if f.pointwise
        ]:
            vars(standardized)["region"] = (
                self.region
            )  # the same support, so its geometry need not be found again
        return standardized

    def finite(self) -> StandardizedSet:
        """A superset that has a finite conic form."""
        return self.with_facts(implied for fact in self.facts for implied in fact.finite())

    def support(self) -> StandardizedSet:
        """Every distribution on this set's support."""
        return StandardizedSet(
            tuple(implied for fact in self.facts for implied in fact.support()), self.frame
        )

    @property
    def is_conic(self) -> bool:
        return all(fact.conic for fact in self.facts)

    @cached_property
    def region(self) -> Region:
        return Region.of(self.frame, self.facts)

    @property
    def cell_fact(self) -> Fact | None:
        return next((fact for fact in self.facts if fact.has_cells), None)

    @property
    def outcomes(self) -> Array | None:
        """The points (n, N) that every member stays on, if there are finitely many."""
        return None if self.cell_fact is None else self.cell_fact.outcomes()

    @property
    def has_mean(self) -> bool:
        """Whether the mean is known. It is then the frame's centre."""
        return any(isinstance(fact, MeanIs) for fact in self.facts)

    @cached_property
    def covariance(self) -> SecondMoment | None:
        """The fact that reads ``E u u' <= I`` or ``= I``, if the frame whitens one."""
        moments = [
            fact for fact in self.facts if isinstance(fact, SecondMoment) and fact.is_standard(self.frame)
        ]
        return min(moments, key=lambda fact: not fact.equal, default=None)

    @cached_property
    def binding(self) -> Sequence[Fact]:
        """The facts beyond the mean and `covariance`, without supports that the frame already implies."""
        others = (f for f in self.facts if f is not self.covariance and not isinstance(f, MeanIs))
        return [f for f in others if not (f.pointwise and f.conic and not f.lift(self.frame).pointwise)]

    def point_mass(self) -> StandardAtoms:
        return StandardAtoms(np.zeros((1, self.frame.rank)), np.ones(1))

    def violation(self, atoms: StandardAtoms) -> float:
        return max((fact.violation(self.frame, atoms) for fact in self.facts), default=0.0)

    def contains(self, atoms: StandardAtoms) -> bool:
        probabilities = atoms.probabilities
        proper = (
            np.isfinite(atoms.points).all()
            and probabilities.min() >= 0
            and abs(probabilities.sum() - 1) < 1e-9
        )
        return bool(proper) and all(
            fact.violation(self.frame, atoms) <= MEMBER_TOLERANCE for fact in self.facts
        )

    def known_members(self) -> Iterator[StandardAtoms]:
        """The members that need no solving: the data that the set was fitted to."""
        for witness in self.witnesses:
            if (atoms := witness.atoms(self.frame)) is not None and self.contains(atoms):
                yield atoms

    def values(self, atoms: StandardAtoms) -> Array:
        """The atoms (n, N) in the user's coordinates, with rounding past a bound removed."""
        if self.outcomes is not None and atoms.cells is not None:
            return self.outcomes[atoms.cells]
        values = self.frame.to_user(atoms.points)
        for hint in (fact.hint() for fact in self.facts):
            if hint.lower is not None or hint.upper is not None:
                values = np.clip(values, hint.lower, hint.upper)
        return values
