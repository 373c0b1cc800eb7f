import numpy as np
import pytest

import dro

figure = pytest.importorskip("matplotlib.figure")


def drawn(atoms, probabilities):
    return dro.Distribution(atoms, probabilities).plot(figure.Figure().subplots())


def test_equal_atoms_share_a_stem():
    (stems,) = drawn([3.0, 1.0, 3.0], [0.25, 0.25, 0.5]).containers
    np.testing.assert_allclose(stems.markerline.get_xydata(), [[1, 0.25], [3, 0.75]])


def test_many_atoms_make_a_histogram_of_their_probabilities():
    probabilities = np.repeat([0.008, 0.002], 100)
    heights = [bar.get_height() for bar in drawn(np.arange(200.0), probabilities).patches]
    np.testing.assert_allclose(heights, np.repeat([0.04, 0.01], 20))


@pytest.mark.parametrize("count", [1, 500])
def test_every_atom_of_a_long_vector_is_a_line(count):
    atoms = np.random.default_rng(0).normal(size=(count, 35))
    axes = drawn(atoms, np.full(count, 1 / count))
    np.testing.assert_array_equal([line.get_ydata() for line in axes.lines], atoms)
    assert len(axes.get_xticklabels()) == 35
