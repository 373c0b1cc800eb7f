"""The limits on a model's size, which are checked before its memory is taken."""

from collections.abc import Iterator
from contextlib import contextmanager

from dro.errors import UnsupportedModelError

# The most coefficients in a program or in any array on the way to it, and the most rows or decisions.
MAX_ENTRIES, MAX_ROWS = 50_000_000, 5_000_000

SMALLER = "Use fewer pieces, dimensions, samples or constraints."


def require_entries(
    count: int,
    what: str = "The program",
    advice: str = SMALLER,
    limit: int = MAX_ENTRIES,
    unit: str = "coefficients",
) -> None:
    """Raise `UnsupportedModelError` if ``count`` is above ``limit``."""
    if count > limit:
        raise UnsupportedModelError(
            f"{what} would take {count:,} {unit}, and the limit is {limit:,}. {advice}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """Refuse a model that is within the limits, but too large for the memory that this process may take."""
    try:
        yield
    except MemoryError as error:
        raise UnsupportedModelError(f"The model needs more memory than is available. {SMALLER}") from error
