"""Small models whose answers CVXPY finds from closed forms, restated in ways that must not change them."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import dro

DISGUISES = (
    "units",
    "shift",
    "far_bounds",
    "big_m",
    "big_m_cost",
    "negligible",
    "dust",
    "booleans",
    "conflict",
)
SAMPLES = np.array([0.5, 1.5, 2.0, 3.5, 5.0])


def on_atoms(points, shares):
    return lambda s, t: sum(p * cp.pos(s * z - t) for z, p in zip(points, shares, strict=True))


# For each set: itself, for ``shift + unit * z``; the worst case of E (s z - t)+; and whether z stays in [0, 6].
SETS = {
    "scarf": (
        lambda a, b: dro.MeanCovariance(a + 2 * b, b**2),
        lambda s, t: (cp.norm(cp.hstack([s, 2 * s - t])) + 2 * s - t) / 2,
        False,
    ),
    "box": (lambda a, b: dro.Box(a, a + 6 * b), lambda s, t: cp.maximum(0, -t, 6 * s - t), True),
    "mean": (
        lambda a, b: dro.Mean(a + 2 * b) & dro.Box(a, a + 6 * b),
        on_atoms([0, 6], [2 / 3, 1 / 3]),
        True,
    ),
    "deviation": (
        lambda a, b: dro.MeanAbsoluteDeviation(a + 2 * b, b) & dro.Box(a, a + 6 * b),
        on_atoms([0, 2, 6], [1 / 4, 5 / 8, 1 / 8]),
        True,
    ),
    "largest variance": (
        lambda a, b: dro.CovarianceBound(a + 2 * b, 9 * b**2) & dro.Box(a, a + 6 * b),
        on_atoms([0, 6], [2 / 3, 1 / 3]),
        True,
    ),
    "samples": (lambda a, b: dro.KullbackLeibler(a + b * SAMPLES, 0), on_atoms(SAMPLES, [0.2] * 5), True),
    "wasserstein": (
        lambda a, b: dro.Wasserstein(a + b * SAMPLES, 0.2 * b),
        lambda s, t: on_atoms(SAMPLES, [0.2] * 5)(s, t) + 0.2 * cp.abs(s),
        False,
    ),
    "sub-gaussian": (
        lambda a, b: dro.SubGaussian(a + 3 * b, 3 * b) & dro.Box(a, a + 6 * b),
        on_atoms([0, 6], [0.5, 0.5]),
        True,
    ),
}


@dataclass
class Case:
    """``truth`` is the least cost of ``problem``, and ``excess()`` its decision's violation, in plain units."""

    name: str
    problem: dro.Problem
    truth: float
    unit: float
    excess: object


def disguised(seed, disguises):
    """A stock x0, a second source x1, an exposure x2 and a bystander x3, under one of `SETS`."""
    rng = np.random.default_rng(seed)
    name = list(SETS)[seed % len(SETS)]
    build, worst, bounded = SETS[name]
    cost, target = rng.uniform([0.5, 0.5, -2, -1], [1.5, 2, -0.2, 1]), rng.uniform(0, 3, 4)
    penalty, budget, service = rng.uniform([2, 3, 0.3], [6, 8, 1])
    curved, robust, limited, exposed, whole = rng.random(5) < [0.3, 0.3 * bounded, 0.4, 0.5, 0.2]
    boxed = rng.random(4) < [0.3, 0.6, 1, 1]

    def constraints(x, hinge):
        rows = [x[1] >= 0, x[2] >= 0, x[3] >= -1, x[0] + 2 * x[1] + x[2] + x[3] <= budget]
        rows += [x[j] <= limit for j, limit in enumerate([9, 2, 3, 2]) if boxed[j]]
        return rows + ([hinge(1, x[0] + x[1] + 2) <= service] if limited else [])

    def objective(x, hinge):
        total = sum(c * v for c, v in zip(cost, x, strict=True)) + penalty * hinge(1, x[0] + x[1])
        total += hinge(x[2], 2) if exposed else 0
        return total + (0.3 * sum(cp.square(x[j] - target[j]) for j in (1, 3)) if curved else 0)

    plain = [cp.Variable(integer=bool(whole and j == 1)) for j in range(4)]
    rows = constraints(plain, worst) + (
        [(SAMPLES[-1] if name == "samples" else 6) <= plain[0] + plain[1] + 3] if robust else []
    )
    reference = cp.Problem(cp.Minimize(objective(plain, worst)), rows)
    truth = reference.solve("SCIP" if whole else "CLARABEL")

    def magnitude(low=-9, high=9):
        return 10 ** rng.uniform(low, high) if "units" in disguises else 1.0

    def offset():
        return rng.choice([-1, 1]) * 10 ** rng.uniform(2, 6) if "shift" in disguises else 0.0

    def huge():
        return 10 ** rng.uniform(5, 12)

    spread, money, centre = magnitude(), magnitude(), offset()
    z = dro.RandomVariable(build(centre * spread, spread)) / spread - centre
    raw = [cp.Variable(integer=bool(whole and j == 1)) for j in range(4)]
    x = [v if whole and j == 1 else v / magnitude() - offset() * (j != 2) for j, v in enumerate(raw)]

    def hinge(s, t):
        loss, unit = cp.pos(s * z - t), magnitude()
        if "big_m" in disguises and bounded:
            loss += huge() * cp.pos(z - 7 - (x[1] if rng.random() < 0.5 else 0))
        if "negligible" in disguises:
            loss = cp.pos(s * z - t + x[rng.integers(2, 4)] / huge() / 1e4)
        return dro.sup_expectation(unit * loss) / unit

    total, stated = objective(x, hinge), constraints(x, hinge)
    stated += [z <= x[0] + x[1] + 3] if robust else []
    if "far_bounds" in disguises:
        stated += [sign * v <= huge() for v in x for sign in (1, -1) if rng.random() < 0.5]
    if "big_m_cost" in disguises:
        total += huge() * cp.pos(x[rng.integers(4)] - 50) if rng.random() < 0.5 else cp.pos(x[0] - huge())
    if "negligible" in disguises:
        stated += [x[3] + x[0] / huge() / 1e4 <= 5]
    if "dust" in disguises:
        stated += [
            cp.abs(x[1] - 10 ** rng.uniform(-25, -12)) + cp.abs(x[2] - 10 ** rng.uniform(-25, -12)) <= 20
        ]
    pick = cp.Variable(3, boolean=True)
    if "booleans" in disguises:
        total += (
            dro.sup_expectation(cp.pos(z - 7 - pick @ np.arange(1, 4) / huge() / 1e3)) - worst(1, 7).value
        )
        stated += [cp.sum(pick) == 1]
    if "conflict" in disguises:
        small = cp.Variable(2)
        total += dro.sup_expectation(cp.pos(z - cp.sum(small) / huge()))
        stated += (
            [small >= 1, small[0] <= 0.9]
            if seed % 3
            else [small[0] - small[1] >= 1, small[0] - small[1] <= 0.9]
        )
        truth = np.inf
    units = [magnitude() for _ in stated]
    stated = [
        u * row.expr == 0 if isinstance(row, cp.constraints.Equality) else u * row.expr <= 0
        for u, row in zip(units, stated, strict=True)
    ]

    def excess():
        for v, expression in zip(plain, x, strict=True):
            v.value = v.project(expression.value)
        return max(
            *(float(row.violation()) for row in rows),
            abs(pick.value.sum() - 1) if "booleans" in disguises else 0,
        )

    return Case(name, dro.Problem(cp.Minimize(money * total), stated), money * truth, money, excess)
