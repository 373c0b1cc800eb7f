"""Membership of each set, from its definition and in plain NumPy: nothing here calls the package."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, rel_entr


def directions(size):
    rows = np.vstack([np.eye(size), np.random.default_rng(0).standard_normal((300, size))])
    return np.vstack([rows, -rows])


def second_moment(z, p, centre):
    return (z - centre).T @ (p[:, None] * (z - centre))


def whitened(matrix, cov):
    root = np.linalg.inv(np.linalg.cholesky(cov))
    return root @ matrix @ root.T


def mean_error(z, p, mean, std):
    return np.abs((p @ z - mean) / std).max()


def covariance_excess(z, p, centre, cov, equal=False):
    excess = np.linalg.eigvalsh(whitened(second_moment(z, p, centre), cov)) - 1
    return np.abs(excess).max() if equal else excess.max()


def moment_bounds(part, q):
    """What a `FourthMoment` of full rank allows the second and fourth moments along each row of q."""
    std = np.ravel(part.std)
    sizes, axes = np.linalg.eigh(np.eye(len(std)) if part.correlation is None else part.correlation)
    loadings = std[:, None] * (axes * np.sqrt(sizes)) @ axes.T
    excess = np.linalg.solve(loadings**4, np.ravel(part.fourth_moment) - 3 * part.cokurtosis * std**4)
    variances = np.sum((q @ loadings) ** 2, axis=1)
    return variances, 3 * part.cokurtosis * variances**2 + (q @ loadings) ** 4 @ excess


def gelbrich_distance(z, p, mean, cov):
    own, (sizes, axes) = second_moment(z, p, p @ z), np.linalg.eigh(cov)
    root = axes * np.sqrt(np.maximum(sizes, 0))
    shared = np.sqrt(np.maximum(np.linalg.eigvalsh(root.T @ own @ root), 0)).sum()
    return np.sqrt(max(np.sum((p @ z - mean) ** 2) + np.trace(own + cov) - 2 * shared, 0))


def transport_excess(z, p, samples, ball):
    """In order infinity, how far the moves pass the radius on average."""
    lengths = cdist(z, samples, "minkowski", p=ball.norm) / ball.radius
    if ball.order == np.inf:
        return earth_movers(np.maximum(lengths - 1, 0), p)
    return earth_movers(lengths**ball.order, p) ** (1 / ball.order) - 1


def earth_movers(costs, p):
    """The cheapest coupling's cost. Far atoms count by the mass times the distance that they share."""
    least = costs.min(axis=1)
    costs, (rows, columns) = costs - least[:, None], costs.shape
    unit = costs.max() or 1.0
    sums = sp.vstack(
        [sp.kron(sp.eye(rows), np.ones(columns)), sp.kron(np.ones(rows), sp.eye(columns)).tocsr()[1:]]
    )
    masses = np.append(p, np.full(columns - 1, 1 / columns))
    plan = linprog(costs.ravel() / unit, A_eq=sums, b_eq=masses * 1e3, options={"presolve": False})
    return p @ least + unit * plan.fun / 1e3


def weights_on(z, p, samples):
    """The mass on each sample, or NaN if an atom is not a sample."""
    same = (z[:, None] == samples).all(axis=2)
    return p @ same if (same.sum(axis=1) == 1).all() else np.full(len(samples), np.nan)


def unexplained(z, p, groups, std):
    """The least error in sharing the atoms among groups of rows, each with its own range, share and mean."""
    count, sums, targets, inside = sum(map(len, groups)), [], [], []
    for rows in groups:
        inside.append(np.maximum(rows.min(axis=0) - z, z - rows.max(axis=0)) <= 1e-6 * std)
        sums.append(np.column_stack([np.ones(len(z)), (z - rows.mean(axis=0)) / std]).T)
        targets.append(np.eye(1 + z.shape[1])[0] * len(rows) / count)
    matrix = sp.vstack(
        [sp.block_diag(list(map(sp.coo_array, sums))), sp.hstack([sp.eye(len(z))] * len(groups))]
    )
    errors = sp.hstack([sp.eye(matrix.shape[0]), -sp.eye(matrix.shape[0])])
    upper = np.append(np.all(inside, axis=2), np.full(errors.shape[1], np.inf))
    equations = {"A_eq": sp.hstack([matrix, errors]), "b_eq": np.concatenate([*targets, p])}
    return linprog(
        1.0 * np.isinf(upper), **equations, bounds=np.column_stack([np.zeros(len(upper)), upper])
    ).fun


def asymmetry(d, p, q):
    """The characteristic function of a law that is symmetric about 0 is real."""
    return np.abs(p @ np.sin(d @ q.T)).max()


def against_the_mode(d, p, std):
    """How much more mass a window holds than its neighbour on the side of the mode 0, beyond one atom's."""
    worst = 0.0
    for side in (d, -d):
        for width in std * np.array([0.1, 0.5, 2]):
            masses = np.histogram(side, width * (1e-9 + np.arange(60)), weights=p)[0]
            worst = max(worst, np.diff(masses).max() - 2 * p[np.abs(d) > 1e-9 * width].max(initial=0))
    return worst


