"""Every set, fitted to a table whose own distribution is then a member, and a few models to put it in."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dro


def _spread(data):
    return float(np.linalg.norm(data.std(axis=0)))


def _deviations(data):
    mean = data.mean(axis=0)
    bound = dro.ExpectationBound.from_samples(data, lambda z: cp.abs(z - mean))
    return dro.Mean.from_samples(data) & bound


def _boxed_mean(data):
    return dro.Mean.from_samples(data) & dro.Box.from_samples(data)


def _diamond(data):
    mean, std = data.mean(axis=0), data.std(axis=0)
    radius = np.abs((data - mean) / std).sum(axis=1).max()
    return dro.Support(lambda z: [cp.norm1((z - mean) / std) <= radius], shape=len(mean))


def _delage_ye(data):
    return dro.DelageYe(data.mean(axis=0), np.cov(data.T, ddof=0), 0.2, 1.5)


def _wasserstein(data):
    choices = [1, 2, np.inf]
    return dro.Wasserstein(
        data, 0.3 * _spread(data), choices[len(data) % 3], order=choices[len(data) // 2 % 3]
    )


def _generalized(data):
    mean, std = data.mean(), data.std()
    return dro.GeneralizedMoments.from_samples(data, [lambda z: z, lambda z: np.abs((z - mean) / std) ** 3])


def _symmetric(data):
    return dro.Symmetric.from_samples(data) & dro.CovarianceBound.from_samples(data)


def _unimodal(data):
    mode = np.maximum(data.min(axis=0), data.mean(axis=0) - 1.5 * data.std())
    return dro.Unimodal(mode) & dro.MeanCovariance.from_samples(data)


FINITE = {
    "Box": dro.Box.from_samples,
    "Budget": dro.Budget.from_samples,
    "Polyhedron": dro.Polyhedron.from_samples,
    "Ellipsoid": dro.Ellipsoid.from_samples,
    "Support": _diamond,
    "Mean": _boxed_mean,
    "MeanCovariance": dro.MeanCovariance.from_samples,
    "CovarianceBound": dro.CovarianceBound.from_samples,
    "DirectionalVariance": dro.DirectionalVariance.from_samples,
    "ExpectationBound": _deviations,
    "DelageYe": _delage_ye,
    "Distribution": dro.Distribution.from_samples,
    "FiniteSupport": dro.FiniteSupport.from_samples,
    "Gelbrich": lambda data: dro.Gelbrich.from_samples(data, 0.3 * _spread(data)),
    "Wasserstein": _wasserstein,
    "Marginals": dro.Marginals.from_samples,
    "Scenarios": lambda data: dro.Scenarios.from_samples(data, np.arange(len(data)) % 2, _boxed_mean),
    "Symmetric": _symmetric,
    "KullbackLeibler": lambda data: dro.KullbackLeibler(data, 0.1),
    "ChiSquare": lambda data: dro.ChiSquare(data, 0.3),
    "TotalVariation": lambda data: dro.TotalVariation(data, 0.15),
}
SCALAR = {
    "Semivariance": dro.Semivariance.from_samples,
    "IntervalMoments": lambda data: dro.IntervalMoments.from_samples(data, [data.mean() + 0.2 * data.std()]),
    "PowerMoment": lambda data: dro.PowerMoment.from_samples(data, 2.5),
    "ExponentialMoment": lambda data: dro.ExponentialMoment.from_samples(data, 0.5 / data.std()) & dro.Box(0),
    "GeneralizedMoments": _generalized,
    "Unimodal": _unimodal,
}
# Sets whose gap may stay open.
BOUNDED = {
    "PartitionedStatistics": dro.PartitionedStatistics.from_samples,
    "FourthMoment": dro.FourthMoment.from_samples,
    "EntropicDominance": dro.EntropicDominance.from_samples,
    "SubGaussian": dro.SubGaussian.from_samples,
    "MeanAbsoluteDeviation": dro.MeanAbsoluteDeviation.from_samples,
    "Huber": dro.Huber.from_samples,
    "StochasticDominance": lambda data: dro.StochasticDominance(data) & dro.Mean.from_samples(data),
}
SETS = FINITE | SCALAR | BOUNDED
MODELS = ("newsvendor", "pieces", "portfolio", "service", "profit", "fixed")


def draw_table(seed, size):
    """Positive, skewed and correlated."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((rng.integers(8, 14), size)) @ (
        np.eye(size) + rng.uniform(-0.4, 0.4, (size, size))
    )
    return rng.uniform(1, 3, size) * np.exp(rng.uniform(0.1, 0.7) * noise)


