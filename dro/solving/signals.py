"""Ctrl-C while a solver runs.

Python runs a signal's handler only when it next runs Python code, which during a solve is inside the solver's
callback. An exception raised there would be lost in the solver, so it is held until the solver has returned.
"""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from dro.solving import clock

# The signals whose handlers commonly raise, in order to end a program or to time it out.
WATCHED = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM", "SIGHUP") if hasattr(signal, name)
]
# How often Ctrl-C is taken back from a call that would discard it: too short a gap for a person to hit.
RECLAIM_SECONDS = 0.02

T = TypeVar("T")


@dataclass(frozen=True)
class Watch:
    """What handlers have ``raised`` so far. It ``is_listening`` if it holds any."""

    is_listening: bool
    raised: list[BaseException] = field(default_factory=list)

    @property
    def may_stop(self) -> bool:
        """Otherwise a callback would learn nothing."""
        return self.is_listening or clock.allowance_left() < math.inf

    def should_stop(self, *_: Any) -> bool:
        return bool(self.raised) or clock.allowance_left() <= 0

    def hold(self, handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            self.raised.append(error)


@contextmanager
def watching() -> Iterator[Watch]:
    """Hold what signal handlers raise in this block. At its end a Ctrl-C goes to the clock, and the rest is raised.

    A program's own handlers still run, and one that raises nothing does not stop the solver. Only the main
    thread receives signals, so in any other no handler is touched.
    """
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {
        number: found for number in WATCHED if in_main and callable(found := signal.getsignal(number))
    }
    watch = Watch(bool(handlers))
    holders = {number: partial(watch.hold, handler) for number, handler in handlers.items()}
    try:
        for number, holder in holders.items():
            signal.signal(number, holder)
        yield watch
    finally:
        for number, holder in holders.items():
            if signal.getsignal(number) is holder:  # a handler may have installed its successor
                signal.signal(number, handlers[number])
        for error in watch.raised:
            if not isinstance(error, KeyboardInterrupt):
                raise error
        if watch.raised:
            clock.interrupt()


def hand_back() -> None:
    """Report a Ctrl-C that a solver caught with a handler of its own, and pass it on to the program's handler.

    Otherwise a solver in a worker thread would keep it from the main one.
    """
    with watching() as watch:
        watch.raised.append(KeyboardInterrupt())
        signal.raise_signal(signal.SIGINT)


def keeping_ctrl_c(call: Callable[[], T]) -> T | None:
    """The result of a call that installs a handler of its own and discards what it hears; None after a Ctrl-C.

    The call runs to its end in a thread, because only the main one can put Python's handler back meanwhile.
    """
    with watching() as watch:
        if not (watch.is_listening and callable(signal.getsignal(signal.SIGINT))):
            return call()
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(call)
            while wait([running], RECLAIM_SECONDS).not_done:
                signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT))
    return None if watch.raised else running.result()
