"""Which terms to relax."""

from __future__ import annotations

from dro.errors import UnsupportedModelError
from dro.hinges.polynomial import sign_polynomial
from dro.hinges.setting import require_moments, unused_facts
from dro.model.model import Entry, Model
from dro.sets.facts.partition import Partition
from dro.solving.cones import psd


def is_preferred(model: Model) -> bool:
    """Whether some term has too many pieces for an exact program, and can be relaxed."""
    return any(_obstacle(entry) is None and _is_large(entry, model) for entry in model.entries)


def terms_to_relax(model: Model) -> list[int]:
    """The terms that are too large for an exact program, or failing those, all that can be relaxed."""
    obstacles = [_obstacle(entry) for entry in model.entries]
    able = [index for index, obstacle in enumerate(obstacles) if obstacle is None]
    if not able:
        reasons = [f"{entry}, since {why}" for entry, why in zip(model.entries, obstacles, strict=True)]
        raise UnsupportedModelError(
            f"The relaxation does not apply to {'; nor to '.join(reasons[:3]) or 'a model with no worst case'}. "
            "Leave `method` out to have one chosen."
        )
    return [i for i in able if _is_large(model.entries[i], model)] or able


def _obstacle(entry: Entry) -> str | None:
    if entry.measure == "probability":
        return "it is a probability"
    if entry.space.outcomes is not None:
        return "its set has finitely many outcomes, on which the conic method is exact"
    try:
        require_moments(entry.space)
        if not entry.is_readable:
            return "its loss is not piecewise affine"
        sign_polynomial(entry.network)
    except UnsupportedModelError as error:
        return str(error)
    return None


def _is_large(entry: Entry, model: Model) -> bool:
    """Compare the rows or entries of the exact program with what takes the solvers some ten seconds."""
    loss, space = entry.network, entry.space
    if loss.links.shape[1] <= 1:  # one maximum is its own list of pieces
        return False
    pieces, rank = loss.piece_count(), space.frame.rank
    if isinstance(space.cell_fact, Partition):
        return pieces * psd(1 + 2 * rank).size > 3_000
    entries = loss.coefficients.tocoo()
    if ((entries.col > 0) & (entries.row % (1 + loss.dimension) > 0)).any():  # decisions in the slopes
        return pieces > 200 and pieces * psd(1 + rank).size > 40_000
    # With faces, the conic method needs a block for every piece, where this one generates the few that matter.
    generated = space.binding and not (unused_facts(space) or model.has_integers or loss.hinges() is None)
    return pieces > 200 and pieces * psd(1 + rank).size > (8_000 if generated else 250_000)
