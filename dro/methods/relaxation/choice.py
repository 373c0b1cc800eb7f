"""Which terms to relax."""

from __future__ import annotations

from dro.compiling.model import Model, WorstCaseTerm
from dro.errors import UnsupportedModelError
from dro.methods.options import Options
from dro.methods.relaxation.polynomial import sign_polynomial
from dro.methods.relaxation.sign_form import require_moments, unused_facts
from dro.solving.cones import psd


def is_preferred(model: Model, options: Options) -> bool:
    """Whether some term has too many pieces for an exact program, and can be relaxed."""
    return any(
        _has_many_maxima(term) and _obstacle(term) is None and _is_large(term, model) for term in model.terms
    )


def terms_to_relax(model: Model) -> list[int]:
    """The terms that are too large for an exact program, or failing those, all that can be relaxed."""
    obstacles = [_obstacle(term) for term in model.terms]
    able = [index for index, obstacle in enumerate(obstacles) if obstacle is None]
    if not able:
        reasons = [f"{term}, since {why}" for term, why in zip(model.terms, obstacles, strict=True)]
        raise UnsupportedModelError(
            f"The relaxation does not apply to {'; nor to '.join(reasons[:3]) or 'a model with no worst case'}."
        )
    return [i for i in able if _is_large(model.terms[i], model)] or able


def _obstacle(term: WorstCaseTerm) -> str | None:
    if term.measure.is_event:
        return "it is a probability"
    if term.set.outcomes is not None:
        return "its set has finitely many outcomes"
    try:
        require_moments(term.set)
        if not term.is_readable:
            return "its loss is not piecewise affine"
        sign_polynomial(term.network)
    except UnsupportedModelError as error:
        return str(error)
    return None


def _has_many_maxima(term: WorstCaseTerm) -> bool:
    """One maximum is its own list of pieces."""
    return term.set.outcomes is None and term.is_readable and term.network.links.shape[1] > 1


def _is_large(term: WorstCaseTerm, model: Model) -> bool:
    """Compare the rows or entries of the exact program with what takes the solvers some ten seconds."""
    loss, standardized = term.network, term.set
    if not _has_many_maxima(term):
        return False
    pieces, rank = loss.piece_count(), standardized.frame.rank
    pieces = pieces * (pieces + 1) // 2 if standardized.is_symmetric else pieces
    if standardized.lifted_covariance is not None:
        return pieces * psd(1 + 2 * rank).size > 3_000
    entries = loss.coefficients.tocoo()
    if ((entries.col > 0) & (entries.row % (1 + loss.dimension) > 0)).any():  # decisions in the slopes
        return pieces > 200 and pieces * psd(1 + rank).size > 40_000
    # With faces, the conic method needs a block for every piece, where this one generates the few that matter.
    generated = standardized.binding and not (
        unused_facts(standardized) or model.has_integers or loss.hinges() is None
    )
    return pieces > 200 and pieces * psd(1 + rank).size > (8_000 if generated else 250_000)
