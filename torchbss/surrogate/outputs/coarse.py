"""What a coarse simulator tells the model of the fine one.

The model of the coarse calls gives one more coordinate (Perdikaris and others 2017), and says which
inputs are likely to matter. Only fine calls are fitted, so a wrong coarse model misleads nothing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchbss.ops import differences
from torchbss.surrogate import tuning
from torchbss.surrogate.belief import Belief
from torchbss.surrogate.features import with_slopes

_TYPICAL, _PLACES = 256, 6  # draws that scale the coordinate; the latest calls that give its slopes
_STEP = 0.5  # of those, which then also feel an input that acts by its square


@dataclass(frozen=True, eq=False)
class Coarse:
    """The margin of one limit, with a mean of 0 and a deviation of 1 under the input law."""

    belief: Belief
    centre: float
    scale: float
    slopes: np.ndarray  # (d,) their root mean squares

    @classmethod
    def of(cls, whole: Belief, number: int) -> "Coarse | None":
        """None unless the limit has a model of its values."""
        kept = [j for j, c in enumerate(whole.components) if c.output == number and not c.valueless]
        cuts = next((own.rules for own in whole.outputs if own.number == number), None)
        if not cuts or not any(whole.components[j].warp for j in kept):
            return None
        within = frozenset(frozenset(map(kept.index, cut)) for cut in cuts)
        belief = whole.only(kept, within).on_host()

        def margin(z: Tensor) -> Tensor:
            return belief(z).margin()

        draws = np.random.default_rng(0).normal(size=(_TYPICAL, belief.dimension))
        typical = margin(torch.from_numpy(draws))
        nearest = margin(belief.called).abs().argsort()[:_PLACES]
        slopes = differences.forward(margin, belief.called[nearest], _STEP)[1].numpy()
        if not (typical.std() > 0 and slopes.any() and np.isfinite(slopes).all()):
            return None
        return cls(belief, typical.mean().item(), typical.std().item(), (slopes**2).mean(0) ** 0.5)

    def __call__(self, z: Tensor) -> Tensor:
        """`(..., 1)`."""

        def scaled(z: Tensor) -> Tensor:
            return (self.belief(z).margin().unsqueeze(1) - self.centre) / self.scale

        return with_slopes(scaled, z, z.new_full(z.shape[-1:], differences.STEP))

    def weights(self, usual: np.ndarray) -> np.ndarray:
        """Of the other coordinates, from their `usual` ones; and then of this one."""
        shares, (doubt, lead) = usual / usual.sum(), tuning.COARSE_WEIGHTS
        if len(usual) == len(self.slopes):
            shares = doubt * shares + (1 - doubt) * self.slopes / self.slopes.sum()
        return np.append(shares, lead)

    def agreement(self, z: np.ndarray, values: np.ndarray) -> float:
        """Its squared correlation with the first fine `values`; 0 if that is low, or may be chance.

        Later calls crowd round the limit state, where even a good coarse model would show none.
        """
        rows = np.flatnonzero(np.isfinite(values))[: tuning.first_calls(z.shape[1])]
        own, values = self(torch.from_numpy(z[rows])).numpy()[:, 0], values[rows]
        if len(rows) < 4 or not (np.ptp(own) > 0 and np.ptp(values) > 0):
            return 0.0
        tests, (least, chance) = (stats.pearsonr, stats.spearmanr), tuning.COARSE_AGREES
        found = (test(own, values) for test in tests)
        squares = (r.statistic**2 for r in found if r.statistic**2 > least and r.pvalue < chance)
        return float(max(squares, default=0.0))
