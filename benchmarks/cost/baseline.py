"""Whole runs against those of an earlier commit, in turns, each in a process of its own."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np

from benchmarks import common

ROOT = Path(__file__).parents[2]
PROGRAM = """
import json, sys, time
import torchbss as bss
method, names, options, seeds = json.loads(sys.argv[1])
getattr(bss, method)(bss.problems.rp53(), seed=0, device=options["device"])  # loads the kernels
problems, start = [getattr(bss.problems, name)() for name in names], time.perf_counter()
runs = [(getattr(bss, method)(p, seed=s, **options), p) for p in problems for s in seeds]
seconds = time.perf_counter() - start
memory = int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
error = (sum((r.probability / p.reference - 1) ** 2 for r, p in runs) / len(runs)) ** 0.5
print(json.dumps([seconds, memory, sum(r.n_evaluations for r, _ in runs), error]))
"""
PUBLISHED, PAPERS = "bayesian_subset_simulation", ["cantilever", "four_branch", "oscillator"]
WORK = {
    "estimate": ("estimate", PAPERS, {}),
    "million": (PUBLISHED, ["four_branch"], {"n_particles": 10**6}),
}


def run(folder: Path, method: str, names: list[str], options: dict, seed: int) -> list[float]:
    command = [sys.executable, "-c", PROGRAM, json.dumps([method, names, options, [seed]])]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def report(label: str, runs: list[list[float]]) -> float:
    seconds, memory, calls, errors = np.array(runs).T
    cells = f"{seconds.mean():.1f} s", f"{memory.max():.2f} GB", f"{calls.mean():.1f}"
    common.row(label, *cells, f"{common.rms(errors):.2%}")
    return seconds.mean()


def main() -> None:
    parser = common.parser(__doc__, seeds=5)
    parser.add_argument("work", nargs="*", default=[*WORK, "ten_million"])
    parser.add_argument("--commit", default="5a21289")
    options = parser.parse_args()
    seeds, device, times = common.seeds_of(options), {"device": options.device}, {}
    common.header("work", "mean time", "peak memory", "mean calls", "RMSE")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", options.commit, "torchbss"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(old, filter="data")
        for name in (name for name in WORK if name in options.work):
            method, names, own = WORK[name]
            pairs = [
                [run(f, method, names, own | device, s) for f in (Path(old), ROOT)] for s in seeds
            ]
            before = report(f"{name}, at {options.commit}", [pair[0] for pair in pairs])
            times[name] = report(name, [pair[1] for pair in pairs])
            print(f"{name}: {before / times[name]:.2f}× as fast")
    if "ten_million" in options.work:
        large = run(ROOT, PUBLISHED, ["four_branch"], {"n_particles": 10**7} | device, seeds[0])
        seconds = report("ten_million", [large])
        print(f"10⁷ over 10⁶ particles: {seconds / times.get('million', np.nan):.1f}× the time")


if __name__ == "__main__":
    main()
