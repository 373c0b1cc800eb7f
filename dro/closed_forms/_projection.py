"""A weighted sum of any number of variables with a given mean and covariance, on the full space."""

import numpy as np
from numpy.typing import ArrayLike

from dro.closed_forms._arrays import common_shape, positive
from dro.closed_forms._base import Atoms, TightBound
from dro.closed_forms._checks import check_covariance, correlation, dimension, number, numbers, trailing
from dro.closed_forms._scarf import line_order, line_shortfall, line_worst_case


class ProjectionBound(TightBound):
    """The worst case for X = weights @ z, where z has a given mean and covariance and any sign.

    Every distribution with mean w'mean and variance w'cov w is that of w'z for some such z, so this is
    Scarf's bound on the full line. The value also holds when `cov` is only an upper bound.

    Parameters
    ----------
    mean : array_like
        Shape (..., n).
    cov : array_like
        Shape (..., n, n), positive semidefinite.
    weights : array_like, optional
        Shape (..., n), of any sign. All 1 by default.

    References
    ----------
    Popescu, "Robust Mean-Covariance Solutions for Stochastic Optimization".

    Examples
    --------
    >>> float(dro.closed_forms.ProjectionBound([1, 2], [[9, 0], [0, 16]]).cvar(0.5))
    8.0
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike, weights: ArrayLike | None = None) -> None:
        mean, cov, w = numbers(mean=mean, cov=cov, weights=1.0 if weights is None else weights)
        size = dimension(mean)
        w = np.ones(size) if weights is None else w
        trailing("weights", w, size)
        check_covariance(cov, size)
        common_shape(mean.shape[:-1], cov.shape[:-2], w.shape[:-1])
        self._vectors = mean, cov, w
        self._mean, self._nonnegative = np.einsum("...i,...i", mean, w), False
        self._parameters = self._mean, np.sqrt(positive(np.einsum("...i,...ij,...j", w, cov, w)))
        self._shortfall, self._order, self._worst_case = line_shortfall, line_order, line_worst_case

    def worst_case(self, q: ArrayLike) -> Atoms:
        """Find a distribution of z with the given moments whose expected shortfall is `shortfall(q)`.

        Write z = mean + L u with cov = L L', and let e be the unit vector along L'w. Then e'u follows
        Scarf's two atoms. The likelier of them splits into 2n, along plus and minus the columns of
        I - e e', which supplies the remaining covariance and leaves w'z unchanged.

        Parameters
        ----------
        q : array_like
            The order, of any sign.

        Returns
        -------
        Atoms
            With 2n + 1 atoms in n dimensions.
        """
        mean, cov, weights = self._vectors
        size, std = mean.shape[-1], self._parameters[1]
        probabilities = self._apply(self._worst_case, number("q", q))[1]
        rare, likely = probabilities.min(axis=-1, keepdims=True), probabilities.max(axis=-1, keepdims=True)

        scale, scaled = correlation(cov)
        eigenvalues, eigenvectors = np.linalg.eigh(scaled)
        root = scale[..., :, None] * eigenvectors * np.sqrt(positive(eigenvalues))[..., None, :]
        unit = np.einsum("...ij,...i->...j", root, weights)
        length = np.linalg.norm(unit, axis=-1, keepdims=True)
        unit = unit / np.where((length > 0) & (std[..., None] > 0) & (rare > 0), length, np.inf)
        along = np.einsum("...ij,...j->...i", root, unit)
        across = np.swapaxes(root, -1, -2) - unit[..., :, None] * along[..., None, :]

        side = np.where(probabilities[..., 1:] < probabilities[..., :1], 1.0, -1.0)
        odds = np.sqrt(rare / likely)
        far = mean + side / np.where(odds > 0, odds, np.inf) * along
        near = (mean - side * odds * along)[..., None, :]
        steps = np.sqrt(size / likely)[..., None] * across
        atoms = np.concatenate([far[..., None, :], near + steps, near - steps], axis=-2)
        return Atoms(
            atoms, np.concatenate([rare, np.repeat(likely / (2 * size), 2 * size, axis=-1)], axis=-1)
        )
