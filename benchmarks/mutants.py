"""Plant one fault at a time in a copy of the source, and see whether the quick tests find it."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import common

ROOT = Path(__file__).parents[1]
# For each folder of tests: a file, a piece of it, and what takes its place.
FAULTS = {
    "problem": [
        ("problem/dependence/copulas.py", "(self.freedom + earlier.shape[1])", "self.freedom"),
    ],
    "design": [
        ("methods/adaptive/design/sweep.py", "refined[-1:] + refined[:1]", "refined[:1]"),
        (
            "methods/adaptive/design/optimize.py",
            "outcome.interval[1] <= limit.probability",
            "outcome.interval[0] <= limit.probability",
        ),
    ],
    "smc": [
        ("integration/sampling_error.py", "ndtri(0.975)", "ndtri(0.95)"),
        (
            "integration/sampling_error.py",
            "failures + 1, n - failures",
            "failures + 2, n - failures",
        ),
        (
            "integration/interval.py",
            "self.surrogate, self.sampling, modes",
            "self.surrogate, modes",
        ),
        ("smc/population.py", "excess + (1 + excess) * population.squared_cov", "excess"),
        ("smc/population.py", "concentration - 1 / size", "concentration / 2"),
        ("smc/mixture.py", "erfinv_().mul_(2**0.5)", "erfinv_().mul_(1.4)"),
        ("smc/resampling.py", "alpha=1 / count", "alpha=0.5 / count"),
        ("smc/climb.py", "score(z).asinh()", "score(z)"),
        ("integration/sampler.py", "ddof=1)) / count", "ddof=1)) / count**2"),
    ],
    "ops": [
        ("criteria/formulas.py", "(1 - rho2) / (1 + rho2)", "(1 - rho2) / (1 + rho2 / 2)"),
    ],
    "criteria": [
        (
            "criteria/lookahead.py",
            "self.whitening @ covariances",
            "0 * self.whitening @ covariances",
        ),
        ("criteria/lookahead.py", "variance * (1 / share - 1)", "variance * (1 - share)"),
        ("criteria/cloud.py", "importance.sum() / count /", "importance.sum() / (2 * count) /"),
        ("criteria/selection.py", "cloud.doubts().sum(1) + TINY", "cloud.masses() + TINY"),
    ],
    "surrogate": [
        ("surrogate/linalg.py", "squared * decay / 3", "squared * decay / 4"),
        ("surrogate/fitting/reml.py", "len(x) - np.count_nonzero(~model.proper)", "len(x)"),
        ("surrogate/fitting/calibration.py", "errors[::-1]", "errors"),
        ("surrogate/fitting/choice.py", "cost -= 2 * (len(x) - 1) *", "cost -= (len(x) - 1) *"),
        ("surrogate/belief.py", "factor * c.inflation for", "factor for"),
        ("surrogate/fitting/rounding.py", "_OFF_GRID) + 0.5)", "_OFF_GRID) + 1)"),
        ("surrogate/pieces/evidence.py", "(shape + 0.5) * np.log1p", "shape * np.log1p"),
    ],
    "integration": [
        ("integration/fresh.py", "return trust * gap,", "return 0 * gap,"),
        (
            "integration/fresh.py",
            "least = max(call_variance(cloud), ",
            "least = min(call_variance(cloud), ",
        ),
        ("integration/subspace.py", "(d - r) * math.log(spread)", "0"),
    ],
    "methods": [
        ("integration/interval.py", "_SAME_SIGN = 2.0", "_SAME_SIGN = 1.0"),
        ("integration/interval.py", "math.hypot(values, size)", "values"),
        ("methods/adaptive/quantile.py", "(1, spread, 1 / spread)", "(1, spread, 1)"),
        ("methods/half_spaces.py", "initial=-np.inf).min()", "initial=-np.inf).max()"),
        ("methods/queries.py", "np.linalg.norm(z) > far + 1e-9", "far < math.inf"),
    ],
}


def first_failure(folder: str, file: str, old: str, new: str) -> str:
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name)
        for part in "torchbss", "tests", "benchmarks":
            shutil.copytree(ROOT / part, copy / part)
        shutil.copy(ROOT / "setup.cfg", copy)
        source = copy / "torchbss" / file
        source.write_text(source.read_text().replace(old, new))
        command = [sys.executable, "-m", "pytest", "-qx", "-m", "not slow", f"tests/{folder}"]
        environment = os.environ | {"PYTHONPATH": name, "OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    failed = [line for line in done.stdout.splitlines() if line.startswith(("FAILED", "ERROR"))]
    return failed[0].split()[1] if failed else "**none**"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="only faults with one of these")
    words = parser.parse_args().words
    faults = [(folder, *fault) for folder, own in FAULTS.items() for fault in own]
    faults = [fault for fault in faults if any(word in " ".join(fault) for word in words)]
    common.header("file", "fault", "found by")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = pool.map(lambda fault: first_failure(*fault), faults)
        for (_, file, old, new), test in zip(faults, found, strict=True):
            common.row(file, f"`{old}` → `{new}`", test)


if __name__ == "__main__":
    main()
