"""What every method is given, and what it returns."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from dro._typing import Array
from dro.distribution import Distribution
from dro.duality.space import Space
from dro.result import Round
from dro.solving.solve import Settings

DEFAULT_TOL = 1e-6


def relative_gap(lower: float, upper: float, floor: float) -> float:
    if lower >= upper:
        return 0.0
    return (upper - lower) / max(abs(lower), abs(upper), floor) if np.isfinite(upper - lower) else np.inf


class Progress:
    """Keeps the history, and tells the callback and the progress bar. It takes bounds on a minimum."""

    def __init__(
        self, sign: int = 1, callback: Callable[[Round], Any] | None = None, verbose: bool = False
    ) -> None:
        self.sign, self.callback, self.start = sign, callback, time.monotonic()
        self.history: list[Round] = []
        self.bar = tqdm(desc="dro", unit=" rounds") if verbose else None

    def record(self, lower: float, upper: float, floor: float, constraints: int = 0) -> bool:
        """Add a round, in the user's units. True if the callback asks to stop, by returning True."""
        lower = min(lower, upper)
        gap, seconds = relative_gap(lower, upper, floor), time.monotonic() - self.start
        lower, upper = (lower, upper) if self.sign > 0 else (-upper, -lower)
        self.history.append(
            Round(len(self.history) + 1, float(lower), float(upper), float(gap), constraints, seconds)
        )
        if self.bar is not None:
            self.bar.set_postfix_str(f"bounds [{lower:.6g}, {upper:.6g}], gap {gap:.1e}", refresh=False)
            self.bar.update()
        return self.callback is not None and self.callback(self.history[-1]) is True

    def restart(self) -> list[Round]:
        """Begin again, and return the rounds so far."""
        history, self.history = self.history, []
        return history

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


@dataclass(frozen=True)
class Options:
    """The user's choices, checked. ``start`` and ``cuts`` steer the greedy method."""

    method: str = "auto"
    tol: float = DEFAULT_TOL
    max_iters: int | None = None
    seed: int = 0
    settings: Settings = field(default_factory=Settings)
    progress: Progress = field(default_factory=Progress)
    start: Any = None
    cuts: str | None = None


@dataclass(frozen=True)
class Outcome:
    """A method's answer to a `Model`: bounds on its minimum, in the user's units.

    Attributes
    ----------
    lower, upper : ``upper`` is safe for ``values``; ``lower`` comes from checked members.
    floor : the size below which the gap is no longer relative to the value.
    status : ``infeasible`` or ``unbounded``, if proven; otherwise the gap decides.
    values : an array for each of the model's variables, or None if there is no decision to return.
    worst_cases : for each entry, a checked member, or None.
    term_values : for each entry, a safe value at ``values``, or None where the method did not find
        the term's own worst case (as in a slack constraint), which is then evaluated apart.
    notes : whole sentences for the message: why it stopped, and any fallback.
    spaces : the finite sets in use at the end, for `Problem.to_cvxpy`.
    point : the solution in scaled columns, if the method used them.
    interrupted : the user stopped it, so no more work should follow.
    """

    method: str
    lower: float
    upper: float
    floor: float
    status: str | None = None
    values: Sequence[Array] | None = None
    worst_cases: Sequence[Distribution | None] = ()
    term_values: Sequence[float | None] = ()
    cone: str | None = None
    solver: str | None = None
    notes: Sequence[str] = ()
    multipliers: Array | None = None
    spaces: Sequence[Space] | None = None
    point: Array | None = None
    interrupted: bool = False
