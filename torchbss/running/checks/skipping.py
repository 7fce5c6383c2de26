"""With `on_error="skip"` a crash is taken to say nothing about its point. This tests that.

A chance crash has working calls right beside it. Where those crash too, there is a region of
unknown meaning, and the run cannot converge. Nor can it if crashes are commoner towards failure.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy import special, stats
from scipy.spatial.distance import cdist
from torch import Tensor

from torchbss.integration.interval import UNSEEN
from torchbss.methods.first_design import lean_size
from torchbss.methods.protocol import Outcome, Request, Run, finished
from torchbss.methods.queries import Purpose, Query, proposing

FALSE_ALARM = 1e-3  # the chance that a test blames crashes that are scattered
ADVICE = "They say something about their points: set on_error='failure' or on_error='safe'."
_BESIDE = 0.02  # in standard deviations: small against any region, and large against rounding
_SMALLEST_MODE = UNSEEN * 0.05  # as a share of the estimate; a smaller region is passed over


@dataclass(frozen=True)
class _Crashes:
    untested: np.ndarray  # (u, d) places beside which a call is still wanted
    clustered: np.ndarray  # (c, d) places at which too many have crashed for chance
    unanswered: np.ndarray  # (a, d) the crashes without a working call beside them


def _crashes(run: Run, probability: float) -> _Crashes:
    """A crash too far out to matter is tested nearer in, where a region would begin to matter."""
    z, known = run.data.z, ~np.isnan(run.data.z).any(1)
    crashed, worked = z[known & ~run.usable()], z[run.usable()]
    unanswered = crashed[cdist(crashed, worked).min(1, initial=np.inf) > 3 * _BESIDE]
    radius = -special.ndtri(_SMALLEST_MODE * probability) if 0 < probability < 1 else np.inf
    norms = np.linalg.norm(unanswered, axis=1, keepdims=True)
    places = unanswered * np.minimum(1, radius / norms.clip(1e-9))
    places = run.problem.space.snapped(torch.from_numpy(places)).numpy()
    places = places[cdist(places, worked).min(1, initial=np.inf) > 3 * _BESIDE]
    counts = (cdist(places, crashed) < 3 * _BESIDE).sum(1)
    # The rate of chance crashes is that of first tries, or a region would raise it.
    first = ~np.tril(cdist(z[known], z[known]) < 3 * _BESIDE, -1).any(1)
    rate = min(0.5, (1 + (~run.usable()[known])[first].sum()) / (2 + first.sum()))
    clustered = (counts - 1) * math.log(rate) < math.log(FALSE_ALARM)
    return _Crashes(places[~clustered], places[clustered], unanswered)


def _lean_towards_failure(run: Run) -> bool:
    """By the ranks of the predicted margins at the crashes, among those of all calls.

    A call beside an earlier crash is left out: it was made for that crash, and shares its rank.
    """
    known, belief = ~np.isnan(run.data.z).any(1), run.fitter.belief
    z, crashed = run.data.z[known], ~run.usable()[known]
    first = ~(np.tril(cdist(z, z) < 3 * _BESIDE, -1) & crashed).any(1)
    if belief is None or (crashed := crashed[first]).all() or not crashed.any():
        return False
    margins = belief(run.tensor(z[first])).margin().cpu().numpy()
    test = stats.mannwhitneyu(margins[crashed], margins[~crashed], alternative="greater")
    return bool(test.pvalue < 5 * FALSE_ALARM)  # one test a run, where clusters get one each


def _beside(run: Run, places: np.ndarray, count: int, pending: Tensor) -> Tensor:
    free = cdist(places, pending.cpu().numpy()).min(1, initial=np.inf) > 3 * _BESIDE
    places = places[free][:count]
    offsets = np.random.default_rng(len(run.data.z)).normal(size=places.shape)
    return run.tensor(places + _BESIDE * offsets / np.linalg.norm(offsets, axis=1, keepdims=True))


def _judged(run: Run, request: Request, crashes: _Crashes) -> Outcome:
    outcome = request.conclude()
    if len(crashes.clustered):
        point = run.problem.space.to_user(run.tensor(crashes.clustered[:1]))[0]
        message = f"The crashes cluster at {run.problem.space.describe(point)}. {ADVICE}"
    elif _lean_towards_failure(run):
        message = f"The crashes lean towards failure. {ADVICE}"
    elif len(crashes.untested) and outcome.converged:
        return replace(outcome, converged=False, message="Some crashes await a call beside them.")
    else:
        return outcome
    nothing = (-math.inf, math.inf) if "threshold" in outcome.extras else (0.0, 1.0)
    return replace(outcome, converged=False, interval=nothing, message=message)


def skipping(run: Run, request: Request) -> Request:
    """The method's request, with the calls that its crashes need."""
    recent = np.isnan(run.data.y[-2 * lean_size(run.dimension) :]).any(1)
    if run.event.on_error != "skip" or not np.isnan(run.data.y).any():
        return request
    done, frequent = request.propose is None, recent.sum() >= lean_size(run.dimension)
    crashes = _crashes(run, request.probability if done else math.nan)
    conclude = partial(_judged, run, request, crashes)
    if (done or frequent) and len(crashes.clustered):
        return finished(conclude)
    if (done or frequent) and len(crashes.untested):
        propose = run.confined(proposing(partial(_beside, run, crashes.untested), Purpose.CONFIRM))
        return replace(request, phase="testing a crash", propose=propose, conclude=conclude)
    if (inner := request.propose) is None:
        return finished(conclude)

    def elsewhere(count: int, pending: Tensor) -> list[Query]:
        return inner(count, torch.cat([pending, run.tensor(crashes.unanswered)]))

    return replace(request, propose=elsewhere, conclude=conclude)
