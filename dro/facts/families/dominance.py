"""Second-order stochastic dominance of each coordinate over a benchmark."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import IntegrationWarning, quad, tanhsinh

from dro._typing import Array
from dro.facts.base import ConicFact, Fact, Hint
from dro.facts.coordinates import Frame, StandardAtoms
from dro.facts.expectations.ridges import Profile, Ridges
from dro.facts.families.base import NEGLIGIBLE, Family, SeparationContext
from dro.solving.cones import NONNEG

# Quantiles are not taken nearer than this to either end.
EDGE = 1e-12
START_LEVELS = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])


def _positive_part(values: Array) -> Array:
    return np.maximum(values, 0)


HINGE = Profile(_positive_part, [(NONNEG, [[0, 0, 1], [0, -1, 1]])])
LINE = Profile(np.positive, [(NONNEG, [[0, -1, 1]])])


class Benchmark(ABC):
    """The law of a scalar B, read through ``X = (B - mean) / spread``. ``lower`` is the least value of B."""

    mean: float
    spread: float
    lower: float

    @abstractmethod
    def quantile(self, levels: Array) -> Array:
        """The least x with ``P(X <= x) >= level``."""

    @abstractmethod
    def shortfall(self, thresholds: Array) -> Array:
        """``E (threshold - X)+``."""


class Tabled(Benchmark):
    """A law on finitely many values."""

    def __init__(self, values: Array, probabilities: Array) -> None:
        order = np.argsort(values, kind="stable")
        values, probabilities = values[order], probabilities[order] / probabilities.sum()
        self.lower, self.mean = float(values[0]), float(values[0] + probabilities @ (values - values[0]))
        self.spread = float(probabilities @ np.abs(values - self.mean)) or abs(self.mean) or 1.0
        self.places, self.levels = (values - self.mean) / self.spread, np.cumsum(probabilities)
        self.shortfalls = np.append(0, np.cumsum(np.diff(self.places) * self.levels[:-1]))

    def quantile(self, levels: Array) -> Array:
        return self.places[np.minimum(np.searchsorted(self.levels, levels), len(self.places) - 1)]

    def shortfall(self, thresholds: Array) -> Array:
        return np.interp(thresholds, self.places, self.shortfalls) + np.maximum(
            thresholds - self.places[-1], 0
        )


class Continuous(Benchmark):
    """A law given by its distribution function and the inverse of that."""

    def __init__(self, cdf: Callable[[Array], Array], inverse: Callable[[Array], Array], mean: float) -> None:
        self.cdf, self.inverse, self.mean = cdf, inverse, mean
        self.lower, first, third = map(float, inverse(np.array([0, 0.25, 0.75])))
        self.spread = (third - first) / 2

    def quantile(self, levels: Array) -> Array:
        return (self.inverse(np.clip(levels, EDGE, 1 - EDGE)) - self.mean) / self.spread

    def shortfall(self, thresholds: Array) -> Array:
        """The integral of ``threshold - quantile`` over the levels below the threshold's.

        Above the median it is found from the surplus instead, so that the integrand has one singular end.
        """
        levels = self.cdf(self.mean + self.spread * thresholds)
        high = levels > 0.5

        def distance(level: Array, threshold: Array) -> Array:
            return np.abs(threshold - (self.inverse(level) - self.mean) / self.spread)

        starts, ends = np.where(high, levels, 0), np.where(high, 1, levels)
        with np.errstate(all="ignore"):
            answer = tanhsinh(
                distance, starts, ends, args=(thresholds,), atol=1e-11, rtol=1e-11, minlevel=4, maxlevel=5
            )
        areas = np.where(ends - starts > 1e-15, answer.integral, 0)
        for index in np.flatnonzero(~answer.success & (ends - starts > 1e-15)):  # a kink, or a heavy tail
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", IntegrationWarning)
                limits = starts[index], ends[index]
                areas[index] = quad(distance, *limits, args=(thresholds[index],), epsabs=1e-11, limit=200)[0]
        return areas + high * thresholds


@dataclass(frozen=True, eq=False)
class Dominance(Family):
    """``E (t - z_n)+ <= E (t - B_n)+`` for every threshold t and coordinate n.

    An index is ``(n, x)``, for the threshold ``mean + spread * x`` of that coordinate's benchmark.
    """

    benchmarks: Sequence[Benchmark]

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """The means, and the matrix that standardises the deviations from them."""
        return np.array([b.mean for b in self.benchmarks]), np.diag([1 / b.spread for b in self.benchmarks])

    def hint(self) -> Hint:
        return Hint(centre=self._scales[0], spread=1 / np.diag(self._scales[1]))

    def limit(self) -> Fact:
        """What is left as the threshold grows: ``E z >= E B``."""
        means, scaling = self._scales
        return Ridges(LINE, -scaling, means, bounds=0.0)

    def start(self, directions: Array | None = None) -> Array:
        return np.vstack([_indices(n, b.quantile(START_LEVELS)) for n, b in enumerate(self.benchmarks)])

    def constraints(self, indices: Array) -> Sequence[tuple[ConicFact, Array]]:
        (means, scaling), coordinates = self._scales, indices[:, 0].astype(int)
        bounds = np.zeros(len(indices))
        for n in np.unique(coordinates):
            bounds[coordinates == n] = self.benchmarks[n].shortfall(indices[coordinates == n, 1])
        return [(Ridges(HINGE, -scaling[coordinates], means, indices[:, 1], bounds), np.arange(len(indices)))]

    def _tests(self, frame: Frame, atoms: StandardAtoms) -> tuple[Array, Array]:
        """The indices at which the violation can peak, and the violation at each.

        Between two atoms the left side is linear, with the slope c of the probability below them. The right
        side is convex, so their difference is largest at the benchmark's quantile of c.
        """
        points = atoms.homogeneous @ frame.affine_rows(self._scales[1], self._scales[0]).T
        indices, excess = [], []
        for n, benchmark in enumerate(self.benchmarks):
            order = np.argsort(points[:, n], kind="stable")
            levels = np.cumsum(atoms.probabilities[order])[:-1]
            partial_means = np.cumsum((atoms.probabilities * points[:, n])[order])[:-1]
            thresholds = benchmark.quantile(levels)
            indices.append(_indices(n, thresholds))
            excess.append(levels * thresholds - partial_means - benchmark.shortfall(thresholds))
        return np.vstack(indices), np.concatenate(excess)

    def separate(self, frame: Frame, atoms: StandardAtoms, search: SeparationContext) -> Array:
        indices, excess = self._tests(frame, atoms)
        order = np.argsort(-excess, kind="stable")
        return indices[order][excess[order] > NEGLIGIBLE / 10]

    def violation(self, frame: Frame, atoms: StandardAtoms) -> float:
        worst = np.max(self._tests(frame, atoms)[1], initial=self.limit().violation(frame, atoms))
        return float(np.inf if np.isnan(worst) else worst)


def _indices(coordinate: int, thresholds: Array) -> Array:
    return np.column_stack([np.full(len(thresholds), coordinate), thresholds])
