"""How long `estimate` takes to hand back, after `max_time`, a callback's stop and Ctrl-C.

Each run is stopped at a random moment. The simulator's own time is left out.
"""

import contextlib
import os
import signal
import threading
import time

import numpy as np

import torchbss as bss
from benchmarks import common
from benchmarks.real.accuracy import case_named

STOPS = "max_time", "callback", "Ctrl-C"


def latency(name: str, stop: str, seed: int, longest: float, device: str) -> float | None:
    """None if the run ended before it was stopped."""
    case = case_named(name, seed)
    problem, wait = case.problem(), np.random.default_rng(seed).uniform(0.05, 1) * longest
    due, asked, inside = time.monotonic() + wait, [], []

    def timed(x: np.ndarray) -> np.ndarray:
        start, values = time.monotonic(), case.function(x)
        inside.append(max(0.0, time.monotonic() - max(start, due)))
        return values

    def callback(step: object) -> bool:
        asked.extend(now for now in [time.monotonic()] if now > due)
        return bool(asked)

    timer = threading.Timer(wait, os.kill, (os.getpid(), signal.SIGINT))
    options = {"max_time": {"max_time": wait}, "callback": {"callback": callback}}.get(stop, {})
    problem.function = timed
    if not options:
        timer.start()
    with contextlib.suppress(KeyboardInterrupt):
        bss.estimate(problem, rtol=case.rtol, seed=seed, device=device, progress=False, **options)
    timer.cancel()
    late = time.monotonic() - (asked[0] if asked else due + sum(inside))
    return late if late > 0 else None


def main() -> None:
    parser = common.parser(__doc__, seeds=5)
    parser.add_argument("names", nargs="*", default=["snm18", "column285", "bowl:1000"])
    parser.add_argument("--longest", type=float, default=20.0, help="seconds before a stop")
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    bss.estimate(bss.problems.cantilever(), seed=0, device=options.device, progress=False)
    common.header("problem", *(f"{stop}: median, longest" for stop in STOPS))
    for name in options.names:
        cells = []
        for place, stop in enumerate(STOPS):
            seeds = (seed + place * options.seeds for seed in common.seeds_of(options))
            runs = (latency(name, stop, seed, options.longest, options.device) for seed in seeds)
            times = [seconds for seconds in runs if seconds is not None]
            cells.append(f"{np.median(times):.2f} s, {max(times):.2f} s" if times else "")
        common.row(name, *cells)


if __name__ == "__main__":
    main()
