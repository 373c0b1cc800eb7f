"""Random models in which each coefficient, bound and cost has its own magnitude, over twelve orders.

They have idle big-M pieces, directions with no variance, and constraints with no slack. Their sets are those whose
worst distributions are known, so their optima come from `many_digits`, with no use of dro or of a solver. Each seed's
model is solved by `auto`, by a forced method (each in turn), and with its hinges written as `Adaptive` decisions.

    python -m tests.compiling.magnitudes 2000             the first 2,000 seeds
    python -m tests.compiling.magnitudes 2000 2500        these seeds
    python -m tests.compiling.magnitudes 100 adaptive gip     only in these ways
"""

import decimal
import sys
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import product

import cvxpy as cp
import numpy as np

import dro
from dro.methods.registry import NAMES
from tests.compiling.many_digits import DIGITS, exact, minimum

ORDERS, SIZE = 12, 3
RIGHT, SAFE, ERROR, WRONG = "right and optimal", "safe but conservative", "clear error", "wrong"
REFUSED = "refused by the method"
METHODS, WAYS = NAMES[1:], ("auto", "adaptive", "forced")
LOOSE = "better than the exact optimum, within the rows' tolerance"
# A bound may miss by twice the default gap, relative to the value or else to a thousandth of the cost's parts. A row
# may miss by as much, relative to its own parts.
TOLERANCE, FLOOR = 2e-6, 1e-3
# An ordinary model takes a fraction of a second. This only ends a search that would not end.
SECONDS = 10
ONE = exact([1])


def sizes(rng, shape=()):
    return 10 ** rng.uniform(-ORDERS / 2, ORDERS / 2, shape)


def numbers(rng, shape=(), density=1.0):
    return sizes(rng, shape) * rng.choice([-1, 1], shape) * (rng.random(shape) < density)


@dataclass
class Known:
    """A set, and ``laws(term, x)``: pairs of outcomes and probabilities, among which is the worst."""

    set: object
    laws: object
    top: float = np.inf  # of the first coordinate
    is_support: bool = False
    hinges: int = 2


def box(rng):
    """The second side may have no width."""
    ends = np.sort(numbers(rng, (2, 2)), axis=0)
    ends[1, 1] = ends[rng.integers(2), 1]
    corners = [(exact([corner]), ONE) for corner in product(*ends.T)]
    return Known(dro.Box(*ends), lambda term, x: corners, ends[1, 0], is_support=True)


def ellipsoid(rng):
    centre, shape = numbers(rng, 2), np.diag(sizes(rng, 2) ** 2)

    def laws(term, x):
        return [((exact(centre) + _steepest(shape, piece[1:] @ x))[None], ONE) for piece in term.pieces()]

    return Known(dro.Ellipsoid(centre, shape), laws, centre[0] + shape[0, 0] ** 0.5, is_support=True)


def moments(rng):
    """Scarf's and Cantelli's laws. The covariance may be exactly singular."""
    mean, root = numbers(rng, 2), sizes(rng) * np.array([1, 2.0 ** rng.integers(-20, 20)])
    cov = np.outer(root, root) if rng.random() < 0.5 else np.diag(root**2)

    def laws(term, x):
        hinge = term.hinges[0] if len(term.hinges) else term.affine
        step, level = _steepest(cov, hinge[1:] @ x), np.append(1, exact(mean)) @ hinge @ x
        spread = step @ hinge[1:] @ x
        if not spread:
            return [(exact([mean]), ONE)]
        odds = (_root(level**2 + spread**2) - level) / spread if term.tail == 1 else _root(1 / term.tail - 1)
        return [(exact(mean) + np.outer([odds, -1 / odds], step), np.array([1, odds**2]) / (1 + odds**2))]

    return Known(dro.MeanCovariance(mean, cov), laws, hinges=1)


def interval(rng):
    """The laws of Edmundson and Madansky, and of Ben-Tal and Hochman."""
    ends = np.sort(numbers(rng, 3))
    low, mean, high = points = exact(ends)
    most = 2 * (high - mean) * (mean - low) / (high - low)
    deviation = float(most) * rng.uniform(0.1, 0.9)
    known, used = (
        (dro.Mean(ends[1:2]), most)
        if rng.random() < 0.5
        else (dro.MeanAbsoluteDeviation(ends[1:2], deviation), Decimal(deviation))
    )
    outer = used / 2 / np.array([mean - low, high - mean])
    law = points[:, None], np.array([outer[0], 1 - outer.sum(), outer[1]])
    return Known(known & dro.Box(ends[:1], ends[2:]), lambda term, x: [law], ends[2])