def draw_member(name, seed, size):
    """A table to fit the named set to. That of a unimodal set is a grid for a density that falls from its mode."""
    table = draw_table(seed, size)
    if name == "Symmetric":
        return np.vstack([table, 2 * table.max(axis=0) - table])
    if name == "Unimodal":
        return table.min() + table.std() * (1 - np.sqrt(np.linspace(1, 0, 801)[1::2, None]))
    return table


def cvar(losses, probabilities, tail):
    order = np.argsort(-losses)
    return np.diff(np.minimum(np.cumsum(probabilities[order]), tail), prepend=0) @ losses[order] / tail


@dataclass
class Instance:
    """A minimisation with one term. ``risk(atoms, probabilities)`` is that term in NumPy, at the decision."""

    problem: dro.Problem
    term: cp.Expression
    risk: object
    rest: object  # the objective less the term; None if the term is in a constraint instead
    limit: float = np.inf

    def worst_case(self):
        case = self.problem.result.worst_cases[self.term]
        return case and (np.reshape(case.atoms, (len(case.probabilities), -1)), case.probabilities)


def build(model, ambiguity, data, seed, unit=1.0, order=None):
    """A model of data that was multiplied by ``unit``, with its columns taken in ``order``."""
    rng, size = np.random.default_rng(seed), data.shape[1]
    order = np.arange(size) if order is None else order
    z, mean = dro.RandomVariable(ambiguity), data.mean(axis=0)
    price, slopes = rng.uniform(1.5, 8, size)[order], rng.standard_normal((3, size))[:, order]
    x, levels, tail = cp.Variable(size, nonneg=True), unit * rng.standard_normal(3), rng.uniform(0.05, 0.5)

    def shortage(atoms, p):
        return p @ np.maximum(atoms - x.value, 0) @ price

    def minimise(rest, term, risk, constraints=()):
        return Instance(dro.Problem(cp.Minimize(rest + term), constraints), term, risk, rest)

    match model:
        case "newsvendor":
            return minimise(cp.sum(x), dro.sup_expectation(price @ cp.pos(z - x)), shortage)
        case "profit":
            term = dro.sup_expectation(-price @ cp.minimum(z, x))
            capacity = [cp.sum(x) <= 0.9 * mean.sum()]
            return minimise(cp.sum(x), term, lambda a, p: -p @ np.minimum(a, x.value) @ price, capacity)
        case "pieces":
            term = dro.sup_expectation(cp.max(slopes @ cp.multiply(x, z - mean) + levels))

            def risk(atoms, p):
                return p @ np.max((x.value * (atoms - mean)) @ slopes.T + levels, axis=1)

            return minimise(-0.1 * unit * price @ x, term, risk, [x <= 2])
        case "portfolio":
            term = dro.sup_cvar(-z @ x, tail)
            return minimise(cp.Constant(0), term, lambda a, p: cvar(-a @ x.value, p, tail), [cp.sum(x) == 1])
        case "fixed":
            term = dro.sup_expectation(cp.sum(cp.abs(slopes[:2] @ (z - mean) + levels[:2])))

            def distance(atoms, p):
                return p @ np.abs((atoms - mean) @ slopes[:2].T + levels[:2]).sum(axis=1)

            return minimise(cp.Constant(0), term, distance)
    term, limit = dro.sup_expectation(price @ cp.pos(z - x)), 0.8 * price @ data.std(axis=0)
    return Instance(dro.Problem(cp.Minimize(cp.sum(x)), [term <= limit]), term, shortage, None, limit)
