"""Find a set's standard coordinates, and make sure that it is not empty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dro._typing import Array
from dro.duality.formulations import assemble, tightest
from dro.duality.standardized import StandardizedSet
from dro.errors import EmptySetError, UnsupportedModelError
from dro.facts.base import Fact, Witness
from dro.facts.coordinates import Frame, whiten
from dro.facts.expectations.moments import MeanIs, SecondMoment
from dro.sets.base import AmbiguitySet, facts_of
from dro.solving.cones import NONNEG, ZERO
from dro.solving.program import Program
from dro.solving.solve import Settings, solve
from dro.tolerances import MEMBER_TOLERANCE

Sources = dict[Fact, str]  # each fact, with the name of the set that it came from
# A ceiling on the standard deviation that is this many times what other facts allow no longer sets the scale.
LOOSE = 100


def standardize(ambiguity: AmbiguitySet, shape: tuple[int, ...]) -> StandardizedSet:
    """The set in standard coordinates. Raises `EmptySetError` if it can be shown to be empty."""
    found = {fact: type(part).__name__ for part in ambiguity.parts for fact in facts_of(part, shape)}
    witnesses = tuple(fact for fact in found if isinstance(fact, Witness))
    sources = _merge_cells({fact: name for fact, name in found.items() if fact not in witnesses})
    facts, size = tuple(sources), int(np.prod(shape))
    hints = [
        fact.hint()
        for fact in sorted(facts, key=lambda fact: (fact.pointwise, fact.hint().lower is not None))
    ]
    centres = [hint.mean for hint in hints] + [hint.centre for hint in hints] + [np.zeros(size)]
    standardized = StandardizedSet(
        facts, _frame(facts, next(centre for centre in centres if centre is not None)), witnesses
    )

    if standardized.cell_fact is not None:
        if next(standardized.known_members(), None) is None and not standardized.cell_fact.shows_nonempty(
            standardized.frame, facts
        ):
            _inner_point(standardized, sources)
        return standardized
    if standardized.has_mean:
        _require_mean_fits(standardized, sources)
    else:
        for attempt in range(4):
            excess = max(
                (
                    f.excess(standardized.frame, standardized.point_mass().points).max(initial=-1)
                    for f in facts
                ),
                default=-1,
            )
            if excess < -1e-3 or (attempt and excess <= 1e-10):
                break
            standardized = replace(standardized, frame=_frame(facts, _inner_point(standardized, sources)))
    any(fact.shows_nonempty(standardized.frame, facts) for fact in facts)
    return standardized


def _merge_cells(sources: Sources) -> Sources:
    with_cells = [fact for fact in sources if fact.has_cells]
    while len(with_cells) > 1:
        first, other, *rest = with_cells
        merged, names = first.merged(other), f"{sources.pop(first)} & {sources.pop(other)}"
        if merged is None:
            raise UnsupportedModelError(
                f"The intersection {names} is not supported. Keep one of the two: either is a safe superset, "
                "and joins with supports and moments."
            )
        sources[merged], with_cells = names, [merged, *rest]
    return sources


def _frame(facts: Sequence[Fact], centre: Array) -> Frame:
    """Whiten by a covariance if there is one; otherwise scale each axis by how far the set reaches."""
    moments = [fact for fact in facts if isinstance(fact, SecondMoment)]
    shapes = [hint for fact in facts if (hint := fact.hint()).covariance is not None]
    spreads = [hint.spread for fact in facts if (hint := fact.hint()).spread is not None]
    anchor = centre
    if moments:
        chosen = min(moments, key=lambda fact: (not fact.equal, len(fact.whitening[1]), np.trace(fact.cov)))
        (basis, inverse, _), anchor = chosen.whitening, chosen.centre
    elif spreads:
        return Frame.scaled(centre, _filled(np.where(spreads[0] > 0, spreads[0], np.inf), centre))
    elif shapes:
        basis, inverse = whiten(np.asarray(shapes[0].covariance))[:2]
        anchor = next((c for c in (shapes[0].mean, shapes[0].centre) if c is not None), centre)
    else:
        basis = inverse = np.eye(len(centre))
    if len(inverse) < len(centre) and not any(isinstance(fact, MeanIs) for fact in facts):
        centre = anchor + basis @ (inverse @ (centre - anchor))  # the members lie in this flat
    if not len(inverse):  # a constant: one coordinate that has no effect
        return Frame(centre, np.zeros((len(centre), 1)), np.zeros((1, len(centre))))
    frame = Frame(centre, basis, inverse)
    if moments:
        return frame if chosen.equal else _narrowed(frame, facts)
    spread, mends, place = _extent(frame, facts)
    spread = np.where(mends > 0, np.maximum(mends, np.where(np.isfinite(spread), spread, 0)), spread)
    return _stretched(frame, _filled(spread, place))


def _stretched(frame: Frame, factors: Array) -> Frame:
    return Frame(frame.centre, frame.basis * factors, frame.inverse / factors[:, None])


def _narrowed(frame: Frame, facts: Sequence[Fact]) -> Frame:
    """The frame of a ceiling on the covariance, shrunk along the axes where other facts allow far less."""
    others = [fact for fact in facts if fact.conic and not fact.has_cells]
    room = _extent(frame, others, enclosed=True)[0]
    return frame if room.min() > 1 / LOOSE else _stretched(frame, np.minimum(room, 1))


def _extent(frame: Frame, facts: Sequence[Fact], enclosed: bool = False) -> tuple[Array, Array, Array]:
    """Along each axis: the room that the facts leave, the way to mend them, and the centre's own size.

    Room on one side only counts, unless ``enclosed``.
    """
    place = np.abs(frame.inverse) @ np.abs(frame.centre)
    breaks, mends = np.full((2, frame.rank), np.inf), np.zeros(frame.rank)
    for near, far in (fact.reach(frame) for fact in facts):
        breaks = np.minimum(breaks, np.where(near > 1e-10 * place, near, np.inf))
        mends = np.maximum(mends, np.where(far > 1e-10 * place, far, 0).max(axis=0))
    # The geometric mean of the two distances is the largest standard deviation on an interval.
    both = enclosed | np.isfinite(breaks).all(axis=0)
    return np.where(both, np.sqrt(breaks.prod(axis=0)), breaks.min(axis=0)), mends, place


def _filled(spread: Array, place: Array) -> Array:
    """Where the spread is infinite, the coordinate's own size, or failing that the others' spread."""
    others = spread[np.isfinite(spread)].max(initial=0) or 1.0
    return np.where(
        np.isfinite(spread), spread, np.where(np.abs(place) > 1e-9 * others, np.abs(place), others)
    )


def _require_mean_fits(standardized: StandardizedSet, sources: Sources) -> None:
    """By Jensen's inequality, convex facts admit some distribution only if they admit its mean."""
    frame, point = standardized.frame, standardized.point_mass()
    for fact in standardized.facts:
        if any(f.lifted_violation(frame, point) > MEMBER_TOLERANCE for f in fact.finite()):
            cause = (
                "the mean is outside the support"
                if fact.pointwise
                else "no distribution with this mean satisfies it"
            )
            cause = "it gives a different mean" if isinstance(fact, MeanIs) else cause
            raise EmptySetError(f"The set is empty because of {sources[fact]}: {cause}.")
    known = standardized.covariance
    if known is None or not known.equal:
        return
    # Both moments are known, so E [1, u] [1, u]' is the identity, and whatever it determines can be checked.
    identity = np.append(1, np.eye(1 + frame.rank).ravel())
    for fact in standardized.binding:
        for rows in (rows for implied in fact.finite() for rows in implied.on_squares(frame) or ()):
            if np.abs(rows.cone.correction(rows.affine.value(identity).reshape(rows.count, -1))).max() > 1e-7:
                raise EmptySetError(
                    f"The set is empty: the covariance of {sources[known]} breaks {sources[fact]}."
                )
    faces, balls = standardized.region.faces, standardized.region.balls
    if np.min(faces @ faces.T, initial=0) < -1e-7 or any(
        np.sum(b[1:] ** 2) > (1 + 1e-7) * b[0] @ b[0] for b in balls
    ):
        names = " & ".join(dict.fromkeys(sources[fact] for fact in standardized.binding if fact.pointwise))
        raise EmptySetError(
            f"The set is empty: no distribution on {names} has the mean and covariance of {sources[known]}. "
            "(Non-negative coordinates, for example, need cov[i, j] >= -mean[i] * mean[j].) "
            "CovarianceBound takes the covariance as a ceiling instead."
        )


