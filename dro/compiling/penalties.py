"""Big-M pieces that could act, but do not at the optimum.

No units suit both such a piece and the rest of its loss. But leaving an argument out of a convex loss's maximum
only relaxes the model, so if the piece is idle at the relaxed optimum, that is the model's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dro._typing import Array
from dro.compiling import ceilings
from dro.compiling.idle import idle_rows, without_rows
from dro.compiling.model import Members
from dro.compiling.standard_loss import row_weights
from dro.compiling.units import UnitEstimator
from dro.tolerances import FAR


@dataclass(frozen=True, eq=False)
class Penalties:
    """For some of a model's terms, by index, the rows that are far larger than those that act."""

    model: UnitEstimator
    rows: dict[int, Array]

    @staticmethod
    def at(model: UnitEstimator, point: Array, unit: Array, members: Members) -> Penalties:
        """Those that a solution ``point = [1, y]`` and its members show."""
        sizes, rows = ceilings.of_terms(model, point, unit, members)[model.stand_ins], {}
        for index in np.flatnonzero(np.isfinite(sizes)).tolist():
            if (loss := model.losses[index]) is not None and loss.is_convex and loss.softness is None:
                is_large = model.row_sizes(loss, point, unit) * row_weights(loss) > FAR * sizes[index]
                has_other = np.append(np.bincount(loss.owner[:-1], ~is_large[:-1]) > 0, False)
                if (dropped := is_large & has_other[loss.owner]).any():
                    rows[index] = dropped
        return Penalties(model, rows)

    def relaxed(self) -> UnitEstimator:
        """The model without them."""
        networks = [
            without_rows(loss, self.rows[index]) if loss is not None and index in self.rows else loss
            for index, loss in enumerate(self.model.networks)
        ]
        return UnitEstimator(self.model.decisions, networks)

    def are_idle(self, point: Array) -> bool:
        """Whether none of them acts anywhere on its support at ``point = [1, y]``."""
        decisions = self.model.decisions
        for index, rows in self.rows.items():
            loss, features = self.model.networks[index], decisions.features[index] @ point
            if (
                loss is None
                or not idle_rows(loss, decisions.model.terms[index].set, features, features)[rows].all()
            ):
                return False
        return True
