from contextlib import contextmanager

import pytest

from dro.reductions import rules


@pytest.fixture(scope="session")
def general_dual():
    """A context in which no rule applies, so that a reduction can be held against the general dual."""

    @contextmanager
    def without_rules():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(rules, "RULES", ())
            yield

    return without_rules
