"""A fill rate and a service level, as the total stock that they need.

A sale is lost only when the whole network has run out, so both depend on the totals of stock and demand alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dro import inputs
from dro._typing import Array
from dro.errors import InputError
from dro.modeling.problem import Problem
from dro.modeling.terms import chance_constraint, sup_expectation
from dro.result import Result


@dataclass(frozen=True)
class Service:
    """The least share of demand that is met, and of days on which all of it is. None asks for nothing."""

    fill_rate: float | None
    service_level: float | None

    @classmethod
    def read(cls, fill_rate: Any, service_level: Any) -> Service | None:
        if fill_rate is None and service_level is None:
            return None
        return cls(
            None if fill_rate is None else inputs.share(fill_rate, "fill_rate"),
            None if service_level is None else inputs.share(service_level, "service_level"),
        )

    def worst_need(self, total: cp.Expression, options: dict[str, Any]) -> Result:
        """The least total stock that meets both under every distribution of the ``total`` demand."""
        stock, rows = cp.Variable(nonneg=True), []
        if self.fill_rate is not None:
            rows.append(sup_expectation(cp.pos(total - stock) - (1 - self.fill_rate) * total) <= 0)
        if self.service_level is not None:
            rows.append(chance_constraint(total <= stock, tail=1 - self.service_level))
        problem = Problem(cp.Minimize(stock), rows)
        problem.solve(**options)
        assert problem.result is not None
        if not np.isfinite(problem.result.value):
            raise InputError(
                f"No stock was found that gives {self} under every distribution in the set. Lower the target, or "
                "use a set that bounds the spread of demand."
            )
        return problem.result

    def sample_need(self, totals: Array) -> float:
        """The same on the days given. Lost sales are the largest of (the sum of the k largest totals) - k stock."""
        need = 0.0
        if self.fill_rate is not None:
            excess = np.cumsum(-np.sort(-totals)) - (1 - self.fill_rate) * max(totals.sum(), 0)
            need = max(need, (excess / np.arange(1, len(totals) + 1)).max())
        if self.service_level is not None:
            need = max(need, np.quantile(totals, self.service_level, method="inverted_cdf"))
        return float(need)

    def __str__(self) -> str:
        targets = {"fill rate": self.fill_rate, "service level": self.service_level}
        return " and ".join(f"a {name} of {share:g}" for name, share in targets.items() if share is not None)
