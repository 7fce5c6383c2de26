"""Stop runs at random moments, by signals to the whole process group, and count the damage."""

import contextlib
import itertools
import json
import multiprocessing
import os
import random
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import psutil
import torch

import torchbss as bss
from benchmarks import common

EXECUTORS = "in-process", "threads", "processes", "dask"
SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGKILL
COUNTS = "stops", "solver runs", "lost", "repeated", "processes left", "folders left", "hung"
SOLVER = """
echo {{x1}} {{x2}} >> "$0/started"
sleep 0.3
awk 'BEGIN { printf "tip %.17g\\n", 1.5 * 6^4 / 2.6e4 * {{x1}} / ({{x2}})^3 }'
echo {{x1}} {{x2}} >> "$0/finished"
"""


@contextlib.contextmanager
def executor_of(kind: str, start: str) -> Iterator[Any]:
    if kind == "dask":
        import dask
        from distributed import Client, LocalCluster

        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            dask.config.set({"distributed.worker.multiprocessing-method": start}),
            LocalCluster(n_workers=2, **local) as cluster,
            Client(cluster) as client,
        ):
            yield client
    else:
        pools = {"threads": ThreadPoolExecutor, "processes": ProcessPoolExecutor}
        with pools[kind](2) if kind in pools else contextlib.nullcontext() as pool:
            yield pool


def job(folder: Path, kind: str, seed: int, start: str) -> None:
    """A user's script, in a process group of its own."""
    os.setsid()
    tempfile.tempdir = str(folder)
    os.dup2(os.open(folder / "stderr", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    solver = bss.Command(
        ["sh", "-c", SOLVER, folder], output=r"tip (\S+)", workdir=folder / "calls", timeout=60
    )
    beam = bss.problems.cantilever()
    with executor_of(kind, start) as executor:
        problem = bss.Problem(solver, beam.inputs, above=beam.above)
        (folder / "ready").touch()
        result = bss.estimate(
            problem, journal=folder / "journal", executor=executor, batch_size=2, seed=seed
        )
        right = result.converged and result.interval[0] <= beam.reference <= result.interval[1]
        (folder / "answer").write_text(str(int(right)))


def points_in(path: Path) -> list[tuple[float, ...]]:
    lines = path.read_text().splitlines() if path.exists() else []
    if path.name == "journal":
        return [tuple(record["x"]) for record in map(json.loads, lines) if "x" in record]
    return [tuple(map(float, line.split())) for line in lines]


def processes_left(folder: Path, group: int) -> int:
    def ours(process: psutil.Process) -> bool:
        with contextlib.suppress(psutil.Error, OSError):
            near = os.getpgid(process.pid) == group or str(folder) in process.cwd()
            return near and process.status() != psutil.STATUS_ZOMBIE
        return False

    return len(psutil.wait_procs(list(filter(ours, psutil.process_iter())), 0)[1])


def study(folder: Path, kind: str, signals: Iterator[int], seed: int, start: str) -> Counter[str]:
    """One estimate, stopped by each of `signals` in turn until it gets to its end."""
    rng, counts = random.Random(seed), Counter[str]()
    while not (folder / "answer").exists():
        (folder / "ready").unlink(missing_ok=True)
        run = multiprocessing.get_context("fork").Process(
            target=job, args=(folder, kind, seed, start)
        )
        run.start()
        while run.is_alive() and not (folder / "ready").exists():
            time.sleep(0.005)
        before = len(points_in(folder / "started"))
        if rng.random() < 0.75:  # or a slow machine would be stopped in its start-up alone
            while run.is_alive() and len(points_in(folder / "started")) == before:
                time.sleep(0.005)
        run.join(rng.uniform(0, 1))
        number = None if (folder / "answer").exists() else next(signals, None)
        assert run.pid is not None and not run.exitcode, (folder / "stderr").read_text()
        if number is not None:
            os.killpg(run.pid, number)
            counts["stops"] += 1
        run.join(120)
        if run.is_alive():
            counts["hung"] += 1
            os.killpg(run.pid, signal.SIGKILL)
        if number != signal.SIGKILL:  # or the solvers go on, for the next run to collect
            for _ in range(100):
                if not (left := processes_left(folder, run.pid)):
                    break
                time.sleep(0.05)
            counts["processes left"] += left
    started, finished, stored = (
        points_in(folder / name) for name in ("started", "finished", "journal")
    )
    counts["solver runs"] += len(started)
    counts["lost"] += len(set(started + finished) - set(stored))
    counts["repeated"] += len(started) - len(set(started))
    counts["folders left"] += len(list((folder / "calls").iterdir()))
    counts.update(estimates=1, right=int((folder / "answer").read_text()))
    return counts


def series(kind: str, stops: int, seed: int, start: str = "fork") -> Counter[str]:
    torch.set_num_threads(1)
    bss.estimate(bss.problems.cantilever(), seed=0)  # so that the forks begin at once
    signals, counts = itertools.islice(itertools.cycle(SIGNALS), stops), Counter[str]()
    while counts["stops"] < stops:
        with tempfile.TemporaryDirectory() as folder:
            counts.update(study(Path(folder), kind, signals, seed + counts["estimates"], start))
    return counts


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("executors", nargs="*", default=EXECUTORS)
    parser.add_argument("--stops", type=int, default=50, help="for each executor")
    parser.add_argument("--start", default="fork", help="how Dask starts its workers")
    options = parser.parse_args()
    common.header("executor", *COUNTS, "right answers")
    for kind in options.executors:
        counts = series(kind, options.stops, common.FIRST_SEED, options.start)
        common.row(
            kind, *(counts[name] for name in COUNTS), f"{counts['right']}/{counts['estimates']}"
        )


if __name__ == "__main__":
    main()
