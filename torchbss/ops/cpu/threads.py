"""Which threads do the work on the CPU.

The fused kernels run on threads of our own, as many as torch has. Numba's threading layers clash
with torch's OpenMP, with `fork` and with callers on several threads.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_blas_lock = threading.RLock()
_set_aside = ContextVar("set_aside", default=0)  # torch's threads, while it may use only one


@cache
def _libraries(api: str) -> ThreadpoolController:
    return ThreadpoolController().select(internal_api=api)


@cache
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    """One pool per process, as threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="torchbss")


def available() -> int:
    return _set_aside.get() or torch.get_num_threads()


def share(work: Callable[[], None], pieces: int) -> None:
    """Run `work` here, and on as many helpers as can get one of its `pieces`."""
    count = available() - 1
    helpers = [_helpers(os.getpid(), count).submit(work) for _ in range(min(count, pieces - 1))]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@contextmanager
def serial_blas() -> Iterator[None]:
    """On small matrices, OpenBLAS's spinning threads only take the cores from the others."""
    with _blas_lock, _libraries("openblas").limit(limits=1):
        yield


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Leave all threads to the fused kernels: to wake torch's costs more than a small operation.

    OpenMP's limit binds this thread alone. That of `torch.set_num_threads` would also bind, for
    good, a simulator's thread that starts meanwhile.
    """
    token = _set_aside.set(available())
    try:
        with serial_blas(), _libraries("openmp").limit(limits=1):
            yield
    finally:
        _set_aside.reset(token)
