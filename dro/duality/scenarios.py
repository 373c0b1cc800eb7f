"""From the scenarios that a set lists to its `Mixture`."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from dro.duality.mixture import Mixture
from dro.duality.standardized import StandardizedSet
from dro.errors import EmptySetError, UnsupportedModelError
from dro.facts.base import Fact
from dro.facts.cells.base import cells_in
from dro.facts.supports.base import supports_in
from dro.sets.base import AmbiguitySet
from dro.sets.scenarios import ListedScenarios, listed_in

# Standardizes a set together with further facts, each with its public name.
Standardizer = Callable[[AmbiguitySet, Mapping[Fact, str]], StandardizedSet]


def with_mixture(sources: dict[Fact, str], standardize: Standardizer) -> dict[Fact, str]:
    """The facts with their scenarios standardized. What holds at every outcome moves into each scenario."""
    if not (listed := listed_in(sources)):
        return sources
    pure = [cells for cells in cells_in(sources) if cells in cells.support()]
    supports = {fact: sources[fact] for fact in (*supports_in(sources), *pure)}
    mixtures: dict[Fact, str] = {_mixture(each, supports, standardize): sources[each] for each in listed}
    return mixtures | {fact: name for fact, name in sources.items() if fact not in (*listed, *supports)}


def _mixture(listed: ListedScenarios, supports: Mapping[Fact, str], standardize: Standardizer) -> Mixture:
    """A scenario that the supports leave no member is ruled out, if it may have no probability."""
    sets, conflicts = [], {}
    for index, (name, ambiguity) in enumerate(zip(listed.names.tolist(), listed.sets, strict=True)):
        try:
            sets.append(own := standardize(ambiguity, supports))
        except EmptySetError as error:
            conflicts[index] = EmptySetError(f"In scenario {name!r}: {error}")
            if not supports or _is_empty(ambiguity, standardize):
                raise conflicts[index] from error
            continue
        if not own.is_conic:
            raise UnsupportedModelError(
                f"Scenario {name!r} holds {own.names([*own.families, *own.black_boxes])}, which has no finite "
                "conic form. Describe each scenario by supports, moments or samples."
            )
    kept = ~np.isin(np.arange(len(listed.sets)), list(conflicts))
    try:
        return Mixture(sets, listed.shares.only(kept) if conflicts else listed.shares, listed.names[kept])
    except EmptySetError:
        raise conflicts[max(conflicts, key=lambda index: listed.shares.inner[index])] from None


def _is_empty(ambiguity: AmbiguitySet, standardize: Standardizer) -> bool:
    try:
        standardize(ambiguity, {})
    except EmptySetError:
        return True
    return False
