"""What an open gap is worth, to a user who has not said how long to try.

Time is the processor's, on the solve's own thread, so other work on the machine does not shorten a solve.
"""

from __future__ import annotations

import time

import numpy as np

# Any gap is worth the first many seconds, and each percent of gap the second many more.
LEAST_SECONDS, SECONDS_PER_PERCENT = 10.0, 10.0
# A gap that fell by this factor in the later half of the time is closing, on a machine of any speed. One that only
# halves when the time doubles would take thousands of times as long to reach the default ``tol``.
CLOSING = 2.2
# One round may take this multiple of what the gap is worth, or of the time so far if that is more.
LONGEST_ROUND = 2.0
# Rounds that state their `Step.work` may spend this much without halving the gap: some three seconds of Clarabel.
IDLE_WORK = 1.5e8


class Effort:
    """One search's gap after each round, with the seconds that it had taken by then."""

    def __init__(self) -> None:
        self._start, self._rounds = time.thread_time(), [(0.0, np.inf)]
        self._halved_to, self._idle_work = np.inf, 0.0

    def record(self, gap: float, work: float) -> None:
        self._rounds.append((time.thread_time() - self._start, gap))
        self._idle_work += work
        if gap <= self._halved_to / 2:
            self._halved_to, self._idle_work = gap, 0.0

    @property
    def _worth(self) -> float:
        return LEAST_SECONDS + SECONDS_PER_PERCENT * 100 * self._rounds[-1][1]

    @property
    def is_wasted(self) -> bool:
        """Whether the gap has had the time or the work that it is worth, and is not closing."""
        seconds, gap = self._rounds[-1]
        halfway = next(earlier for then, earlier in reversed(self._rounds) if then <= seconds / 2)
        return self._idle_work > IDLE_WORK or (seconds > self._worth and CLOSING * gap > halfway)

    @property
    def next_round(self) -> float:
        """The seconds that the next round may take: infinite until there are two bounds."""
        return LONGEST_ROUND * max(self._worth, self._rounds[-1][0])
