"""Many products planned in parallel."""

from __future__ import annotations

import html
import numbers
import os
from collections.abc import Hashable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from dro.errors import InputError
from dro.inventory.plans import ROWS_SHOWN, Plan, plan_stock

ERRORS_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class ProductPlans:
    """The plans of many products, and the reasons for those that have none.

    Attributes
    ----------
    plans : dict
        From product to `Plan`, in the order given.
    errors : dict
        From each product that failed to its error's type and message.

    Examples
    --------
    >>> demands = {"rye": [[8, 20], [12, 14], [10, 26]], "spelt": [[3, -1]]}
    >>> network = dro.NestedFulfillment.flat(2, transfer_cost=1)
    >>> products = dro.inventory.plan_products(demands, network, 1, 4, n_jobs=1, progress=False)
    >>> list(products.plans), list(products.errors)
    (['rye'], ['spelt'])
    """

    plans: dict[Any, Plan]
    errors: dict[Any, str]

    @property
    def stock(self) -> pd.DataFrame:
        """A row per location and a column per product. Those that failed come last, and are NaN."""
        planned = pd.DataFrame({product: plan.stock for product, plan in self.plans.items()})
        return planned.reindex(columns=[*self.plans, *self.errors])

    @property
    def summary(self) -> pd.DataFrame:
        """A row per product: its total stock, guarantee, lower bound, gap and status, which may be ``failed``."""
        rows = [(p.stock.sum(), p.guarantee, p.lower, p.gap, p.result.status) for p in self.plans.values()]
        rows += [(np.nan, np.nan, np.nan, np.nan, "failed")] * len(self.errors)
        columns = ["stock", "guarantee", "lower", "gap", "status"]
        return pd.DataFrame(rows, pd.Index([*self.plans, *self.errors]), columns)

    def _headlines(self) -> list[str]:
        failures = [f"{product!r} failed with {error}" for product, error in self.errors.items()]
        return [
            f"ProductPlans: {len(self.plans)} planned, {len(self.errors)} failed",
            *failures[:ERRORS_SHOWN],
        ]

    def __repr__(self) -> str:
        return "\n".join([*self._headlines(), self.summary.to_string(**_LAYOUT)])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self._headlines()))
        return f"<p>{heading}</p>{self.summary.to_html(border=0, **_LAYOUT)}"


_LAYOUT: dict[str, Any] = {
    "max_rows": ROWS_SHOWN,
    "na_rep": "",
    "float_format": "{:.6g}".format,
    "formatters": {"gap": "{:.2%}".format},
}


def plan_products(
    demands: Mapping[Any, Any],
    network: Any,
    holding: Any,
    penalty: Any,
    *,
    n_jobs: int = -1,
    progress: bool = True,
    **options: Any,
) -> ProductPlans:
    """`plan_stock` for each of many products, in parallel. One that fails is reported and loses no other.

    The work goes to joblib's active backend: single-threaded local processes by default, or a Dask cluster
    inside ``joblib.parallel_config(backend="dask")``.

    Parameters
    ----------
    demands : mapping
        From product to its table of demand.
    network, holding, penalty
        As for `plan_stock`: one for all products, or a mapping or Series from product to its own.
    n_jobs : int
        The number of workers; -1 is one per core. With 1 everything runs in this process.
    progress : bool
        Show a progress bar.
    **options
        As for `plan_stock`. A ``time_limit`` applies to each product.

    Returns
    -------
    ProductPlans
        The plans, and the reason for each product that has none.

    Examples
    --------
    >>> demands = {"rye": [[8, 20], [12, 14], [10, 26]], "spelt": [[3, 1], [5, 2], [4, 6]]}
    >>> network = dro.NestedFulfillment.flat(["north", "south"], transfer_cost=1)
    >>> dro.inventory.plan_products(demands, network, 1, 4, n_jobs=1, progress=False).stock.round(1)
            rye  spelt
    north  11.2    4.6
    south  22.3    4.3
    """
    if not isinstance(demands, Mapping):
        raise InputError(
            f"demands must be a mapping from product to table, not a {type(demands).__name__}. For a table with "
            'a product column, pass {name: rows.drop(columns="product") for name, rows in table.groupby("product")}.'
        )
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for one per core, but is {n_jobs!r}.")
    shared = {"network": network, "holding": holding, "penalty": penalty}
    own = {name: value for name, value in shared.items() if isinstance(value, Mapping | pd.Series)}
    jobs: dict[Hashable, dict[str, Any]] = {}
    outcomes: dict[Hashable, Plan | str] = {}
    for product, demand in demands.items():
        if lacking := [name for name, value in own.items() if product not in value]:
            outcomes[product] = _report(InputError(f"{lacking[0]} has no entry for this product."))
        else:
            particular = {name: value[product] for name, value in own.items()}
            jobs[product] = dict(options, demand=demand, **shared | particular)
    with tqdm(total=len(demands), initial=len(outcomes), unit="product", disable=not progress) as bar:
        for product, outcome in _run(jobs, int(n_jobs)):
            outcomes[product] = outcome
            bar.update()
    return ProductPlans(
        {product: plan for product in demands if isinstance(plan := outcomes[product], Plan)},
        {product: error for product in demands if isinstance(error := outcomes[product], str)},
    )


def _run(jobs: dict[Hashable, dict[str, Any]], n_jobs: int) -> Iterator[tuple[Hashable, Plan | str]]:
    """Each product's plan or error, as they finish.

    A worker that dies, say for lack of memory, or a job that cannot be pickled, ends joblib's whole batch and
    does not say which job it was. The unfinished ones are then halved and run again, until it stands alone.
    """
    import joblib  # not at the top, because importing it sets an environment variable

    # Workers with several BLAS threads each would only compete for the cores.
    local = isinstance(joblib.parallel.get_active_backend()[0], joblib.parallel.LokyBackend)
    batches = [list(jobs)]
    while batches:
        batch = batches.pop()
        unfinished = dict(enumerate(batch))
        with joblib.parallel_config("loky", inner_max_num_threads=1) if local else nullcontext():
            streams = joblib.parallel.get_active_backend()[0].supports_return_generator
            parallel = joblib.Parallel(
                n_jobs, return_as="generator_unordered" if streams else "list", batch_size=1
            )
        calls = (joblib.delayed(_attempt)(i, jobs[product], os.getpid()) for i, product in enumerate(batch))
        try:
            for place, outcome in parallel(calls):
                yield unfinished.pop(place), outcome
        except Exception as error:
            rest = list(unfinished.values())
            if len(batch) == 1:
                yield batch[0], _report(error)
            else:
                batches += filter(None, (rest[len(rest) // 2 :], rest[: len(rest) // 2]))


def _attempt(place: int, arguments: dict[str, Any], caller: int) -> tuple[int, Plan | str]:
    if os.getpid() != caller:  # Clarabel's thread pool, which neither joblib nor Dask limits
        os.environ.setdefault("RAYON_NUM_THREADS", "1")
    try:
        return place, plan_stock(**arguments)
    except Exception as error:  # whatever is wrong with one product, the others go on
        return place, _report(error)


def _report(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
