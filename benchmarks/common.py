"""What the benchmarks share: arguments, running seeds in parallel, timing and tables."""

import argparse
import multiprocessing
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

# The defaults were tuned on seeds below this one, so the published figures start here.
FIRST_SEED = 2000


def parser(description: str | None, seeds: int | None = None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--device", default="cpu", help="cpu or cuda")
    if seeds is not None:
        arguments.add_argument("--seeds", type=int, default=seeds, help="runs per row")
        arguments.add_argument("--first-seed", type=int, default=FIRST_SEED)
        arguments.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    return arguments


def seeds_of(options: argparse.Namespace) -> range:
    return range(options.first_seed, options.first_seed + options.seeds)


def in_parallel(function: Callable[..., Any], tasks: Iterable[tuple], jobs: int) -> Iterator[Any]:
    """`function(*task)` in order, on `jobs` processes of one thread each."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, torch.set_num_threads, (1,)) as pool:
        yield from pool.map(function, *zip(*tasks, strict=True))


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_memory() -> float:
    """Of this process, in GB. `getrusage` would report its parent's, if that is higher."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def examples_of(page: Path) -> list[str]:
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def rms(values: Sequence[float] | np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
