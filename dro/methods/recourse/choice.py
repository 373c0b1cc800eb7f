"""When ``auto`` gives the recourse method a model with no decision that waits."""

from __future__ import annotations

from dro.compiling.model import Model, WorstCaseTerm
from dro.errors import UnsupportedModelError
from dro.methods.options import Options
from dro.methods.recourse.method import LISTED_PIECES
from dro.methods.recourse.stages import require_linear

# In a ball, a loss with this many pieces needs few of them at each sample. Generating those is quicker, and takes far
# less memory, than a general dual of more than this many rows.
MANY_PIECES, MAX_DUAL_ROWS = 64, 200_000
# The general dual has at most about this many rows for each piece, sample and coordinate.
ROWS_PER_COORDINATE = 7


def is_preferred(model: Model, options: Options) -> bool:
    """It is the last resort for a loss with many pieces."""
    losses = [term.network for term in model.terms if term.is_readable]
    is_large = any(loss.softness is None and loss.piece_count() > LISTED_PIECES for loss in losses)
    return is_large or beats_general_dual(model)


def beats_general_dual(model: Model) -> bool:
    """Whether it is exact on the model, and a sum of maxima in a ball may take more than `MAX_DUAL_ROWS`."""
    if not any(map(_is_large_sum, model.terms)) or not all(map(_is_exact, model.terms)):
        return False
    balls = [ball for term in model.terms if (ball := term.set.transport) is not None]
    # With integers and cones, each of its rounds is a whole outer approximation.
    return not (model.has_integers and any(2 in (ball.norm, ball.order) for ball in balls))


def _is_large_sum(term: WorstCaseTerm) -> bool:
    if (ball := term.set.transport) is None or not term.is_readable or term.network.softness is not None:
        return False
    pieces, maxima = term.network.piece_count(), term.network.links.shape[1] - term.measure.has_threshold
    rows = ROWS_PER_COORDINATE * pieces * ball.samples.size
    return maxima > 1 and pieces >= MANY_PIECES and rows > MAX_DUAL_ROWS


def _is_exact(term: WorstCaseTerm) -> bool:
    try:
        require_linear(term)
    except UnsupportedModelError:
        return False
    return term.is_exact and term.set.is_conic and not any(fact.relaxed for fact in term.set.conic_facts)
