"""The lifted variables of a fact that are known functions of the outcome, so that a decision rule may use them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse as sp

from dro._typing import Array


@dataclass(frozen=True)
class Auxiliaries:
    """At any outcome, the lifted variables can be chosen so that ``rows`` (k, width) times them is ``function``.

    With that choice the fact's rows hold for every member.

    Attributes
    ----------
    function : from outcomes (n, N), in the user's units, to (n, k). It must pickle.
    entries : (k, N). Which entries of the outcome each one depends on.
    """

    rows: sp.csr_array
    function: Callable[[Array], Array]
    entries: Array

    def placed(self, matrix: Any) -> Auxiliaries:
        """The same over other columns, of which the lifted variables are the image under ``matrix``."""
        return replace(self, rows=sp.csr_array(self.rows @ matrix))
