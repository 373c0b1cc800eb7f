"""What every method is given, and what it returns."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

from dro.compiling.outcome import relative_gap
from dro.result import Round
from dro.solving.solve import Settings
from dro.tolerances import DEFAULT_TOL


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
