"""What every method returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchbss.analysis import caveats, diagnostics, display, exceedance, modes
from torchbss.analysis.findings import Findings
from torchbss.analysis.inputs import importance, other_laws, sensitivity
from torchbss.analysis.outputs import shares
from torchbss.analysis.outputs.history import course
from torchbss.analysis.reach import within_reach
from torchbss.answer import Answer
from torchbss.files import export
from torchbss.integration.sampled import sampled
from torchbss.methods.protocol import Outcome
from torchbss.over_time import OverTime
from torchbss.problem.problem import Problem
from torchbss.records import Exceedance, Mode, Sensitivity, Step


class _DesignPoint:
    """That of the method; or else that of the surrogate, which is searched for when it is read."""

    def __set__(self, result: "Result", point: np.ndarray | None) -> None:
        vars(result)["design_point"] = point

    def __get__(self, result: "Result | None", owner: type) -> np.ndarray | None:
        if result is None:
            return None
        findings = findings_of(result)
        if vars(result)["design_point"] is None and findings.belief and len(findings.failures):
            vars(result)["design_point"] = result.modes()[0].point
            vars(result)["design_point"].setflags(write=False)
        return vars(result)["design_point"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Answer):
    """An answer with its error bar. It is immutable and picklable, and in the user's units.

    Attributes:
        probability: the estimate; for `quantile`, the probability asked for.
        interval: `(low, high)` at 95%, surrogate and sampling error together. For `quantile` it
            is on `threshold`.
        threshold: the problem's threshold, or the one that `quantile` found. NaN if it has several
            limits.
        converged: whether the method met its goal.
        message: why it stopped, and what to do next.
        n_evaluations: every simulator call of this run, the first design included.
        n_coarse: the same for a coarse simulator. Its calls are in none of the other attributes.
        x: the points `(n, d)`, given data included.
        y: their values `(n,)`, or `(n, k)` for a system. NaN marks a crash.
        gradients: theirs, `(n, d)` or `(n, k, d)`, with NaN for none. `None` if no call gave any,
            and after a method without a surrogate.
        probes: `(n,)` which calls were probes for missed failure modes.
        names: of the columns, as in `Problem`.
        outputs: the outputs' names, or `None` if they have none.
        method: the name of the function that made this result.
        stages: one `Stage` per level.
        history: one `Step` per call; for methods without a surrogate, per block of calls.
        samples: `(k, d)` equally weighted draws of the inputs given failure.
        diagnostics: one `LeaveOneOut` per output that has a surrogate of its values.
        components: for a system, the share of the failures in which each output's cut set fails,
            by the output's name or number. Key `"crash"` holds the share that are crashes, with
            `on_error="failure"`.
        violations: the same shares by output and side, as in `{("offset", "below"): 0.46}`: the
            largest first, and without the limits that are never passed.
        times: the problem's, or `None`.
        design_point: the most likely failure `(d,)` of the leading mode. It is `None` if no failure
            was found, and after `monte_carlo` and `subset_simulation`.
        reliability_index: -Φ⁻¹(probability).
        importance_factors: for `form`, `sorm` and `importance_sampling`, each input's squared
            direction cosine at the design point.
        unexplained: the share of the output's variance that the surrogate takes as scatter; for a
            system, the largest. `None` without a surrogate.
        calls_needed: about how many more calls `rtol` needs: 0 when converged, and `None` when
            nothing can be said.
    """

    _findings: Findings
    design_point: _DesignPoint = _DesignPoint()  # noqa: RUF009 (a descriptor)

    def __post_init__(self) -> None:
        for holder in (self, self._findings, *self.stages, *self.diagnostics):
            for value in vars(holder).values():
                if isinstance(value, np.ndarray):
                    value.setflags(write=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @cached_property
    def model(self) -> Any:
        """The surrogate as a BoTorch model in the user's units.

        It takes `(..., q, d)` tensors on the CPU, and has one output per modelled output. A warped
        output shows as the Gaussian with the same median and the same probability of failure. It
        is `None` for a classical method, and for an output of which only the side of the threshold
        is modelled. An output in pieces shows the piece that rules at each point.
        """
        from torchbss.analysis.model import model_of

        return model_of(self._findings)

    def partial_factors(self, quantiles: Mapping[str, float]) -> dict[str, float]:
        """The factors that lead from characteristic values to the design point.

        Args:
            quantiles: by input name, the quantile that is its characteristic value.

        Returns:
            By the same names: the characteristic over the design value for a resistance, which
            failure lowers, and the design over the characteristic value for a load.
        """
        return modes.partial_factors(self._findings.space, self.design_point, quantiles)

    def over_time(self) -> OverTime:
        """The probability of having failed by each of the problem's `times`.

        It needs a surrogate, or failures among the stored calls.
        """
        rows = course(self._findings)
        return OverTime(np.array(self.times), *rows)

    def modes(self) -> tuple[Mode, ...]:
        """The separate ways to fail, the most likely first."""
        return modes.find_modes(self._findings)

    def by_name(self, x: Any) -> dict[str, Any]:
        """Points, such as `design_point` or `samples`, as in `Problem.by_name`."""
        return self._findings.space.by_name(x)

    def importances(self, block: str | None = None) -> dict[str, float]:
        """How far failure moves each input from its law. The shares sum to 1.

        For a plane limit state they are FORM's importance factors. A vector or a field has one
        share. Name it as `block` to get the parts that its values have in that share.
        """
        return importance.importances(self._findings, self.importance_factors, block)

    def sensitivities(self, inputs: Sequence[str] | None = None) -> dict[str, Sensitivity]:
        """The derivatives of the probability in the mean and standard deviation of `inputs`.

        By default these are all the random inputs. Discrete and conditional ones are refused. The
        values of a block move together.
        """
        return sensitivity.sensitivities(self._findings, inputs)

    def exceedance(self, thresholds: Sequence[float] | np.ndarray | None = None) -> Exceedance:
        """The probability of passing other thresholds, with a band. Needs a surrogate."""
        return exceedance.exceedance(self._findings, self.y, thresholds)

    def under(
        self,
        inputs: Any,
        *,
        correlation: Any = None,
        correlation_kind: str = "copula",
        rtol: float = 0.2,
    ) -> "Result":
        """The result for other input laws, from the calls already made.

        Args:
            inputs: a dict of the laws that change, a list of all the laws, or a joint law.
            correlation: a new correlation; by default the old copula stays.
            correlation_kind: as in `Problem`.
            rtol: a `TorchBSSWarning` is issued, and `converged` is false, unless the calls support
                the new probability to this tolerance.
        """
        problem, outcome = other_laws.under(
            self._findings, inputs, correlation, correlation_kind, rtol
        )
        y = self.y.reshape(len(self.x), -1)
        return make_result(problem, "under", outcome, 0, self.x, y, probes=self.probes)

    def plot(self, *, units: Mapping[str, str] | None = None) -> Any:
        """One matplotlib figure with the main pictures of `torchbss.plot`, and its `units`."""
        from torchbss.pictures.sheet import sheet

        return sheet(self, self._findings, lambda: self.design_point, units)

    def to_dict(self) -> dict[str, Any]:
        """The answer and the calls as plain Python values."""
        return export.to_dict(self)

    def to_dataframe(self) -> Any:
        """The calls as a pandas DataFrame, which `data=` takes back."""
        return export.to_dataframe(self)

    def to_csv(self, path: Any) -> None:
        """Write the calls at full precision, as a file that `data=` takes back.

        A path that ends in `.xlsx` gets a workbook, with 16 digits.
        """
        export.to_csv(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def findings_of(result: Result) -> Findings:
    return result._findings  # noqa: SLF001 (this module's own class)


def make_result(
    problem: Problem,
    method: str,
    outcome: Outcome,
    n_evaluations: int,
    x: np.ndarray,
    y: np.ndarray,
    history: tuple[Step, ...] = (),
    probes: np.ndarray | None = None,
    purposes: tuple[str, ...] = (),
    deadline: float = math.inf,
) -> Result:
    """Past the `deadline`, on the monotonic clock, work that only refines is left out."""
    outcome = caveats.within_the_fit(within_reach(outcome, problem.space))
    space, event, belief, failures = problem.space, problem.event, outcome.belief, outcome.failures
    extras: dict[str, Any] = {"threshold": event.threshold} | outcome.extras
    if "threshold" in outcome.extras and math.isfinite(extras["threshold"]):
        event = event.with_limit(event.oriented(extras["threshold"]))
    limits, samples = (
        event.limits(y.shape[1]),
        x[:0] if failures is None else space.to_user(failures),
    )
    among_calls = sampled(event, samples, x, y, method) if event.system and not belief else None
    causes = among_calls.shares if among_calls else None
    if belief is not None:
        belief = belief.surveyed()
        extras["diagnostics"] = diagnostics.leave_one_out(belief, limits)
        extras["unexplained"] = diagnostics.unexplained(belief)
        if failures is not None and (event.system is not None or event.on_error == "failure"):
            causes = shares.limit_shares(
                belief, failures, max(outcome.probability, 1e-300), deadline
            )
    if causes is not None:
        extras["components"] = shares.by_output(causes, event, limits, y.shape[1])
        extras["violations"] = shares.by_side(causes, event, limits)
    findings = Findings(
        method,
        space,
        event,
        limits,
        problem.noise,
        None if belief is None else belief.on_host(),
        np.empty((0, space.dimension)) if failures is None else failures.cpu().numpy(),
        float(outcome.probability),
        None if "threshold" in outcome.extras else outcome.interval,
        bool(outcome.converged),
        outcome.unseen,
        outcome.draws,
        purposes,
        problem.stochastic,
        among_calls,
        extras.pop("_coarse", ()),
    )
    pieces = diagnostics.pieces_found(belief, event, limits) if belief else ""
    return Result(
        probability=float(outcome.probability),
        interval=(float(outcome.interval[0]), float(outcome.interval[1])),
        converged=bool(outcome.converged),
        message=outcome.message + pieces + caveats.ties(event, y) + caveats.cut_fields(space),
        n_evaluations=n_evaluations,
        calls_needed=0 if outcome.converged else outcome.calls_needed,
        x=x,
        y=event.shown(y),
        probes=np.zeros(len(x), bool) if probes is None else probes.copy(),
        names=space.names,
        outputs=problem.outputs,
        times=problem.times,
        method=method,
        stages=outcome.stages,
        history=history,
        samples=samples,
        _findings=findings,
        **extras,
    )
