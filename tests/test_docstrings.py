"""Public docstrings name every parameter and what is returned, and every example in the package runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import cvxpy as cp
import matplotlib
import numpy as np
import pandas as pd
import pytest

import dro
from tests.test_public_api import MODULES, public_objects

matplotlib.use("Agg")

# An example may use these and nothing else, so that it runs when it is pasted.
SCOPE = {"np": np, "pd": pd, "cp": cp, "dro": dro}
CALLABLES = {
    path: item for path, item in public_objects() if inspect.isroutine(item) or inspect.isclass(item)
}
EXPORTED = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__} & set(CALLABLES)


def sections(item):
    """The text under each numpydoc heading. A method may inherit its docstring, and a class may not."""
    text = inspect.cleandoc(item.__doc__ or "") if inspect.isclass(item) else inspect.getdoc(item) or ""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """The names that head a section's entries, as in ``lower, upper : float``."""
    heads = re.findall(r"^(\S.*?)(?: :.*)?$", section, flags=re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def faults(item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return []
    found, signature = sections(item), inspect.signature(item)
    taken, listed = set(signature.parameters) - {"self"}, entries(found.get("Parameters", ""))
    # A record's constructor takes its attributes.
    fields = entries(found.get("Attributes", "")) if inspect.isclass(item) and not listed else set()
    returns = not inspect.isclass(item) and signature.return_annotation not in (None, "None")
    return [
        *(f"{name} is not documented" for name in sorted(taken - listed - fields)),
        *(f"{name} is not a parameter" for name in sorted(listed - taken)),
        *["Returns is missing"] * (returns and not (found.get("Returns") or found.get("Yields"))),
    ]


def examples():
    names = [module.name for module in pkgutil.walk_packages(dro.__path__, "dro.")]
    modules = map(importlib.import_module, ["dro", *names])
    return [
        test
        for module in modules
        for test in doctest.DocTestFinder().find(module, globs=SCOPE)
        if test.examples
    ]


def test_parameters_and_returns_are_documented():
    assert {path: found for path, item in CALLABLES.items() if (found := faults(item))} == {}


def test_a_faulty_docstring_is_caught():
    def scale(values, factor, **options) -> float:
        """Multiply.

        Parameters
        ----------
        values, weight : array_like
            Scaled by
            factor
        **options
        """

    assert faults(scale) == ["factor is not documented", "weight is not a parameter", "Returns is missing"]


def test_every_class_and_function_has_an_example_that_shows_its_output():
    def shows_output(item):
        return any(
            step.want for step in doctest.DocTestParser().get_examples(sections(item).get("Examples", ""))
        )

    assert sorted(path for path in EXPORTED if not shows_output(CALLABLES[path])) == []


@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_examples_run(example):
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)
