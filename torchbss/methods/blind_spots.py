"""What a converged run says of the failure modes that it may have left out."""

from torchbss.methods.half_spaces import cleared, directions, radius, still_open
from torchbss.methods.protocol import Run


def blind_spots(run: Run, probability: float) -> str:
    """What the user is told of the places where a mode of this probability could lie unseen."""
    modes = _failed_probes(run) + _open_directions(run, probability)
    return _untried_states(run, probability) + modes + _remedy(run) * bool(modes)


def _untried_states(run: Run, probability: float) -> str:
    states, names = run.states, run.problem.space.names
    if not states.borders or (mass := states.left_out(run.data.z[run.usable()])) < probability:
        return ""
    first, *others = (repr(names[column]) for column in states.borders)
    what = "combinations of the inputs' states" if others else f"states of {first}"
    return f" The {what} that no call has tried have a probability of {mass:.2g}."


def _failed_probes(run: Run) -> str:
    """A model of many inputs may pass over a probe. Its mode is then left out, however large."""
    if (belief := run.learn()) is None or not run.fitter.options.pieces:
        return ""  # noise, or the user's own model, may miss the calls
    failed = (run.data.exploratory & run.probed_failures())[run.rows_of(belief)]
    there = belief(belief.called)
    safe = there.shifted(there.sd).margin() < 0  # at the threshold, the model's error decides
    if not (count := (failed & safe.cpu().numpy()).sum()):
        return ""
    return (
        f" The surrogate predicts safety at {count} of the probes that failed, so the estimate may"
        " lack a failure mode."
    )


def _open_directions(run: Run, probability: float) -> str:
    fresh = directions(run, seed=1)[2]  # the probes were chosen to cover the usual ones
    if (left := len(still_open(run, fresh, cleared(run), radius(probability))) / len(fresh)) <= 0.5:
        return ""
    return f" The probes left {left:.0%} of the directions unexplored."


def _remedy(run: Run) -> str:
    single = run.data.y.shape[1] == 1
    return (
        " If the output is the worst of several, return them all, with system=." * single
        + " If you know of another way to fail, give one call there in data=."
    )
