"""Shared fixtures, and the order of the tests: the long ones first, so that no worker is left with one."""

from contextlib import contextmanager

import pytest

from dro.reductions import rules

# The files whose tests take seconds each, most of them in a subprocess. The longest is first.
LONG = (
    "tests/test_packaging.py",
    "tests/test_notebooks.py",
    "tests/benchmarks/test_runner.py",
    "tests/test_reference_values.py",
    "tests/inventory/test_products.py",
    "tests/test_pickling.py",
    "tests/test_messy_data.py",
    "tests/test_public_api.py",
)


def pytest_collection_modifyitems(items):
    places = {path: place for place, path in enumerate(LONG)}
    items.sort(key=lambda item: places.get(item.nodeid.partition("::")[0], len(LONG)))


@pytest.fixture(scope="session")
def general_dual():
    """A context in which no rule applies, so that a reduction can be held against the general dual."""

    @contextmanager
    def without_rules():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(rules, "RULES", ())
            yield

    return without_rules
