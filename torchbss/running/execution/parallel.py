"""Calls in flight on an executor. A result is recorded as it arrives, even during a fit."""

import contextlib
import threading
import time
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from torchbss.errors import MachineError
from torchbss.files.journal import Call
from torchbss.running.driver import Driver
from torchbss.running.execution.executors import Workers
from torchbss.running.execution.replies import announce_wait, is_crash, record
from torchbss.running.execution.signals import Stop
from torchbss.running.execution.task import Reply, Spool, Task
from torchbss.running.simulator import Simulators

_POLL = 0.1  # seconds; on Windows a wait without a timeout ignores Ctrl-C
_REFUSED = "a worker refused a call: it got a signal, or its clock is far ahead"


@dataclass(eq=False)
class _Flight:
    call: Call
    future: Future[Reply | None]
    recorded: bool = False
    elsewhere: list[Path] = field(default_factory=list)  # its folders on another machine


class Parallel:
    def __init__(
        self, driver: Driver, simulators: Simulators, workers: Workers, stop: Stop
    ) -> None:
        self.driver, self.simulators, self.workers, self.stop = driver, simulators, workers, stop
        self.out: list[_Flight] = []
        self.errors: list[BaseException] = []
        self.arrived, self.lock = threading.Event(), threading.Lock()
        self.spool, self.closed = Spool.create(), False

    def run(self, begun: list[Call]) -> None:
        try:
            self._send(begun, deadline=float("inf"))
            self._keep_busy()
        except BaseException:
            with self.stop.shield():
                self._drain()
            raise
        finally:
            self.workers.finish()
            if not self.out:
                self.spool.remove()

    def _keep_busy(self) -> None:
        driver = self.driver
        while True:
            while (free := driver.batch_size - len(self.out)) > 0 and (
                calls := driver.ask(free, True)
            ):
                self._send(calls, time.time() + driver.seconds_left)
            if not self.out:
                return
            while not self._take_in():
                if driver.halt_reason() is not None:
                    self._close()
            if self.errors:
                raise self.errors[0]

    def _send(self, calls: list[Call], deadline: float) -> None:
        for call in calls:
            with self.stop.shield():
                seeds, simulator = (
                    self.driver.of(call).ledger.seeds([call]),
                    self.simulators[call.coarse],
                )
                task = Task(simulator, call.x[None], call.token, self.spool, deadline, seeds)
                self.out.append(flight := _Flight(call, self.workers.submit(task)))
                flight.future.add_done_callback(partial(self._on_done, flight))

    def _on_done(self, flight: _Flight, future: Future[Reply | None]) -> None:
        # A crash waits for the main thread, which alone knows whether a signal caused it.
        with contextlib.suppress(BaseException):
            reply, driver = future.result(), self.driver.of(flight.call)
            if reply is not None and not is_crash(reply, driver):
                self._record(flight, reply)
        self.arrived.set()

    def _record(self, flight: _Flight, reply: Reply) -> None:
        with self.lock:
            if not flight.recorded:
                flight.recorded = True
                try:
                    flight.elsewhere = [path for path in reply.folders if not path.exists()]
                    call, simulator = flight.call, self.simulators[flight.call.coarse]
                    record(self.driver.of(call), call.x[None], reply, simulator, self.stop)
                except Exception as error:
                    self.errors.append(error)

    def _landed(self, flight: _Flight) -> bool:
        """Whether nothing more will come of it."""
        if not flight.future.done():
            return False
        error = CancelledError() if flight.future.cancelled() else flight.future.exception()
        reply = None if error else flight.future.result()
        if reply is None:
            expected = error is None or flight.future.cancelled()
            if not expected or not (self.closed or self.driver.halt_reason() is not None):
                self.errors.append(error or MachineError(_REFUSED))
            if self.spool.running(flight.call.token):
                self._close()
                return False
            reply = self.spool.reply(flight.call.token)
        if reply is not None:
            self._record(flight, reply)
        if flight.elsewhere:
            self.workers.remove(flight.elsewhere)
        return True

    def _take_in(self) -> bool:
        """Wait a moment, and say whether any call has landed."""
        self.arrived.wait(_POLL)
        with self.stop.shield():
            self.arrived.clear()
            before, self.out = len(self.out), [f for f in self.out if not self._landed(f)]
        return len(self.out) < before

    def _close(self) -> None:
        """Start nothing new."""
        self.closed = True
        self.spool.close()
        for flight in self.out:
            self.workers.withdraw(flight.future)

    def _drain(self) -> None:
        """On the way out, keep what is running."""
        self._close()
        if any(not f.future.done() or self.spool.running(f.call.token) for f in self.out):
            announce_wait(self.driver)
        while self.out:
            self._take_in()
            self._close()
