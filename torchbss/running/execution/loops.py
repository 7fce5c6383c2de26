"""Ask, call, tell, until the method is satisfied or something stops the run."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import numpy as np

from torchbss.errors import warn
from torchbss.files.journal import Call
from torchbss.problem.problem import Problem
from torchbss.result import Result
from torchbss.running.driver import Driver, Method
from torchbss.running.execution.executors import workers_of
from torchbss.running.execution.parallel import Parallel
from torchbss.running.execution.replies import announce_wait, record
from torchbss.running.execution.signals import Stop
from torchbss.running.execution.task import perform
from torchbss.running.execution.with_coarse import coarse_simulator, driver_of
from torchbss.running.setup import Running
from torchbss.running.simulator import Crash, Simulator, Simulators, simulator_of
from torchbss.surrogate.options import ModelOptions

Finished = TypeVar("Finished")


def _call(driver: Driver, simulator: Simulator, stop: Stop, calls: list[Call]) -> bool:
    """False if a batch crashed as a whole, so that single calls must find the point at fault."""
    x = np.array([call.x for call in calls])
    with stop.shield():
        reply = perform(simulator, x, calls[0].token, driver.ledger.seeds(calls))
        if len(x) > 1 and isinstance(reply.returned, Crash) and reply.returned.fault is None:
            driver.ledger.spent += len(x)
            return False
        record(driver, x, reply, simulator, stop)
    return True


def in_process(driver: Driver, simulators: Simulators, stop: Stop, calls: list[Call]) -> None:
    """The calls of one batch, which are all for one simulator."""
    own, simulator = driver.of(calls[0]), simulators[calls[0].coarse]
    if not (simulator.vectorized and len(calls) > 1 and _call(own, simulator, stop, calls)):
        for call in calls:
            if own.room > 0 and driver.halt_reason() is None:
                _call(own, simulator, stop, [call])


def _to_the_end(driver: Driver, simulators: Simulators, stop: Stop) -> None:
    for call in driver.begun():
        _call(driver.of(call), simulators[call.coarse], stop, [call])
    while calls := driver.ask(driver.batch_size, resend=True):
        in_process(driver, simulators, stop, calls)


def drive(
    problem: Problem,
    name: str,
    method: Method,
    model: ModelOptions,
    running: Running,
    executor: Any,
) -> Result:
    """Run a method to its end. With a budget of 0, the problem needs no function."""
    return drive_to(Driver.result, problem, name, method, model, running, executor)


def drive_to(
    finish: Callable[[Driver], Finished],
    problem: Problem,
    name: str,
    method: Method,
    model: ModelOptions,
    running: Running,
    executor: Any,
) -> Finished:
    """The same, for any kind of answer. If `finish` raises, the calls are not lost."""
    workers = workers_of(executor)
    if running.max_evaluations == 0:
        with closing(driver_of(problem, name, method, model, running)) as driver:
            return finish(driver)
    simulators = {False: simulator_of(problem, model.device, model.named_device)}
    simulators |= coarse_simulator(problem, model)
    if workers is not None and running.batch_size is None and (count := workers.count() or 0) > 1:
        warn(f"the executor has {count} workers, but one call is made at a time: set batch_size")
    driver = driver_of(problem, name, method, model, running, makes_calls=True)
    try:
        if workers is not None:
            workers.start()
        with Stop(partial(announce_wait, driver)) as stop:
            if workers is None:
                _to_the_end(driver, simulators, stop)
            else:
                Parallel(driver, simulators, workers, stop).run(driver.begun())
            return finish(driver)
    except BaseException as error:
        driver.rescue.attach(error)
        raise
    finally:
        driver.close()
