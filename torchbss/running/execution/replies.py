"""What becomes of a simulator's reply."""

import contextlib
import sys

import numpy as np

from torchbss.errors import OutputShapeError, SimulatorError
from torchbss.running.driver import Driver
from torchbss.running.execution.signals import WAITING, Stop
from torchbss.running.execution.task import Reply
from torchbss.running.reading import apart, read_reply, read_values
from torchbss.running.simulator import Crash, Simulator, crash_error
from torchbss.solvers import request


def is_crash(reply: Reply, driver: Driver) -> bool:
    """For the reply to one point. One of the wrong shape counts too."""
    try:
        values = apart(reply.returned, driver.problem)[0]
        return bool(read_values(values, 1, driver.problem, single=True).isnan().any())
    except OutputShapeError:
        return True


def record(driver: Driver, x: np.ndarray, reply: Reply, simulator: Simulator, stop: Stop) -> None:
    """A fault of the machine or of the set-up leaves its points pending."""
    try:
        _record(driver, x, reply, simulator, stop)
    except SimulatorError as error:
        if driver.ledger.coarse:
            error.add_note("torchbss: that was a call of the coarse simulator")
        raise


def _record(driver: Driver, x: np.ndarray, reply: Reply, simulator: Simulator, stop: Stop) -> None:
    crash = reply.returned if isinstance(reply.returned, Crash) else None
    if crash is not None and crash.fault is not None and stop.signalled is None:
        raise crash_error(driver.problem, x[0], crash)
    y, gradients = np.full((len(x), 1), np.nan), None
    try:
        if crash is None:
            single = not simulator.vectorized
            values, gradients = read_reply(reply.returned, len(x), driver.problem, single)
            y = values.cpu().numpy()
        # The signal may have reached the simulator too, and be the cause of a crash.
        kept = ~np.isnan(driver.problem.event.limited(y)).any(1) | (stop.signalled is None)
        driver.tell(x[kept], y[kept], crash, None if gradients is None else gradients[kept])
    except OutputShapeError as error:
        error.point, error.returned = x[0] if len(x) == 1 else x, reply.returned
        driver.ledger.misfits.append((x, apart(reply.returned, driver.problem)[0]))
        raise
    if kept.all():
        request.remove(reply.folders)
    simulator.heed(reply.mismatch)


def announce_wait(driver: Driver) -> None:
    """A scheduler may not wait for the running calls, so the finished ones are saved now."""
    with contextlib.suppress(RuntimeError, OSError):  # the signal may have come during a print
        note = WAITING
        if driver.ledger.journal is None and driver.ledger.spent:
            note += f". The finished ones are in {driver.rescue.save()}"
        print(note, file=sys.stderr, flush=True)
