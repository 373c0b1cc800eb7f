import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dro

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "custom_family.py"))


class Disc(dro.InfiniteFamily):
    """``E (q' z)^2 <= 1`` in every direction of the plane, with no proof of membership."""

    shape = (2,)

    def start(self):
        return np.eye(2)

    def constraint(self, q):
        return dro.ExpectationBound(lambda z: cp.square(q @ z), 1)

    def spectrum(self, distribution):
        return np.linalg.eigh(distribution.atoms.T * distribution.probabilities @ distribution.atoms)

    def separate(self, distribution, rng):
        sizes, axes = self.spectrum(distribution)
        return axes.T[sizes > 1 + 1e-6]


class ProvenDisc(Disc):
    def contains(self, distribution):
        return self.spectrum(distribution)[0][-1] <= 1 + 1e-8

    def pull(self, distribution):
        sizes, axes = self.spectrum(distribution)
        atoms = distribution.atoms @ (axes / np.sqrt(np.maximum(sizes, 1))) @ axes.T
        return dro.Distribution(atoms, distribution.probabilities)


def worst(family, **options):
    z = dro.RandomVariable(dro.Mean([0, 0]) & family)
    return dro.evaluate(dro.sup_expectation(cp.pos(3 * z[0] + 4 * z[1])), **options)


def test_the_example_finds_the_exponential_newsvendor():
    order, result = EXAMPLE["newsvendor"]()
    assert result.status == "optimal" and result.value == pytest.approx(100 * (1 + np.log(5)), rel=1e-5)
    assert result.method == "gip" and order > 100


def test_finding_no_violation_proves_nothing():
    result = worst(Disc())
    assert result.value == pytest.approx(2.5, rel=1e-4) and "no violated constraint" in result.message
    assert result.status == "conservative" and result.worst_case is None and result.lower < 1e-6


def test_a_proof_and_a_pull_close_the_gap():
    result = worst(ProvenDisc(), tol=1e-4)
    assert result.status == "optimal" and result.lower - 1e-6 <= 2.5 <= result.upper + 1e-6


@pytest.mark.parametrize(
    ("method", "replacement"),
    [
        ("start", lambda self: []),
        ("constraint", lambda self, q: q),
        ("constraint", lambda self, q: dro.Mean([0, 0, 0])),
        ("separate", lambda self, distribution, rng: np.ones(2)),
        ("pull", lambda self, distribution: distribution.atoms),
    ],
)
def test_a_wrong_return_names_the_method(method, replacement):
    with pytest.raises(dro.InputError, match=f"Broken.{method}"):
        worst(type("Broken", (Disc,), {method: replacement})())
