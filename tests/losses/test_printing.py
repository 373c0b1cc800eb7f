"""Messages show an expression as it was written."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import dro
from dro.losses import shorten

z = dro.RandomVariable(dro.Box(np.zeros(3), 1))
x, a, X = cp.Variable(3, name="x"), cp.Variable(name="a"), cp.Variable((3, 3), name="X")
NAMES = vars(cp) | {"z": z, "x": x, "a": a, "X": X, "p": cp.Parameter(name="p", nonneg=True)}
NAMES |= {"sup_expectation": dro.sup_expectation, "indicator": cp.transforms.indicator}
WRITTEN = [
    *("sum_squares(z - x)", "pos(z - x)", "neg(z)", "x**2", "2 * x", "a / 2", "z @ x", "sum(x)", "x - 1"),
    *("z - (x + a)", "-(x + a)", "(x - a)**3", "(-a)**2", "a**p", "sqrt(a)", "inv_pos(a)", "a / (2 * p)"),
    *("a - 2 * a", "2 * (a + 1)", "multiply(z, x)", "a * x", "x @ [1, 2.5, -3]", "maximum(z, x, 1)"),
    *("x[0]", "x[-1]", "x[1:]", "x[::2]", "x[[0, 2]]", "X[0, :]", "(X + 1).T", "sum(X, axis=0)"),
    *("norm(x)", "norm(x, 3)", "norm1(x)", "abs(x)", "exp(z)", "log_sum_exp(x)", "sum_largest(x, 2)"),
    *("hstack([x, z])", "diag(x)", "geo_mean(x)", "quad_over_lin(x, a)", "huber(a, 2)"),
    *("z <= x", "a == 1", "indicator([a <= 1])", "Minimize(a + sup_expectation(max(z - x)))"),
]


@pytest.mark.parametrize("text", WRITTEN)
def test_the_text_is_the_source(text):
    assert shorten(eval(text, NAMES)) == text


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        (cp.Variable() + cp.Parameter(3), "<variable> + <parameter of size 3>"),
        (cp.Variable((2, 3)), "<2x3 variable>"),
        (dro.Adaptive(on=z), "<Adaptive>"),
        (np.ones((30, 3)) @ z, "<30x3 array> @ z"),
        (sp.eye_array(3) @ z, "<3x3 array> @ z"),
        (a + np.arange(1000), "a + [0, 1, 2, ...]"),
        (x[np.array([True, False, True])], "x[[True, False, True]]"),
        (cp.reshape(a, (1, 1), order="C"), "a"),
    ],
)
def test_what_has_no_name_is_described(expression, text):
    assert shorten(expression) == text


def test_a_long_expression_gives_one_bounded_line():
    for expression in (total := sum(z[i % 3] for i in range(300)), total <= 1):
        assert len(shorten(expression)) <= 120 and shorten(expression).startswith("z[0] + z[1]")
