"""The uncertain quantity in a model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dro._typing import Array
from dro.distribution import Distribution
from dro.duality.standardize import standardize
from dro.errors import InputError
from dro.losses import RandomLeaf
from dro.sets.base import AmbiguitySet


class RandomVariable(RandomLeaf):
    """A quantity whose distribution is known only to lie in an ambiguity set.

    It is a CVXPY leaf with the set's shape, and never has a value. Use it in a loss inside a term such
    as `sup_expectation`, or in an inequality that must hold on its whole support.

    Parameters
    ----------
    ambiguity : AmbiguitySet
    name : str, optional

    Raises
    ------
    EmptySetError
        If no distribution satisfies the set.

    Examples
    --------
    >>> demand = RandomVariable(MeanCovariance(100, 30**2) & Box(lower=0), name="demand")
    """

    def __init__(self, ambiguity: AmbiguitySet, name: str | None = None) -> None:
        if not isinstance(ambiguity, AmbiguitySet):
            raise InputError(
                f"ambiguity must be a set, such as MeanCovariance(mean, cov), not a {type(ambiguity).__name__}."
            )
        shape = ambiguity.shape or ()
        self._ambiguity, self._standardized = ambiguity, standardize(ambiguity, shape)
        super().__init__(shape, name="z" if name is None else str(name))

    @property
    def ambiguity(self) -> AmbiguitySet:
        """The set that its distribution lies in."""
        return self._ambiguity

    @property
    def value(self) -> None:
        """Always None."""
        return None

    @value.setter
    def value(self, value: Any) -> None:
        if value is not None:
            raise InputError(
                "A RandomVariable takes no value. To average a loss over outcomes, use "
                "Distribution(atoms, probabilities, variable).expectation(loss)."
            )

    @property
    def _labels(self) -> pd.Index | None:
        return self._ambiguity.labels if self.shape else None

    def _distribution(self, values: Array, probabilities: Array) -> Distribution:
        """The distribution with atoms ``values`` (n, N), labelled like the set."""
        atoms, labels = np.reshape(values, (len(probabilities), *self.shape)), self._labels
        return Distribution(
            atoms if labels is None else pd.DataFrame(atoms, columns=labels), probabilities, self
        )

    def __repr__(self) -> str:
        return f"RandomVariable({self._ambiguity!r})"
