"""A result that rests on more of a law's tail than is known says so."""

from dataclasses import replace

import numpy as np
import torch
from scipy import special

from torchbss.methods.protocol import Outcome
from torchbss.problem.inputs import InputSpace

_NEGLIGIBLE = 0.002  # the share of the probability that may lie beyond a law's reach


def within_reach(outcome: Outcome, space: InputSpace) -> Outcome:
    scores = None
    if outcome.failures is not None and len(outcome.failures) and outcome.probability > 0:
        scores = space.correlate(outcome.failures).cpu().numpy()
    elif "design_point" in outcome.extras:
        scores = space.scores(outcome.extras["design_point"][None])
    for index, column in enumerate(space.marginals):
        for end in space.reach(column):
            beyond = float(special.ndtr(-abs(end)))
            lost = beyond > max(
                _NEGLIGIBLE * outcome.probability, 0 if outcome.probability else 1e-30
            )
            if not lost or np.isnan(outcome.probability):
                continue
            # A law whose tail the failures do not lean on can be cut anywhere.
            leaning = scores is None or np.mean(scores[:, index] / end > 0.8) > _NEGLIGIBLE
            if leaning or not outcome.converged:
                value = space.values(
                    end * torch.eye(space.dimension, device="cpu")[[index]].double()
                )[0, column].item()
                message = (
                    f"The law of {space.names[column]} can be computed only as far as {value:.6g}, "
                    f"which it passes with probability {beyond:.1g}: give a law with an exact "
                    "tail."
                )
                if "threshold" not in outcome.extras:
                    low, high = outcome.interval
                    widened = max(0.0, low - beyond), min(1.0, high + beyond)
                    outcome = replace(outcome, interval=widened)
                rest = "" if outcome.converged else f"{outcome.message} "
                return replace(outcome, converged=False, message=rest + message)
    return outcome
