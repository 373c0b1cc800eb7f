"""PICOS on the moment set with no support, and RSOME on marginal moments, a budget, scenarios and points.

Sizes are pieces x decisions x dimension. The peers get whitened data and a scaled objective, as the textbook SDP does.
PICOS runs on CVXOPT and RSOME on ECOS, the open solvers that they support for these cones. The others are linear
programs, which RSOME gives to its default solver.
"""

from __future__ import annotations

import time
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd

import dro
from benchmarks.case import Case, Config, Measurement, Target, measure
from benchmarks.everyday.rows import CAPACITY, ERROR, BudgetRows
from benchmarks.instances import LIMIT, RandomInstance
from benchmarks.suites import scenarios
from benchmarks.summaries import by_method

Size = tuple[int, int, int]
SCENARIOS = 100


def ours(size: Size, seed: int, marginal: bool) -> Measurement:
    data = RandomInstance.draw(size, seed)
    if not marginal:
        return measure(lambda: data.problem(box=False))
    return measure(lambda: data.problem(dro.DirectionalVariance(np.zeros(size[2]), np.diag(data.std**2))))


def whitened(data: RandomInstance) -> tuple[float, list[tuple[np.ndarray, ...]]]:
    """The objective's unit, and each piece's (S, T, s, t) in it, for z of unit variance."""
    unit = float(np.linalg.norm(data.std))
    return unit, list(
        zip(data.S * data.std / unit, data.T * data.std / unit, data.s / unit, data.t / unit, strict=True)
    )


def with_picos(size: Size, seed: int) -> Measurement:
    import picos
    from picos.uncertain import MomentAmbiguitySet

    (unit, pieces), start = whitened(RandomInstance.draw(size, seed)), time.perf_counter()
    x = picos.RealVariable("x", size[1], lower=0)
    z = MomentAmbiguitySet("z", size[2], nominal_mean=0, nominal_covariance="I").parameter
    losses = [
        (picos.Constant(S.T) * x + picos.Constant(T) | z) + (picos.Constant(s) | x) + float(t)
        for S, T, s, t in pieces
    ]
    problem = picos.Problem()
    problem.set_objective("min", picos.max(losses))
    problem.add_constraint(picos.sum(x) == 1)
    built = time.perf_counter()
    solution = problem.solve(solver="cvxopt")
    return Measurement(unit * solution.reported_value, built - start, time.perf_counter() - built)


def with_rsome(size: Size, seed: int) -> Measurement:
    import rsome
    from rsome import dro as modelling
    from rsome import eco_solver

    data = RandomInstance.draw(size, seed)
    (unit, pieces), start = whitened(data), time.perf_counter()
    model = modelling.Model()
    z, squares, x = model.rvar(size[2]), model.rvar(size[2]), model.dvar(size[1])
    marginals = model.ambiguity()
    marginals.suppset(rsome.square(z) <= squares, z <= LIMIT / data.std, z >= -LIMIT / data.std)
    marginals.exptset(rsome.E(z) == 0, rsome.E(squares) <= 1)
    model.minsup(rsome.E(rsome.maxof(*((S.T @ x + T) @ z + s @ x + t for S, T, s, t in pieces))), marginals)
    model.st(x >= 0, x.sum() == 1)
    built = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*ignor.*")  # it would drop a cone and return a number
        model.solve(eco_solver, display=False)
    return Measurement(unit * model.get(), built - start, time.perf_counter() - built)


def our_budget(rows: int, seed: int) -> Measurement:
    data = BudgetRows(rows, seed)

    def build() -> dro.Problem:
        factors = dro.RandomVariable(dro.Budget(np.ones(data.count), ERROR, data.budget))
        fits = data.usage @ cp.multiply(factors, data.output) <= CAPACITY
        return dro.Problem(cp.Maximize(data.profit @ data.output), [fits])

    return measure(build)


def rsome_budget(rows: int, seed: int) -> Measurement:
    import rsome
    from rsome import ro

    data, start = BudgetRows(rows, seed), time.perf_counter()
    model = ro.Model()
    shock, output = model.rvar(data.count), model.dvar(data.count)
    budget = rsome.norm(shock, np.inf) <= 1, rsome.norm(shock, 1) <= data.budget
    model.max(data.profit @ output)
    model.st((data.usage @ (output + ERROR * shock * output) <= CAPACITY).forall(budget), output >= 0)
    built = time.perf_counter()
    model.solve(display=False)
    return Measurement(model.get(), built - start, time.perf_counter() - built)


def rsome_scenarios(kind: str, count: int, seed: int) -> Measurement:
    """RSOME states a finite support as a scenario for each point."""
    import rsome
    from rsome import dro as modelling

    means, start = scenarios.draw_means(count, seed), time.perf_counter()
    model = modelling.Model(count)
    z, stock, regimes = model.rvar(scenarios.PRODUCTS), model.dvar(), model.ambiguity()
    if kind == "finite support":
        for index, point in enumerate(means):
            regimes[index].suppset(z == point)
        regimes.exptset(rsome.E(z) == means.mean(axis=0))
    else:
        for index, mean in enumerate(means):
            regimes[index].suppset(z >= 0.5 * mean, z <= 1.5 * mean)
            regimes[index].exptset(rsome.E(z) == mean)
        regimes.probset(abs(model.p - 1 / count) <= scenarios.SLACK / count)
    model.minsup(rsome.E(rsome.maxof(stock + scenarios.PENALTY * (z.sum() - stock), stock)), regimes)
    built = time.perf_counter()
    model.solve(display=False)
    return Measurement(model.get(), built - start, time.perf_counter() - built)


def cases(config: Config) -> list[Case]:
    found = []
    for size in () if config.quick else config.pick_sizes([(6, 8, 10), (15, 10, 20), (30, 20, 30)], []):
        for seed in config.pick_seeds(1):
            where = {"size": size, "seed": seed}
            pairs = [("marginal moments", "RSOME", with_rsome)]
            pairs += [("no support", "PICOS", with_picos)] * (size[2] <= 20)  # it would take many minutes
            for kind, peer, function in pairs:
                name = f"{size}, seed {seed}, {kind}"
                found.append(Case(name, "dro", ours, where | {"marginal": peer == "RSOME"}, peer))
                found.append(Case(name, peer, function, where, "dro", needs=peer.lower()))
    for seed in () if config.quick else config.pick_seeds(1):
        name, where = f"{BudgetRows.full} rows, seed {seed}, budget", {"rows": BudgetRows.full, "seed": seed}
        found.append(Case(name, "dro", our_budget, where, "RSOME"))
        found.append(Case(name, "RSOME", rsome_budget, where, "dro", needs="rsome"))
    for kind in () if config.quick else ("mean and box", "finite support"):
        where = {"kind": kind, "count": SCENARIOS, "seed": config.pick_seeds(1)[0]}
        name = f"{SCENARIOS} scenarios, {kind}"
        found.append(Case(name, "dro", scenarios.ours, where, "RSOME"))
        found.append(Case(name, "RSOME", rsome_scenarios, where, "dro", needs="rsome"))
    return found


def targets(rows: pd.DataFrame) -> list[Target]:
    seconds = by_method(rows)
    ratios = {peer: (seconds[peer] / seconds["dro"]).dropna() for peer in seconds if peer != "dro"}
    return [
        Target(f"{name}: times as fast as {peer}", ratio)
        for peer in ratios
        for name, ratio in ratios[peer].items()
    ]