def reweighted(rng):
    """Mass moves from the cheapest samples to the dearest. They may lie on a line."""
    samples, radius = numbers(rng, 2) + sizes(rng, 2) * rng.normal(size=(4, 2)), rng.choice([0, 0.1, 0.3])
    if rng.random() < 0.5:
        samples[:, 1] = samples[:, 0] * 2.0 ** rng.integers(-20, 20)

    def laws(term, x):
        points = exact(samples)[np.argsort([term.tangent(z, x) @ x for z in exact(samples)])]
        shares = np.diff(np.maximum(exact(np.arange(5) / 4) - Decimal(float(radius)), 0))
        return [(points, shares + exact([0, 0, 0, radius]))]

    known = dro.TotalVariation(samples, radius) if radius else dro.KullbackLeibler(samples, 0)
    return Known(known, laws, samples[:, 0].max())


def transported(rng):
    """A tiny mass goes far, in the direction of the steepest piece."""
    samples, radius = numbers(rng, 2) + sizes(rng, 2) * rng.normal(size=(4, 2)), sizes(rng)
    tiny = Decimal(10) ** -60
    shares = np.append(exact([0.25] * 4) - [tiny, 0, 0, 0], tiny)

    def laws(term, x):
        step = _steepest(np.eye(2), max((piece[1:] @ x for piece in term.pieces()), key=lambda s: s @ s))
        return [(np.vstack([exact(samples), exact(samples[0]) + Decimal(radius) / tiny * step]), shares)]

    return Known(dro.Wasserstein(samples, radius), laws)


def _root(value):
    return Decimal(value).sqrt()


def _steepest(shape, slope):
    """The point of an ellipsoid about 0 at which a linear function is largest."""
    direction = exact(shape) @ slope
    return direction / (_root(max(direction @ slope, 0)) or 1)


class Term:
    """The worst CVaR of ``[1, z] @ affine @ [1, x]`` plus hinges of the same form, each with a weight."""

    capacity = None

    def __init__(self, rng):
        self.known = rng.choice([box, ellipsoid, moments, interval, reweighted, transported])(rng)
        self.z = dro.RandomVariable(self.known.set)
        self.tail = Decimal(0.2 if rng.random() < 0.3 and not self.known.is_support else 1)
        count = 0 if self.known.hinges == 1 and self.tail < 1 else rng.integers(1, self.known.hinges + 1)
        density = np.full((1 + self.z.size, 1 + SIZE), 0.15)
        density[0], density[:, 0], density[1, 0] = 0.5, 0.6, 1
        tables = [numbers(rng, density.shape, density / (1 + (i == 0 < count))) for i in range(1 + count)]
        weights = list(sizes(rng, count))
        if self.known.top < np.inf and rng.random() < 0.4:  # a big-M hinge beyond the support
            tables.append(np.zeros(density.shape))
            tables[-1][:2, 0] = -self.known.top - abs(self.known.top) * rng.uniform(0.1, 2), 1
            weights.append(10 ** rng.uniform(6, 12))
        self.affine, self.hinges, self.weights = (
            exact(tables[0]),
            exact(tables)[1:],
            list(map(Decimal, weights)),
        )

    def pieces(self):
        choices = product(
            *([0 * hinge, w * hinge] for w, hinge in zip(self.weights, self.hinges, strict=True))
        )
        return [sum(choice, self.affine) for choice in choices]

    def tangent(self, z, x, part=lambda table: table):
        z = np.append(1, z)
        acting = [w * h for w, h in zip(self.weights, self.hinges, strict=True) if z @ h @ x > 0]
        return sum(part(z) @ part(table) for table in (self.affine, *acting))

    def worst(self, x, part=lambda table: table):
        """The tangent of the worst case; with ``part=abs``, the magnitudes that it is made of."""
        found = []
        for points, shares in self.known.laws(self, x):
            tangents = np.array([self.tangent(z, x) for z in points])
            order = np.argsort(-(tangents @ x))
            tail = np.diff(np.minimum(np.append(0, np.cumsum(shares[order])), self.tail)) / self.tail
            found.append((tail @ tangents[order], points[order], tail))
        _, points, tail = max(found, key=lambda each: each[0] @ x)
        return tail @ np.array([self.tangent(z, x, part) for z in points])

    def add_tier(self, rng):
        """The first hinge gets a capacity, beyond which it costs more."""
        if self.known.hinges > 1 and len(self.hinges) and rng.random() < 0.5:
            self.capacity, beyond = sizes(rng), self.hinges[:1].copy()
            beyond[0, 0, 0] -= Decimal(self.capacity)
            self.hinges = np.concatenate([self.hinges, beyond])
            self.weights.append(self.weights[0] * Decimal(10 ** rng.uniform(-1, ORDERS / 2)))

    def written(self, x, as_row=False, recourse=None):
        """With ``recourse``, a generator and a list for constraints, each hinge is a decision that waits."""

        def form(table):
            table = table.astype(float)
            total = table[0, 0] + table[0, 1:] @ x + table[1:, 0] @ self.z
            return total + self.z @ table[1:, 1:] @ x if table[1:, 1:].any() else total

        def waiting():
            return sizes(recourse[0]) * dro.Adaptive(on=self.z, nonneg=True)

        if recourse is None:
            parts = [cp.pos(form(hinge)) for hinge in self.hinges]
        else:
            parts = [waiting() for _ in self.hinges]
            count = len(parts) - (self.capacity is not None)
            recourse[1].extend(parts[k] >= form(self.hinges[k]) for k in range(count))
            if self.capacity is not None and recourse[0].random() < 0.5:
                parts[-1] = cp.pos(parts[0] - self.capacity)
            elif self.capacity is not None:
                recourse[1].append(parts[0] - parts[-1] <= self.capacity)
        loss = sum((float(w) * part for w, part in zip(self.weights, parts, strict=True)), form(self.affine))
        if as_row and self.known.is_support:
            return loss
        return dro.sup_expectation(loss) if self.tail == 1 else dro.sup_cvar(loss, tail=float(self.tail))


