"""The progress line."""

import math
import sys
from typing import Any

from tqdm import tqdm

from torchbss.records import Step


class _Line(tqdm):
    monitor_interval = 0  # its monitor thread would outlive the run

    def __init__(self, text: str) -> None:
        super().__init__(desc=text, bar_format="{desc} [{elapsed}]", leave=False)


class _Output:
    """One output of a notebook's cell, changed in place. Each printed line would be stored."""

    def __init__(self, text: str) -> None:
        show = sys.modules["IPython.display"].display
        self.handle = show({"text/plain": text}, raw=True, display_id=True)

    def set_description_str(self, text: str) -> None:
        self.handle.update({"text/plain": text}, raw=True)

    def close(self) -> None:
        self.set_description_str("")


def _in_a_notebook() -> bool:
    """Spyder's console runs a kernel too, but cannot change an output."""
    if "IPython.display" not in sys.modules or "spyder_kernels" in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


class Progress:
    def __init__(self, show: bool | None) -> None:
        """None shows it in terminals and notebooks only."""
        if show is None:
            show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.show = show
        self.line: Any = None

    def update(self, step: Step) -> None:
        if not self.show:
            return
        text = f"{step.phase}: {step.n_evaluations:,} calls"
        if math.isfinite(step.probability):
            low, high = step.interval
            known = (
                "a guess, with no interval yet"
                if (low, high) == (0, 1)
                else f"{low:.3g} to {high:.3g}"
            )
            text += f", p = {step.probability:.3g} ({known})"
        if self.line is None:
            self.line = (_Output if _in_a_notebook() else _Line)(text)
        else:
            self.line.set_description_str(text)

    def close(self) -> None:
        if self.line is not None:
            self.line.close()
            self.line = None
