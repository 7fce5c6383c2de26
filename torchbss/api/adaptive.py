"""`estimate`, its ask-and-tell form `Study`, and its inverse `quantile`."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np

from torchbss import arguments
from torchbss.api.recording import described, recorded, recording
from torchbss.errors import JournalError, SimulatorError, warn
from torchbss.files.journal import Call, PathLike
from torchbss.methods.adaptive.estimate import estimate_steps
from torchbss.methods.adaptive.quantile import quantile_steps, without_a_threshold
from torchbss.problem.problem import Problem
from torchbss.result import Result
from torchbss.running.data import read_pair, read_points
from torchbss.running.driver import Driver, Method
from torchbss.running.execution.loops import drive, drive_to, in_process
from torchbss.running.execution.replies import announce_wait
from torchbss.running.execution.signals import Stop
from torchbss.running.execution.with_coarse import coarse_simulator, driver_of
from torchbss.running.ledger import stack
from torchbss.running.setup import Callback, Device, Running, model_options, particle_count

N_PARTICLES = 2000


def _method(rtol: float, n_particles: int) -> Method:
    return partial(estimate_steps, rtol=arguments.tolerance(rtol), n_particles=n_particles)


@recording
def estimate(
    problem: Problem,
    *,
    rtol: float = 0.05,
    max_evaluations: int | None = None,
    n_particles: int = N_PARTICLES,
    batch_size: int | None = None,
    data: Any = None,
    journal: PathLike | None = None,
    executor: Any = None,
    callback: Callback | None = None,
    max_time: float | None = None,
    kernel: Any = None,
    model: Any = None,
    backend: str = "auto",
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
    retry_crashes: bool = False,
) -> Result:
    """The probability of failure, in as few simulator calls as the tolerance allows.

    It runs Bayesian subset simulation, refines the surrogate until the 95% interval lies within
    `±rtol` of the estimate, and looks for missed failure modes before it stops. Any exception that
    ends the run, Ctrl-C included, carries the finished calls as `.x` and `.y`.

    Args:
        problem: the simulator, its inputs and the failure event.
        rtol: the relative half-width asked of the interval.
        max_evaluations: the budget of calls: 500 by default, or 1000 with `noise` or
            `stochastic`; 2000 at most. Calls in `journal` count towards it; those in `data`
            do not.
        n_particles: particles in the walk through the levels, and the least size of the pool on
            which the probability is integrated. The accuracy follows `rtol`, not this.
        batch_size: points chosen together or, with an executor, calls kept in flight; 1 by default.
        data: earlier runs: `(x, y)`, a `Result`, a DataFrame, or the path of a journal, CSV or
            xlsx file.
        journal: a file that receives each result as it arrives, and from which a run resumes.
        executor: a `concurrent.futures.Executor` or a Dask `Client` that makes the calls.
        callback: gets a `Step` after each call, and ends the run by returning `True`.
        max_time: seconds after which no new call is started.
        kernel: a GPyTorch kernel on the standardised random inputs. It is copied, and takes the
            place of the automatic choice of smoothness.
        model: a function or class that builds your own unfitted BoTorch model or `ExactGP` from
            `X` `(n, d)` and `Y` `(n, 1)`, in your units. It takes the place of the automatic one.
        backend: `"auto"`, `"torch"`, `"numba"` or `"triton"`.
        seed: makes the run repeatable. Global random states are never touched.
        device: where the particles live. `None` takes CUDA, if there is one, from 100,000
            particles on or with `tensors=True`.
        progress: whether to show a progress line; by default in terminals and notebooks only.
        retry_crashes: whether to try every crash in `journal` and `data` again.
    """
    size = particle_count(problem, "n_particles", n_particles)
    surrogate = model_options(problem, device, backend, kernel, model=model, n_particles=size)
    running = Running(
        max_evaluations,
        batch_size,
        data,
        journal,
        callback,
        max_time,
        seed,
        progress,
        retry_crashes,
    )
    return drive(problem, "estimate", _method(rtol, size), surrogate, running, executor)


@recording
def quantile(
    problem: Problem,
    probability: float,
    *,
    rtol: float = 0.05,
    n_particles: int = N_PARTICLES,
    kernel: Any = None,
    model: Any = None,
    backend: str = "auto",
    device: Device = None,
    executor: Any = None,
    **running: Any,
) -> Result:
    """The threshold that the output passes with this probability, on the side the problem names.

    The value of the problem's own threshold plays no part. The result has `threshold`, and its
    `interval` is on the threshold.

    Args:
        problem: the simulator and its inputs, with `above` or `below` to name the side.
        probability: between 1e-25 and 1.
        rtol: the run ends when the probability of passing the threshold is known to `±rtol`.
        n_particles: the least size of the pool on which the probability is integrated.
        kernel: as in `estimate`.
        model: as in `estimate`.
        backend: as in `estimate`.
        device: as in `estimate`.
        executor: as in `estimate`.
        **running: `max_evaluations`, `batch_size`, `data`, `journal`, `callback`, `max_time`,
            `seed`, `progress` and `retry_crashes`, as in `estimate`.
    """
    size = particle_count(problem, "n_particles", n_particles)
    surrogate = model_options(problem, device, backend, kernel, model=model, n_particles=size)
    surrogate = replace(surrogate, jumps=False)
    problem.event.needs_one_threshold("quantile")
    if arguments.fraction("probability", probability) < 1e-25:
        raise ValueError(f"probability must be at least 1e-25, not {probability!r}")
    if probability * (1 + arguments.tolerance(rtol)) >= 1:
        warn(
            f"probability={probability!r} is within rtol of 1, so one end of the interval will be "
            f"infinite: ask for {1 - probability:.3g} on the other side"
        )
    method = partial(
        quantile_steps,
        probability=float(probability),
        rtol=arguments.tolerance(rtol),
        n_particles=size,
    )

    def finish(driver: Driver) -> Result:
        return driver.conclusion(partial(without_a_threshold, float(probability)))[0]

    return drive_to(finish, problem, "quantile", method, surrogate, Running.of(running), executor)


class Study:
    """`estimate`, with the simulator calls made by you.

    The arguments are those of `estimate`, without `executor`. The problem's function may be `None`.
    As a context manager, a study closes itself. Several threads may share one.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        rtol: float = 0.05,
        max_evaluations: int | None = None,
        n_particles: int = N_PARTICLES,
        batch_size: int | None = None,
        data: Any = None,
        journal: PathLike | None = None,
        callback: Callback | None = None,
        max_time: float | None = None,
        kernel: Any = None,
        model: Any = None,
        backend: str = "auto",
        seed: int | None = None,
        device: Device = None,
        progress: bool | None = None,
        retry_crashes: bool = False,
    ) -> None:
        self._arguments = described(locals())
        size = particle_count(problem, "n_particles", n_particles)
        surrogate = model_options(problem, device, backend, kernel, model=model, n_particles=size)
        method = _method(rtol, size)
        running = Running(
            max_evaluations,
            batch_size,
            data,
            journal,
            callback,
            max_time,
            seed,
            progress,
            retry_crashes,
        )
        self._driver = driver_of(problem, "estimate", method, surrogate, running)
        self._coarse = coarse_simulator(problem, surrogate)

    @property
    def done(self) -> bool:
        """Whether the goal is met or the budget is spent. A late result can reopen a study."""
        with self._driver.turn:
            if done := self._driver.stop_reason() is not None:
                self._driver.progress.close()
        return done

    @property
    def pending(self) -> np.ndarray:
        """`(q, d)`: the points asked for and not yet told, by this process or an earlier one."""
        return self._driver.ledger.pending_points()

    @property
    def x(self) -> np.ndarray:
        """`(n, d)`: the points of all finished calls."""
        return self._driver.ledger.arrays()[0]

    @property
    def y(self) -> np.ndarray:
        """Their values."""
        return self._driver.problem.event.shown(self._driver.ledger.arrays()[1])

    def ask(self, n: int | None = None) -> np.ndarray:
        """The next `n` points `(n, d)`, `batch_size` by default, allowing for those still out.

        There are fewer, or none, if the study is done or the budget has no room for them. If the
        problem has a coarse simulator, the study calls that itself, here.
        """
        driver = self._driver
        with driver.turn:
            count = driver.batch_size if n is None else arguments.count("n", n, 1, 256)
            while (calls := driver.ask(count)) and calls[0].coarse:
                self._call_coarse(calls)
            blocked = not calls and driver.stop_reason() is None
        if blocked:
            warn(
                f"ask has no new point until some of the {len(self.pending)} in study.pending are "
                "told or cancelled"
            )
        return stack(calls, len(driver.problem.names))[0]

    def _call_coarse(self, calls: list[Call]) -> None:
        try:
            with Stop(partial(announce_wait, self._driver)) as stop:
                in_process(self._driver, self._coarse, stop, calls)
        except BaseException as error:
            self._driver.rescue.attach(error)
            raise

    def tell(self, x: Any, y: Any) -> None:
        """Give results: in any order, in part, rounded, or for points never asked.

        NaN stands for a crash. With `on_error="raise"` it raises `SimulatorError`, once all the
        results given are recorded; the study can go on. A result that was told before is passed
        over. If the journal cannot be written, the error carries all calls as `.x` and `.y`.
        If the problem has gradients, `y` may be a tuple `(values, gradients)`.
        """
        x, y, gradients = read_pair(x, y, self._driver.problem)
        try:
            new = self._driver.tell(x, y, None, gradients)
        except (OSError, JournalError, SimulatorError) as error:
            self._driver.rescue.attach(error)
            raise
        self._driver.warn_of_conflicts(new)

    def cancel(self, x: Any) -> None:
        """Give up pending points whose results will never come."""
        self._driver.ledger.cancel(read_points(x, self._driver.problem)[0])

    def result(self) -> Result:
        """The answer so far. It can be taken at any time, and does not end the study."""
        with self._driver.turn:
            return recorded(self._driver.result(), self._arguments)

    def close(self) -> None:
        """Release the journal for other processes."""
        self._driver.close()

    def __repr__(self) -> str:
        return f"<Study: {len(self.x)} calls, {len(self.pending)} pending>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Study cannot be pickled: give it journal=, and open that again")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