@dataclass
class Function:
    """``linear @ [1, x]``, plus a term if there is one."""

    linear: np.ndarray
    term: Term | None = None

    def __call__(self, x, part=lambda table: table):
        return part(exact(self.linear)) + (self.term.worst(x, part) if self.term else 0)

    def magnitude(self, x):
        return float(self(x, abs) @ abs(x))

    def written(self, x, as_row=False, recourse=None):
        return self.linear[1:] @ x + (self.term.written(x, as_row, recourse) if self.term else 0)


class Model:
    """Three decisions, of which the first may be an integer. Every row holds at one point, some with no slack."""

    def __init__(self, seed, is_adaptive=False):
        rng = np.random.default_rng(seed)
        lower, inside, upper = np.sort(numbers(rng, (3, SIZE)), axis=0)
        lower[(inside > 0) & (rng.random(SIZE) < 0.4)] = 0
        if is_integer := rng.random() < 0.1:
            lower[0], inside[0], upper[0] = np.floor(lower[0]), np.round(inside[0]), np.ceil(upper[0])
        is_fixed = rng.random(SIZE) < 0.05
        lower[is_fixed] = upper[is_fixed] = inside[is_fixed]
        self.is_integer, self.x = is_integer, cp.Variable(SIZE, integer=[(0,)] if is_integer else False)
        self.cost = Function(np.append(0, numbers(rng, SIZE, 0.8)), Term(rng))

        point, self.rows, stated = exact([1, *inside]), [], []
        recourse = (np.random.default_rng([seed, 1]), stated) if is_adaptive else None
        if is_adaptive:
            self.cost.term.add_tier(recourse[0])
        for sign, limits in ((-1, lower), (1, upper)):
            for j in np.flatnonzero(rng.random(SIZE) < 0.9):
                self.rows.append(Function(sign * np.append(-limits[j], np.eye(SIZE)[j])))
                stated.append(self.x[j] <= limits[j] if sign > 0 else self.x[j] >= limits[j])
        for has_term in [False] * rng.integers(3) + [True] * rng.integers(2):
            row = Function(np.append(0, numbers(rng, SIZE, 0.7)), Term(rng) if has_term else None)
            if not (has_term or row.linear.any()):
                continue
            level, is_tight = float(row(point) @ point), rng.random() < 0.3
            limit = np.nextafter(level + (0 if is_tight else sizes(rng)), np.inf)
            row.linear[0] = -limit
            self.rows.append(row)
            if is_tight and not has_term and rng.random() < 0.5:
                self.rows.append(Function(np.append(np.nextafter(level, -np.inf), -row.linear[1:])))
                stated.append(row.written(self.x) == level)
            else:
                stated.append(row.written(self.x, True, recourse) <= limit)
        self.problem = dro.Problem(cp.Minimize(self.cost.written(self.x, recourse=recourse)), stated)

    @cached_property
    def optimum(self):
        """The least cost is convex in the one integer, so that is next to its relaxed value."""
        value, point = minimum(self.cost, self.rows, SIZE)
        if not self.is_integer or point is None:
            return value, point
        below = np.floor(float(point[1]))
        sides = Function(np.array([-below, 1, 0, 0])), Function(np.array([below + 1, -1, 0, 0]))
        return min((minimum(self.cost, [side, *self.rows], SIZE) for side in sides), key=lambda pair: pair[0])


