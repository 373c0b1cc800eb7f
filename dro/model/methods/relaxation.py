"""The relaxation method."""

from dro.errors import UnsupportedModelError
from dro.model.model import Model
from dro.model.outcome import Options, Outcome


def is_preferred(model: Model) -> bool:
    return False


def solve(model: Model, options: Options) -> Outcome:
    raise UnsupportedModelError("The relaxation method is not available.")
