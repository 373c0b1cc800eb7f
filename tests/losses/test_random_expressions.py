"""Every view of a randomly generated loss agrees with CVXPY's own value of the expression."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dro.errors import UnsupportedModelError
from dro.losses import RandomLeaf, evaluate_at, read_loss, substitute
from tests.losses.features import feature_values


class Generator:
    """Builds vectors of a given length; with small integers, so that ties and dependencies are common."""

    def __init__(self, seed, convex, quadratic):
        self.rng = np.random.default_rng(seed)
        self.convex, self.quadratic = convex, quadratic
        self.z = RandomLeaf(3, name="z")
        self.x = cp.Variable(3, name="x", value=self.rng.normal(size=3))
        self.y = cp.Variable((2, 3), name="y", value=self.rng.normal(size=(2, 3)))
        self.p = cp.Parameter(3, name="p", value=self.rng.normal(size=3))
        self.made = []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]()

    def numbers(self, *shape):
        return self.rng.integers(-2, 3, size=shape).astype(float)

    def resize(self, vector, n):
        return vector[self.rng.integers(vector.size, size=n)]

    def affine(self, n):
        z, x, y, p, numbers = self.z, self.x, self.y, self.p, self.numbers
        vector = self.pick(
            lambda: z - x,
            lambda: z[::-1] / 3 - p,
            lambda: numbers(4, 3) @ z + numbers(4),
            lambda: (z - x) @ sp.csr_array(numbers(3, 2)),
            lambda: cp.multiply(x, z) + cp.multiply(z, p),
            lambda: y @ z - cp.sum(y, axis=1),
            lambda: z @ y.T + x @ z,
            lambda: cp.cumsum(z - x),
            lambda: cp.diff(z) * x[0],
            lambda: cp.hstack([z[0], x[1], 1.0, cp.mean(z)]),
            lambda: cp.vec(cp.vstack([z, x]).T - y.T, order="F"),
            lambda: cp.vec(numbers(2, 2) @ cp.vstack([z, p]) @ numbers(3, 2), order="C"),
            lambda: cp.diag(cp.outer(z, x)) + cp.trace(cp.diag(z)),
            lambda: cp.convolve(numbers(2), z) + cp.convolve(z, x[:2]),
            lambda: cp.sum(cp.kron(numbers(2, 1), cp.vstack([z, x])), axis=0),
            lambda: z[np.array([True, False, True])] - z[1],
            lambda: numbers(2),
        )
        return self.resize(cp.Constant(vector) if isinstance(vector, np.ndarray) else vector, n)

    def smooth(self, n):
        z, x = self.z, self.x
        options = [
            lambda: cp.exp(x) - cp.log(4 + cp.minimum(x + 9, 1)),
            lambda: cp.hstack([cp.norm(x - self.p), cp.sum_squares(self.y)]),
        ]
        if self.quadratic:
            options += [
                lambda: cp.square(z - x) - z**2,
                lambda: cp.multiply(x, cp.square(z)) + z[0] * z[1],
                lambda: cp.hstack([z @ z, cp.sum_squares(self.numbers(2, 3) @ z - x[:2])]),
                lambda: cp.hstack([cp.quad_form(z - x, np.eye(3) + 1), cp.quad_form(z, np.eye(3) - 1)]),
            ]
        return self.resize(self.pick(*options), n)

    def vector(self, n, depth):
        if depth == 0:
            return self.smooth(n) if self.rng.random() < 0.2 else self.affine(n)

        def inner(m=n):
            return self.vector(m, self.rng.integers(depth))

        def matrix(make):
            return cp.reshape(make(2 * n), (2, n), order=self.pick(lambda: "C", lambda: "F"))

        signed = self.affine if self.convex else inner
        options = [
            lambda: inner() + inner(),
            lambda: cp.multiply(self.rng.integers(3, size=n), inner()) / 2,
            lambda: cp.pos(inner()),
            lambda: cp.neg(signed(n)) + cp.scalene(self.affine(n), 2, 3),
            lambda: cp.abs(signed(n)),
            lambda: cp.maximum(inner(), inner(1), self.numbers(n)),
            lambda: -cp.minimum(-inner(), signed(n)),
            lambda: cp.max(matrix(inner), axis=0),
            lambda: -cp.min(matrix(signed).T, axis=1),
            lambda: cp.norm(matrix(signed), 1, axis=0),
            lambda: cp.norm_inf(signed(2)) + inner(),
            lambda: (
                cp.cvar(inner(3), self.pick(lambda: 0.5, lambda: 0.8))
                + cp.sum_largest(inner(3), 2)
                + self.affine(n)
            ),
            lambda: cp.cummax(inner()),
            lambda: self.resize(self.made[-1], n) + inner() if self.made else inner(),
        ]
        if not self.convex:
            options += [lambda: inner() - inner(), lambda: cp.minimum(inner(), inner())] * 2
        self.made.append(self.pick(*options))
        return self.made[-1]


def polynomial_values(loss, selection, displacements, phi):
    """The (n, K) values of combinations of rows, from their coefficients."""
    coefficients, quadratic = loss.polynomials(selection)
    count, n = selection.shape[0], loss.dimension
    affine = (coefficients @ phi).reshape(count, 1 + n)
    values = affine[:, 0] + displacements @ affine[:, 1:].T
    if quadratic is not None:
        matrices = (quadratic @ phi).reshape(count, n, n)
        np.testing.assert_allclose(matrices, matrices.mT, atol=1e-12)
        values += np.einsum("pi,kij,pj->pk", displacements, matrices, displacements)
    return values


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.integers(0, 2**32), st.sampled_from(["decisions", "fixed", "any"]), st.booleans(), st.integers(1, 3)
)
def test_all_views_agree_with_cvxpy(seed, mode, quadratic, depth):
    make = Generator(seed, mode != "any", quadratic)
    expr = cp.sum(make.vector(int(make.rng.integers(1, 4)), depth))
    centre, points = make.rng.normal(size=3), 2 * make.rng.normal(size=(40, 3))
    want = evaluate_at(expr, make.z, points)
    for point, value in zip(points[:3], want, strict=False):
        own = substitute(expr, lambda node, point=point: cp.Constant(point) if node is make.z else None).value
        np.testing.assert_allclose(value, own, atol=1e-9)

    def agrees(got):
        np.testing.assert_allclose(got, want, atol=1e-9)

    loss = read_loss(expr, make.z, centre, fixed=mode != "decisions")
    phi, moves = feature_values(loss), points - centre
    assert mode == "decisions" or len(phi) == 1
    assert mode == "any" or loss.is_convex
    agrees(loss.evaluate(moves, phi))
    agrees(np.diag(polynomial_values(loss, loss.active(moves, phi), moves, phi)))
    if (hinges := loss.hinges()) is not None:
        base, arguments = (polynomial_values(loss, part, moves, phi) for part in hinges)
        agrees(base[:, 0] + np.maximum(arguments, 0).sum(axis=1))
    if loss.piece_count() > 2000:
        return
    if loss.is_convex:
        pieces = loss.pieces()
        assert pieces.shape[0] <= loss.piece_count()
        agrees(polynomial_values(loss, pieces, moves, phi).max(axis=1))
    try:
        selection, group = loss.concave_pieces()
    except UnsupportedModelError as error:
        assert not loss.is_convex and "the limit is" in str(error)
        return
    values = polynomial_values(loss, selection, moves, phi)
    starts = np.searchsorted(group, np.arange(group[-1] + 1))
    agrees(np.minimum.reduceat(values, starts, axis=1).max(axis=1))