model_of = lru_cache(maxsize=1)(Model)


def judge(seed, way="auto"):
    """The kind of answer that dro gives to a seed's model by a method, or as "adaptive", and a line about it."""
    with decimal.localcontext(DIGITS):
        try:
            model = model_of(seed, way == "adaptive")
            problem = dro.Problem(model.problem.objective, model.problem.constraints)
            problem.solve(method="auto" if way == "adaptive" else way, time_limit=SECONDS)
        except dro.DROError as error:
            is_refusal = isinstance(error, dro.UnsupportedModelError) and way not in ("auto", "adaptive")
            return REFUSED if is_refusal else ERROR, f"{type(error).__name__}: {error}"
        except Exception as error:
            return WRONG, f"it crashed with {error!r}"
        result, (truth, point) = problem.result, model.optimum
        line = f"{result.status} [{result.lower:.9g}, {result.upper:.9g}], truth {truth:.9g}"
        slack = 0 if point is None else TOLERANCE * max(abs(truth), FLOOR * model.cost.magnitude(point))
        if result.lower > truth + slack:
            return WRONG, f"{line}: the lower bound"
        if result.upper == -np.inf:
            return RIGHT if truth == -np.inf else WRONG, line
        if result.upper < np.inf:
            x = exact([1, *model.x.value])
            if any(row(x) @ x > TOLERANCE * row.magnitude(x) for row in model.rows):
                return WRONG, f"{line}: a row fails"
            room = TOLERANCE * max(abs(result.upper), FLOOR * model.cost.magnitude(x))
            if (cost := float(model.cost(x) @ x)) > result.upper + room:
                return WRONG, f"{line}: the decision costs {cost:.9g}"
            if result.status == "optimal" and result.upper > truth + 2 * max(slack, room):
                return WRONG, f"{line}: the gap"
            line += f": {LOOSE}" * bool(result.upper < truth - 100 * max(slack, room))
        return RIGHT if result.status == "optimal" else SAFE, line


def tally(seeds, ways):
    """Print each answer that is not right and optimal, and then the counts. Returns how many are wrong."""
    counts = defaultdict(Counter)
    for seed, asked in product(seeds, ways):
        # The seed says which method is forced. If that refuses the model, the next one is.
        for way in np.roll(METHODS, -seed).tolist() if asked == "forced" else [asked]:
            kind, line = judge(seed, way)
            if kind != REFUSED:
                break
        counts[way].update([kind] + [LOOSE] * line.endswith(LOOSE))
        if kind not in (RIGHT, REFUSED) or line.endswith(LOOSE):
            print(f"{seed} {way}: {kind}: {line:.200}", flush=True)
    for way, own in sorted(counts.items()):
        print(f"{way}: " + ", ".join(f"{own[kind]} {kind}" for kind in (RIGHT, SAFE, ERROR, REFUSED, WRONG)))
        print(f"    {own[LOOSE]} of the values are {LOOSE}")
    return sum(own[WRONG] for own in counts.values())


if __name__ == "__main__":
    ends = [int(word) for word in sys.argv[1:] if word.isdigit()]
    wrong = tally(range(*ends), [word for word in sys.argv[1:] if not word.isdigit()] or WAYS)
    print(f"{time.process_time():.0f} s of CPU")
    sys.exit(wrong > 0)
