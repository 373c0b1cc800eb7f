"""Choose a ball's radius by cross-validation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from dro import inputs, tables
from dro._typing import Array
from dro.errors import InputError, SolverError, UnsupportedModelError
from dro.losses import evaluate_at, find, substitute
from dro.methods.keywords import require_known
from dro.modeling.problem import Problem
from dro.modeling.terms import Risk, Term

# Radii that lead to one decision have scores that differ by the solver's error. Within this share they tie.
TIE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class RadiusChoice:
    """The outcome of `select_radius`.

    Attributes
    ----------
    radius : float
        The one with the best average score; of several that tie, the largest.
    scores : DataFrame
        The held-out objective, with a row per radius and a column per fold. NaN marks a solve that
        gave no decision; such a radius is never chosen.

    Examples
    --------
    >>> def build(samples, radius):
    ...     demand, stock = dro.RandomVariable(dro.TotalVariation(samples, radius)), cp.Variable()
    ...     return dro.Problem(cp.Minimize(stock + 3 * dro.sup_expectation(cp.pos(demand - stock))))
    >>> choice = dro.select_radius(build, [8, 9, 9, 10, 12, 11, 13, 30], [0, 0.5], folds=1, time_ordered=True)
    >>> choice.scores.round(1)
    fold       0
    radius
    0.0     31.5
    0.5     29.5
    """

    radius: float
    scores: pd.DataFrame

    def __repr__(self) -> str:
        means = self.scores.mean(axis=1, skipna=False).to_frame("mean held-out score")
        return f"RadiusChoice: {self.radius:g}, from {self.scores.shape[1]} folds\n{means.to_string(max_rows=12)}"


def select_radius(
    build: Callable[[Any, float], Problem],
    data: Any,
    radii: Any,
    folds: int = 5,
    time_ordered: bool = False,
    score: Callable[[Problem, Any], float] | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
    **options: Any,
) -> RadiusChoice:
    """Solve a model on part of the data at each radius, and keep the radius that does best on the rest.

    Parameters
    ----------
    build : callable
        ``build(samples, radius)`` returns a new `Problem`. ``samples`` are rows of ``data``.
    data : table
        A row per observation.
    radii : vector
    folds : int
    time_ordered : bool
        Cut the rows into ``folds + 1`` consecutive blocks, and score each block after the first by a
        model of all earlier rows. Otherwise the rows are shuffled into ``folds`` parts.
    score : callable, optional
        ``score(problem, held_out)`` for the solved problem, in the objective's sense. The default is the
        objective with each term taken over the held-out rows. It does not look at constraints.
    n_jobs : int, optional
        Workers, as in joblib.
    seed : int
        For the shuffle.
    **options
        Passed to `Problem.solve`.

    Returns
    -------
    RadiusChoice
        The best radius, and every score.

    Examples
    --------
    >>> def build(samples, radius):
    ...     demand, stock = dro.RandomVariable(dro.TotalVariation(samples, radius)), cp.Variable()
    ...     return dro.Problem(cp.Minimize(stock + 3 * dro.sup_expectation(cp.pos(demand - stock))))
    >>> dro.select_radius(build, [8, 9, 9, 10, 12, 11, 13, 30], [0, 0.5], folds=1, time_ordered=True).radius
    0.5
    """
    from joblib import Parallel, delayed  # not at the top, because importing it sets an environment variable

    require_known(options, select_radius)
    table = inputs.samples(data)[0]
    data = data if isinstance(data, pd.DataFrame | pd.Series) else inputs.array(data, "data")
    candidates = np.unique(inputs.vector(radii, "radii")[0])
    inputs.require_nonnegative(candidates, "radii")
    splits = _splits(len(table), inputs.count(folds, "folds", 1 if time_ordered else 2), time_ordered, seed)
    if (
        time_ordered
        and isinstance(getattr(data, "index", None), pd.DatetimeIndex)
        and not data.index.is_monotonic_increasing
    ):
        raise InputError("data is not in time order. Sort it with data.sort_index().")
    jobs = (
        delayed(_held_out)(
            build, data.take(fitted, axis=0), data.take(held, axis=0), float(radius), score, options
        )
        for radius in candidates
        for fitted, held in splits
    )
    values, signs = np.array(Parallel(n_jobs=n_jobs)(jobs)).T
    scores = pd.DataFrame(values.reshape(len(candidates), -1), index=pd.Index(candidates, name="radius"))
    means = signs[0] * scores.mean(axis=1, skipna=False).to_numpy()
    if np.isnan(means).all():
        raise SolverError("No radius gave a decision in every fold. Solve build(data, radius) to see why.")
    tied = means <= np.nanmin(means) + TIE * np.nanmax(np.abs(means))
    return RadiusChoice(float(candidates[tied].max()), scores.rename_axis(columns="fold"))


def _splits(count: int, folds: int, time_ordered: bool, seed: int) -> list[tuple[Array, Array]]:
    if count < folds + time_ordered:
        raise InputError(f"data has {count} rows, which is too few for {folds} folds.")
    rows = np.arange(count)
    if time_ordered:
        return [(rows[: block[0]], block) for block in np.array_split(rows, folds + 1)[1:]]
    parts = np.array_split(
        np.random.default_rng(inputs.count(seed, "seed", at_least=0)).permutation(count), folds
    )
    return [(np.setdiff1d(rows, part), np.sort(part)) for part in parts]


def _held_out(
    build: Callable[[Any, float], Problem],
    fitted: Any,
    held: Any,
    radius: float,
    score: Callable[[Problem, Any], float] | None,
    options: dict[str, Any],
) -> tuple[float, int]:
    """One fold's score, and 1 if lower is better."""
    with tables.trusted():
        problem = build(fitted, radius)
    if not isinstance(problem, Problem):
        raise InputError(f"build must return a dro.Problem, not a {type(problem).__name__}.")
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    try:
        solved = np.isfinite(problem.solve(**options))
    except SolverError:
        solved = False
    return (float((score or _realised_objective)(problem, held)) if solved else np.nan), sign


def _realised_objective(problem: Problem, held: Any) -> float:
    if len({id(term.risk.variable) for term in find(problem.objective, Term)}) != 1:
        raise UnsupportedModelError(
            "The default score needs one random variable in the objective. Pass `score`."
        )
    realised = substitute(
        problem.objective.expr,
        lambda n: cp.Constant(_realised(n.risk, held)) if isinstance(n, Term) else None,
    )
    return float(np.sum(realised.value))


def _realised(risk: Risk, held: Any) -> float:
    with tables.trusted():
        table, _, columns = inputs.samples(held)
    labels = risk.variable.ambiguity.labels
    if labels is not None and columns is not None:
        table = table[:, inputs.alignment(columns, labels, "data")]
    if table.shape[1] != risk.variable.size:
        raise InputError(
            f"data has {table.shape[1]} columns, but the random variable has {risk.variable.size}. Pass `score`."
        )
    losses = evaluate_at(risk.loss, risk.variable, table).ravel()
    return risk.sign * risk.measure.of(losses, np.full(len(losses), 1 / len(losses)))
