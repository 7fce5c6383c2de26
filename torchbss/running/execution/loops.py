"""Ask, call, tell: in this process, or with calls in flight on an executor."""

import queue
import sys
from concurrent.futures import Executor, Future
from contextlib import closing
from typing import Any

import numpy as np

from torchbss.problem.problem import Problem
from torchbss.result import Result
from torchbss.running.driver import Driver, Method
from torchbss.running.setup import Running
from torchbss.running.simulator import Crash, Simulator, read_values, simulator_of
from torchbss.surrogate.options import ModelOptions


def _as_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client; simulators need not be pure
        return executor.get_executor(pure=False)
    if executor is None or hasattr(executor, "submit"):
        return executor
    raise TypeError(
        f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}"
    )


def _tell(driver: Driver, simulator: Simulator, x: np.ndarray, returned: Any) -> None:
    if isinstance(returned, Crash):
        driver.tell(x, np.full((1, 1), np.nan), returned)
    else:
        values = read_values(returned, len(x), driver.problem, single=not simulator.vectorized)
        driver.tell(x, values.cpu().numpy())


def _call(driver: Driver, simulator: Simulator, x: np.ndarray) -> None:
    if simulator.vectorized and len(x) > 1:
        returned = simulator(x)
        if not isinstance(returned, Crash):
            return _tell(driver, simulator, x, returned)
        driver.ledger.spent += len(x)  # the batch is lost; single calls find the point at fault
    for point in x[:, None]:
        if driver.room > 0:
            _tell(driver, simulator, point, simulator(point))


def _in_process(driver: Driver, simulator: Simulator) -> None:
    while len(x := driver.ask(driver.batch_size, resend=True)):
        _call(driver, simulator, x)


class _Submitted:
    """Calls on an executor. Each is recorded as it arrives, even while a fit is under way."""

    def __init__(self, driver: Driver, simulator: Simulator, executor: Executor) -> None:
        self.driver, self.simulator, self.executor = driver, simulator, executor
        self.out: set[Future[Any]] = set()
        self.arrived: queue.Queue[tuple[Future[Any], BaseException | None]] = queue.Queue()

    def send(self, x: np.ndarray) -> None:
        def receive(future: Future[Any]) -> None:
            try:
                _tell(self.driver, self.simulator, x, future.result())
            except BaseException as error:
                self.arrived.put((future, error))
            else:
                self.arrived.put((future, None))

        future = self.executor.submit(self.simulator, x)
        self.out.add(future)
        future.add_done_callback(receive)

    def wait(self) -> None:
        """For one call, and take in any others that have arrived."""
        while True:
            future, error = self.arrived.get()
            self.out.discard(future)
            if error is not None:
                raise error
            if self.arrived.empty():
                return

    def drain(self) -> None:
        """On the way out: cancel what has not started, and keep what has."""
        if running := [f for f in self.out if not f.done() and not self._cancel(f)]:
            note = f"torchbss: waiting for {len(running)} running call(s); Ctrl-C abandons them"
            print(note, file=sys.stderr)
        while self.out:
            self.out.discard(self.arrived.get()[0])

    def _cancel(self, future: Future[Any]) -> bool:
        # Dask's executor never marks a future as running, so cancelling could drop a real call.
        return not type(self.executor).__module__.startswith("distributed") and future.cancel()


def _on_executor(driver: Driver, simulator: Simulator, executor: Executor) -> None:
    submitted = _Submitted(driver, simulator, executor)
    try:
        while True:
            while (free := driver.batch_size - len(submitted.out)) and len(
                x := driver.ask(free, True)
            ):
                for point in x[:, None]:
                    submitted.send(point)
            if not submitted.out:
                return
            submitted.wait()
    except BaseException:
        submitted.drain()
        raise


def drive(
    problem: Problem,
    name: str,
    method: Method,
    model: ModelOptions,
    running: Running,
    executor: Any,
) -> Result:
    """Run a method to its end. With a budget of 0, the problem needs no function."""
    executor = _as_executor(executor)
    if running.max_evaluations == 0:
        with closing(Driver(problem, name, method, model, running)) as driver:
            return driver.result()
    simulator = simulator_of(problem, model.device)
    driver = Driver(problem, name, method, model, running)
    try:
        if executor is None:
            _in_process(driver, simulator)
        else:
            _on_executor(driver, simulator, executor)
        return driver.result()
    except BaseException as error:
        driver.ledger.attach(error)
        raise
    finally:
        driver.close()
