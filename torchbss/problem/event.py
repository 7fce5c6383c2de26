"""What counts as failure."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

CutSets = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Limits:
    """The m finite limits of an event, by output. An output in a window has two."""

    outputs: np.ndarray  # (m,) their numbers
    signs: np.ndarray  # (m,) 1 where failure lies above the limit, and -1 where below
    levels: np.ndarray  # (m,) the limits, times their signs

    def read(self, y: np.ndarray) -> np.ndarray:
        """Outputs `(..., k)` as values `(..., m)`, each of which fails above its level."""
        return y[..., self.outputs] * self.signs

    def side(self, index: int) -> str:
        return "above" if self.signs[index] > 0 else "below"


@dataclass(frozen=True)
class Event:
    """An output fails above its entry of `above`, or below that of `below`.

    Both have one entry for each output, or one for all. An infinite entry is no limit.
    """

    above: tuple[float, ...]
    below: tuple[float, ...]
    system: str | CutSets | None = None
    on_error: str = "raise"
    outputs: tuple[str, ...] = ()  # their names, if they have any
    times: tuple[float, ...] = ()  # one for each output, if they are a history
    maybe_one: bool = False  # whether a single output is no system

    @cached_property
    def _distinct(self) -> set[tuple[float, float]]:
        sides = (1.0, self.above), (-1.0, self.below)
        return {(sign, v) for sign, values in sides for v in values if sign * v != math.inf}

    @property
    def uniform(self) -> bool:
        """Whether it has one threshold, on one side."""
        return len(self._distinct) == 1

    @property
    def threshold(self) -> float:
        return min(self._distinct)[1] if self.uniform else math.nan

    @property
    def sign(self) -> float:
        return min(self._distinct)[0] if self.uniform else math.nan

    @property
    def limit(self) -> float:
        """The threshold, times the sign that puts failure above it."""
        return self.sign * self.threshold

    def oriented(self, threshold: Any) -> Any:
        """From a threshold to its `limit`, and back."""
        return self.sign * threshold

    def with_limit(self, limit: float) -> "Event":
        name = "above" if self.sign > 0 else "below"
        moved = (v if math.isinf(v) else self.sign * limit for v in getattr(self, name))
        own: dict[str, Any] = {name: tuple(moved)}
        return replace(self, **own)

    def needs_one_threshold(self, purpose: str) -> None:
        if not self.uniform:
            raise ValueError(
                f"{purpose} needs one threshold on one side, and this problem has several limits: "
                "return each output over its limit, with a single above= or below="
            )

    @cached_property
    def _limits(self) -> dict[int, Limits]:
        return {}

    def limits(self, outputs: int = 1) -> Limits:
        """For a simulator with so many outputs."""
        if (outputs := max(outputs, self.fewest_outputs)) not in self._limits:
            levels = np.broadcast_to(np.c_[self.above, np.negative(self.below)], (outputs, 2))
            rows, sides = np.nonzero(levels != math.inf)
            self._limits[outputs] = Limits(rows, 1.0 - 2 * sides, levels[rows, sides])
        return self._limits[outputs]

    @cached_property
    def unlimited(self) -> tuple[int, ...]:
        """The outputs that are only stored."""
        free = np.isposinf(self.above) & np.isneginf(self.below)
        return tuple(np.flatnonzero(free).tolist())

    def limited(self, y: np.ndarray) -> np.ndarray:
        """`y` `(n, k)` with 0 for the `unlimited`, so that a NaN there is no crash."""
        if not self.unlimited or y.shape[1] != self.count:
            return y
        y = y.copy()
        y[:, self.unlimited] = 0.0
        return y

    @property
    def crashes_count(self) -> bool:
        """Whether a crash says on which side its point lies."""
        return self.on_error in ("failure", "safe")

    def key(self, output: int) -> int | str:
        return self.outputs[output] if self.outputs else int(output)

    def label(self, output: int) -> str:
        if self.outputs:
            return self.outputs[output]
        return f"time {self.times[output]:g}" if self.times else f"output {output}"

    def cut_sets(self, outputs: int) -> CutSets:
        """The system fails when all the outputs of any one of these sets fail."""
        if isinstance(self.system, tuple):
            return self.system
        limited = np.unique(self.limits(outputs).outputs).tolist()
        return (tuple(limited),) if self.system == "parallel" else tuple(zip(limited))

    @property
    def count(self) -> int | None:
        """Of the outputs, if the problem states it."""
        if self.system is None:
            return 1
        return len(self.outputs or self.times) or (len(self.above) if self.above[1:] else None)

    @property
    def fewest_outputs(self) -> int:
        cuts = self.system if isinstance(self.system, tuple) else ((0,),)
        return self.count or 1 + max(map(max, cuts))

    def shown(self, y: np.ndarray) -> np.ndarray:
        """`(n, k)` outputs as the user gets them: `(n,)` unless they are a system."""
        return y[:, 0] if self.system is None or (self.maybe_one and y.shape[1] == 1) else y

    def _excess(self, y: Tensor) -> Tensor:
        above, below = y.new_tensor([self.above, self.below])
        over = (y - above).masked_fill(above.isinf(), -math.inf)
        return over.maximum((below - y).masked_fill(below.isinf(), -math.inf))

    def scales(self, y: Tensor) -> Tensor | None:
        """`(k,)` from a few calls `y`, to put limits in different units on one scale."""
        if self.uniform or not len(y):
            return None
        y = y.masked_fill(~y.isfinite(), math.nan)
        spreads = (y - y.nanmedian(0).values).square().nanmean(0).sqrt()
        gaps = self._excess(y).abs().nanmedian(0).values
        # An output that has not varied counts as farther from its limit than any that has.
        farthest = (gaps / spreads).nan_to_num(0, 0).max().clamp_min(1)
        scales = spreads.where(spreads > 0, gaps / (2 * farthest))
        return scales.where(scales.isfinite() & (scales > 0), 1.0)

    def margin(self, y: Tensor, scales: Tensor | None = None) -> Tensor:
        """`(n, k)` outputs as `(n,)` numbers that are positive on failure.

        A crash is +inf if it means failure and -inf otherwise. It may be one NaN for all outputs.
        """
        excess = self._excess(y.expand(-1, max(y.shape[1], self.fewest_outputs)))
        excess = excess if scales is None else excess / scales
        if self.system in (None, "series"):
            margins = excess.amax(1)
        else:
            cuts = self.cut_sets(excess.shape[1])
            margins = torch.stack([excess[:, list(cut)].amin(1) for cut in cuts]).amax(0)
        crash = math.inf if self.on_error == "failure" else -math.inf
        return margins.masked_fill(excess.isnan().any(1), crash)

    def crashed(self, y: Tensor) -> Tensor:
        """`(n,)`."""
        return self._excess(y).isnan().any(1) if self.unlimited else y.isnan().any(1)


def tightest(events: list[Event]) -> Event:
    """Whatever fails in one of these events, which differ only in their limits, fails in it."""
    above, below = np.array([(event.above, event.below) for event in events]).swapaxes(0, 1)
    ends = above.min(0).tolist(), below.max(0).tolist()
    return replace(events[0], above=tuple(ends[0]), below=tuple(ends[1]))