def _inner_point(standardized: StandardizedSet, sources: Sources) -> Array:
    """The mean of a member far from the set's boundary. If there is none, name the sets that conflict."""
    if (mean := _deepest_mean(standardized)) is not None:
        return standardized.frame.to_user(mean)
    culprits = list(dict.fromkeys(sources.values()))
    flat = standardized.frame.rank < len(
        standardized.frame.centre
    )  # then the frame itself holds part of some set
    framing = {name for fact, name in sources.items() if flat and fact.hint().covariance is not None}
    for name in [name for name in culprits if name not in framing]:
        rest = [other for other in culprits if other != name]
        if (
            rest
            and _deepest_mean(standardized.with_facts(f for f in standardized.facts if sources[f] in rest))
            is None
        ):
            culprits = rest
    raise EmptySetError(
        f"The set is empty: no distribution satisfies {' and '.join(culprits)}{' at once' * (len(culprits) > 1)}."
    )


def _deepest_mean(standardized: StandardizedSet) -> Array | None:
    """Maximise the margin by which every conic constraint holds, for a loss of one piece."""
    formulation = tightest(standardized.finite())
    system = assemble(formulation)
    program = Program()
    columns, shortfall = program.variable(system.size + system.extra), program.variable()
    start = 0
    for cone, count in system.cones:
        if cone != ZERO:
            program.constrain(cone, columns[start : start + count * cone.size])
        start += count * cone.size
    for rows in (*system.pointwise, *system.expected):
        program.constrain(rows.cone, rows.affine + shortfall * np.tile(rows.cone.interior(), rows.count))
    program.constrain(NONNEG, shortfall + 0.25)
    program.objective = shortfall
    solution = solve(program, Settings(accuracy=1e-8))
    if solution.status != "solved" or solution.lower > MEMBER_TOLERANCE:
        return None
    layout = formulation.layout
    return (
        (layout.moments @ solution.value(columns)[: layout.size])
        .reshape(-1, 1 + standardized.frame.rank)
        .sum(axis=0)[1:]
    )
