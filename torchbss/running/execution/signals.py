"""Ctrl-C and a scheduler's SIGTERM, held back while a call or a result is under way."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
WAITING = "torchbss: waiting for the running call(s); Ctrl-C abandons them"
_ECHO = 0.5  # seconds within which a signal is the same one again, as `timeout` sends it twice


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, which end a run as Ctrl-C does."""


def install(
    handler: Callable[[int, FrameType | None], None], over_any: bool = False
) -> dict[int, Any]:
    """Returns the handlers to put back. The program's own stay in place, unless `over_any`."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    previous = {number: signal.getsignal(number) for number in SIGNALS}
    stock = signal.SIG_DFL, signal.default_int_handler
    taken = {n: old for n, old in previous.items() if old in stock or (over_any and callable(old))}
    for number in taken:
        signal.signal(number, handler)
    return taken


def restore(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler)


class Stop:
    """A signal raises at once or, inside `shield`, at its end. A second Ctrl-C does not wait."""

    def __init__(self, on_wait: Callable[[], None]) -> None:
        self.on_wait, self.shielded = on_wait, False
        self.signalled: KeyboardInterrupt | None = None
        self.raised, self.at = False, 0.0

    def __enter__(self) -> Self:
        self.previous = install(self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        restore(self.previous)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.signalled is None:
            name, self.at = signal.Signals(number).name, time.perf_counter()
            self.signalled = KeyboardInterrupt() if number == signal.SIGINT else Terminated(name)
            self.on_wait() if self.shielded else self._raise()
        elif number == signal.SIGINT and time.perf_counter() - self.at > _ECHO:
            self.raised = True
            raise KeyboardInterrupt

    def _raise(self) -> None:
        if self.signalled is not None and not self.raised:
            self.raised = True
            raise self.signalled

    @contextmanager
    def shield(self) -> Iterator[None]:
        outer, self.shielded = self.shielded, True
        try:
            yield
        finally:
            self.shielded = outer
        if not outer:
            self._raise()