def excess(part, z, p, data):
    """How far atoms z (n, N) with probabilities p break one set that was fitted to ``data``, relative to its size."""
    mean, std, count = data.mean(axis=0), data.std(axis=0), len(data)
    cov, q = second_moment(data, np.full(count, 1 / count), mean), directions(data.shape[1]) / std
    d, e, off = z - mean, data - mean, mean_error(z, p, mean, std)
    far = std + 1e-6 * np.abs(d).max(axis=1, keepdims=True)

    def matches(*functions):
        return max(off, *(np.abs(p @ f(z) / f(data).mean(axis=0) - 1).max() for f in functions))

    def norms(scale):
        return np.sqrt(np.sum((q * scale) @ np.atleast_2d(part.correlation) * (q * scale), axis=1))

    match type(part).__name__:
        case "Box":
            return np.max(np.maximum(part.lower - z, z - part.upper) / std)
        case "Budget":
            used = np.abs(z - part.center) / part.deviation
            return max(used.max(), used.sum(axis=1).max() / part.gamma) - 1
        case "Polyhedron":
            return np.max((z @ part.A.T - part.b) / (far @ np.abs(part.A.T)))
        case "Ellipsoid":
            return np.sum(d @ np.linalg.inv(part.matrix) * d, axis=1).max() - 1
        case "Support":
            return np.abs(d / std).sum(axis=1).max() / np.abs(e / std).sum(axis=1).max() - 1
        case "Mean":
            return off
        case "MeanCovariance":
            return max(off, covariance_excess(z, p, mean, cov, equal=True))
        case "CovarianceBound":
            return max(off, covariance_excess(z, p, mean, cov))
        case "DirectionalVariance":
            return max(off, np.max(p @ (d / std) ** 2) - 1)
        case "ExpectationBound":
            return np.max(p @ np.abs(d) / np.abs(e).mean(axis=0)) - 1
        case "DelageYe":
            shift = (p @ d) @ np.linalg.solve(cov, p @ d)
            return max(shift - part.gamma1, covariance_excess(z, p, mean, part.gamma2 * cov))
        case "Gelbrich":
            return gelbrich_distance(z, p, mean, cov) / part.radius - 1
        case "Semivariance":
            return matches(lambda x: np.maximum(x - mean, 0) ** 2, lambda x: np.minimum(x - mean, 0) ** 2)
        case "IntervalMoments":
            cut = part.breakpoints[0]
            return matches(lambda x: x**2 * (x < cut), lambda x: x**2 * (x >= cut))
        case "PowerMoment":
            return max(-z.min() / std[0], matches(lambda x: np.abs(x) ** part.order))
        case "ExponentialMoment":
            moments = [logsumexp(part.rate * x[:, 0], b=w) for x, w in ((d, p), (e, 1 / count))]
            return max(off, abs(moments[0] - moments[1]))
        case "GeneralizedMoments":
            return matches(*part.functions[1:])
        case "PartitionedStatistics":
            x, y = (np.maximum(np.hstack([v / std, -v / std]), 0) for v in (d, e))
            second = second_moment(x, p, 0) - y.T @ y / count
            return max(np.abs(p @ x - y.mean(axis=0)).max(), np.abs(second).max())
        case "FourthMoment":
            variances, fourth = moment_bounds(part, q)
            return max(
                off, np.max(p @ (d @ q.T) ** 2 / variances) - 1, np.max(p @ (d @ q.T) ** 4 / fourth) - 1
            )
        case "SubGaussian":
            lengths = np.geomspace(0.1, 30, 25)[:, None, None]
            logs = logsumexp(lengths * (q / norms(part.sigma)[:, None]) @ d.T, b=p, axis=2)
            return max(off, np.max(logs / (lengths[:, 0] ** 2 / 2)) - 1)
        case "EntropicDominance":
            wide = np.vstack([q * length for length in np.geomspace(0.1, 30, 12)])
            logs = logsumexp(wide @ d.T, b=p, axis=1)
            return max(off, np.max(logs / logsumexp(wide @ e.T, b=1 / count, axis=1)) - 1)
        case "MeanAbsoluteDeviation":
            return max(off, np.max(p @ np.abs(d @ q.T) / norms(part.deviation)) - 1)
        case "Huber":
            t = np.abs(d @ q.T) / norms(part.scale)
            losses = np.where(t <= part.delta, t**2 / 2, part.delta * (t - part.delta / 2))
            return max(off, np.max(p @ losses) - 0.5)
        case "StochasticDominance":
            levels = np.vstack([data, np.minimum(z, data.max(axis=0))])[:, None]
            shortfalls = p @ np.maximum(levels - z, 0) - np.maximum(levels - data, 0).mean(axis=1)
            return np.max(shortfalls / std)
        case "Wasserstein":
            return transport_excess(z, p, data, part)
        case "FiniteSupport":
            return abs(weights_on(z, p, data).sum() - 1)
        case "Marginals":
            return np.abs(np.einsum("a,abj->bj", p, z[:, None] == data) - 1 / count).max()
        case "Scenarios":
            return unexplained(z, p, [data[0::2], data[1::2]], std)
        case "Symmetric":
            return asymmetry(z - part.center, p, q)
        case "Unimodal":
            return against_the_mode(z[:, 0] - part.mode, p, std[0])
        case "KullbackLeibler":
            return rel_entr(weights_on(z, p, data), 1 / count).sum() - part.radius
        case "ChiSquare":
            return count * np.sum((weights_on(z, p, data) - 1 / count) ** 2) - part.radius
        case "Distribution":
            return np.abs(weights_on(z, p, data) - 1 / count).sum()
        case "TotalVariation":
            return np.abs(weights_on(z, p, data) - 1 / count).sum() / 2 - part.radius
    raise NotImplementedError(type(part).__name__)
