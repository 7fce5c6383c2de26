"""A run's surrogate as a BoTorch model in the user's units."""

import copy
from collections.abc import Iterator

import numpy as np
import torch
from botorch.models.model import Model, ModelList
from torch import Tensor

from torchbss.analysis.conditioning import SurrogateModel
from torchbss.analysis.diagnostics import own_outputs
from torchbss.analysis.findings import Findings
from torchbss.problem.marginals.continuous import Marginal
from torchbss.problem.space import Space
from torchbss.smc.structure import minimal
from torchbss.surrogate.belief import Belief, Output
from torchbss.surrogate.features import with_slopes
from torchbss.surrogate.posterior import Process, Projection


class _Surrogate:
    """One output's posterior, at points in the user's units."""

    def __init__(self, belief: Belief, output: Output, space: Space, sign: float) -> None:
        self._belief, self._output, self._space, self._sign = belief, output, space, sign

    @property
    def dimension(self) -> int:
        return len(self._space.names)

    def _to_normal(self, X: Tensor) -> Tensor:
        """Exact values, with the slopes attached for gradients."""
        space, scores = self._space, []
        if space.fields or not space.plain:
            steps = 1e-5 * torch.tensor(space.spreads, device="cpu")
            steps[space.stepped] = 0
            return with_slopes(
                lambda x: torch.from_numpy(space.to_normal(space.nearest_possible(x.numpy()))),
                X,
                steps,
            )
        for column, law in space.marginals.items():
            assert isinstance(law, Marginal)
            x = X[..., column]
            z = torch.as_tensor(
                law.to_normal(np.clip(x.detach().numpy(), *law.support)), device="cpu"
            )
            slope = (law.from_normal(z + 1e-5) - law.from_normal(z - 1e-5)) / 2e-5
            scores.append(z + (x - x.detach()) * torch.where(slope > 0, 1 / slope, 0.0))
        return self._space.decorrelate(torch.stack(scores, dim=-1))

    def _pieces(self, X: Tensor) -> Iterator[tuple[Process, Projection, Tensor, Tensor]]:
        """For each piece: its process, the points, and its median and slope where it rules, or 0.

        The slope is that of the chord to the threshold, which keeps P(failure) exact.
        """
        belief, z = self._belief, self._to_normal(X)
        ruling = belief.ruling(self._output, z.detach().reshape(-1, z.shape[-1])).reshape(
            z.shape[:-1]
        )
        for index in belief.pieces(self._output.number):
            part = belief.components[index]
            assert part.warp is not None
            points, warp = part.posterior.project(z), part.warp
            latent = part.posterior.mean(points)
            level = latent.new_tensor(part.level if abs(part.level) < 1e6 else 0.0)
            gap = torch.where((latent - level).abs() < 1e-6, 1e-6, latent - level)
            slope = (warp.excess(level + gap) - warp.excess(level)) / gap
            median = self._sign * (warp.threshold + warp.excess(latent))
            yield (
                part.posterior,
                points,
                median.where(ruling == index, 0),
                slope.where(ruling == index, 0),
            )

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        pairs = zip(self._pieces(a), self._pieces(b), strict=True)
        terms = [
            process.covariance(left, right) * first.unsqueeze(-1) * second.unsqueeze(-2)
            for (process, left, _, first), (_, right, _, second) in pairs
        ]
        return sum(terms[1:], terms[0])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        terms = [
            torch.stack([median, slope**2 * process.noise, slope**2 * process.smallest_variance])
            for process, _, median, slope in self._pieces(X)
        ]
        mean, noise, floor = sum(terms[1:], terms[0])
        return mean, noise, floor


class _Outputs(ModelList):
    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> "_Outputs":
        """`Y` `(..., n, k)` has a column for each output."""
        return _Outputs(
            *(
                model.condition_on_observations(
                    X, Y[..., [j]], noise=None if noise is None else noise[..., [j]]
                )
                for j, model in enumerate(self.models)
            )
        )


def model_of(findings: Findings) -> Model | None:
    if not findings.modelled:
        return None
    belief, limits, models = findings.surrogate("model"), findings.limits, dict[int, Model]()

    def add(belief: Belief, output: Output) -> None:
        if (number := int(limits.outputs[output.number])) not in models:
            own = belief.components[belief.pieces(output.number)[0]].model
            ours = _Surrogate(belief, output, findings.space, float(limits.signs[output.number]))
            models[number] = copy.deepcopy(own) if isinstance(own, Model) else SurrogateModel(ours)

    for output, _ in own_outputs(belief):
        add(belief, output)
    for part in belief.survey():
        for index, number in enumerate(part.numbers.tolist()):
            alone = Belief((part.column(index),), minimal([[0]]), belief.called)
            add(alone, Output(number, alone.cuts))
    ordered = [models[number] for number in sorted(models)]
    return _Outputs(*ordered) if len(ordered) > 1 else next(iter(ordered), None)
