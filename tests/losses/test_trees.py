"""Finding, replacing, naming and evaluating nodes."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from dro.errors import InputError, UnsupportedModelError
from dro.losses import RandomLeaf, evaluate_at, find, freeze, shorten, substitute


def ids(nodes):
    return [id(node) for node in nodes]


def test_find_reads_left_to_right_and_inside_data():
    a, b, c, d = (cp.Parameter(nonneg=True) for _ in range(4))
    x, scale = cp.Variable(), cp.Variable(nonneg=True)
    roots = [cp.Minimize(b * x + cp.power(x, a)), cp.huber(x, c) <= b, cp.perspective(d * x**2, scale)]
    assert ids(find(roots, cp.Parameter)) == ids([b, a, c, d])
    assert ids(find(roots[1], cp.Variable)) == ids([x])


def test_substitute_shares_what_it_does_not_touch():
    x, y, z = cp.Variable(2), cp.Variable(2), RandomLeaf(2)
    kept = cp.exp(x)
    original = cp.maximum(kept, z) <= 1
    copy = substitute(original, lambda node: y if node is z else None)
    assert ids(copy.args[0].args) == ids([kept, y])
    assert ids(original.args[0].args) == ids([kept, z])
    assert substitute(original, lambda node: None) is original


@pytest.mark.parametrize("variables", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda x, s, p: cp.power(x, p),
        lambda x, s, p: cp.huber(x, p),
        lambda x, s, p: cp.perspective(p * cp.sum_squares(x), s),
        lambda x, s, p: cp.transforms.indicator([x <= 2 * p]),
        lambda x, s, p: cp.norm1(cp.vstack([p * x, x]), axis=1, keepdims=True),
        lambda x, s, p: cp.geo_mean(p * x, [1, 2]) + cp.pnorm(x + p, 3),
        lambda x, s, p: cp.quad_form(x - p, np.eye(2)),
    ],
)
def test_freeze_keeps_the_value(make, variables):
    x, s = cp.Variable(2, value=np.array([1.0, 3.0])), cp.Variable(nonneg=True, value=0.5)
    p = cp.Parameter(nonneg=True, value=2.0)
    expr = make(x, s, p)
    want, frozen = expr.value, freeze(expr, variables)
    np.testing.assert_allclose(evaluate_at(expr, None, np.zeros((1, 0)))[0], want)
    p.value = 0.1
    assert frozen.shape == expr.shape
    assert not find(frozen, (cp.Parameter, cp.Variable) if variables else cp.Parameter)
    np.testing.assert_allclose(frozen.value, want)


def test_freeze_names_a_bad_leaf_and_keeps_random_ones():
    z = RandomLeaf(())
    assert freeze(z) is z
    with pytest.raises(InputError, match="parameter price has no value"):
        freeze(z + cp.Parameter(name="price"))
    cap = cp.Parameter(name="cap")
    cap.value = np.inf
    with pytest.raises(InputError, match="parameter cap holds NaN or an infinity"):
        freeze(z + cap)


def test_deep_trees():
    z, p = RandomLeaf((), name="z"), cp.Parameter(value=1.0)
    expr = z
    for _ in range(3000):
        expr = cp.maximum(expr, expr, p)
    assert ids(find(freeze(expr), cp.Parameter)) == ids([z])
    assert shorten(expr).startswith("maximum(maximum(")
    assert evaluate_at(expr, z, np.array([[0.0], [2.0]])).tolist() == [1, 2]


MATRIX = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    "make",
    [
        lambda z: cp.exp(z) + cp.log(z) - cp.entr(z) + cp.logistic(z[0]),
        lambda z: cp.kl_div(z, 2) + cp.rel_entr(z[0], z) + cp.huber(z, 0.5) + cp.inv_pos(z) + z**1.5,
        lambda z: cp.norm(z) + cp.pnorm(z, 3) + cp.pnorm(z, 0.5) + cp.geo_mean(z) + cp.log_sum_exp(z),
        lambda z: cp.norm(cp.multiply(MATRIX, z), 2, axis=1),
        lambda z: cp.log_sum_exp(cp.vstack([z, -z]), axis=0, keepdims=True),
        lambda z: cp.cumsum(cp.outer(z, z), axis=1) @ sp.csr_array(MATRIX.T),
        lambda z: MATRIX @ cp.outer(z, z) @ z,
        lambda z: cp.lambda_max(cp.diag(z)) + cp.quad_over_lin(z, z[0]),
        lambda z: cp.transforms.indicator([z[0] <= 1]),
        lambda z: cp.Constant(MATRIX),
    ],
)
def test_evaluate_at_matches_cvxpy(make):
    points, z = np.random.default_rng(0).uniform(0.2, 2, size=(6, 3)), cp.Variable(3)
    expr = make(z)
    got = evaluate_at(expr, z, points)
    assert z.value is None and got.shape == (6, *expr.shape)
    for point, value in zip(points, got, strict=True):
        z.value = point
        np.testing.assert_allclose(value, expr.value)


def test_evaluate_at_with_the_outcome_as_exponent():
    z = RandomLeaf(())
    np.testing.assert_allclose(evaluate_at(cp.power(cp.Constant(2), z), z, np.array([[1.0], [3.0]])), [2, 8])


def test_evaluate_at_checks_its_input():
    z = RandomLeaf(2)
    assert evaluate_at(z, z, np.zeros((0, 2))).shape == (0, 2)
    with pytest.raises(InputError, match="points has shape"):
        evaluate_at(z, z, np.zeros((4, 3)))
    with pytest.raises(UnsupportedModelError, match="second random variable"):
        evaluate_at(z + RandomLeaf(2), z, np.zeros((4, 2)))
