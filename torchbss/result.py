"""What every method returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchbss.analysis import display, modes
from torchbss.analysis.conclusion import concluded
from torchbss.analysis.findings import Findings
from torchbss.analysis.inputs import other_laws, sensitivity
from torchbss.analysis.summary import Summary
from torchbss.answer import Answer
from torchbss.files import export
from torchbss.files.report import contents
from torchbss.files.saved import archive, results
from torchbss.files.saved.kinds import Opener
from torchbss.methods.protocol import Outcome
from torchbss.over_time import OverTime
from torchbss.problem.problem import Problem
from torchbss.records import Exceedance, Mode, Sensitivity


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
        samples: `(k, d)` equally weighted draws of the inputs given failure. A method with a
            surrogate draws them from that, so the simulator has not run them.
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

    @property
    def settings(self) -> dict[str, Any]:
        """How it was made, as plain values: `method`, `seed` and the method's other arguments by
        their names; then `laws`, `dependence`, `limits`, `simulator` and `versions`.
        """
        return summary_of(self).settings()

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
        rows = summary_of(self).course()
        return OverTime(np.array(self.times), *rows)

    def modes(self) -> tuple[Mode, ...]:
        """The separate ways to fail, the most likely first."""
        return summary_of(self).modes()

    def by_name(self, x: Any) -> dict[str, Any]:
        """Points, such as `design_point` or `samples`, as in `Problem.by_name`."""
        return self._findings.outline.by_name(x)

    def importances(self, block: str | None = None) -> dict[str, float]:
        """How far failure moves each input from its law. The shares sum to 1.

        For a plane limit state they are FORM's importance factors. A vector or a field has one
        share. Name it as `block` to get the parts that its values have in that share.
        """
        return summary_of(self).importances(block)

    def sensitivities(self, inputs: Sequence[str] | None = None) -> dict[str, Sensitivity]:
        """The derivatives of the probability in the mean and standard deviation of `inputs`.

        By default these are all the random inputs. Discrete and conditional ones are refused. The
        values of a block move together.
        """
        return sensitivity.sensitivities(self._findings, inputs)

    def exceedance(self, thresholds: Sequence[float] | np.ndarray | None = None) -> Exceedance:
        """The probability of passing other thresholds, with a band. Needs a surrogate."""
        return summary_of(self).exceedance_at(thresholds)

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
        y = np.column_stack([self.y])
        other = make_result(problem, "under", outcome, 0, self.x, y, probes=self.probes)
        own = {"rtol": float(rtol), "run": (run := self.settings), "simulator": run["simulator"]}
        findings_of(other).settings.update(own)
        return other

    def plot(self, *, units: Mapping[str, str] | None = None) -> Any:
        """One matplotlib figure with the main pictures of `torchbss.plot`, and its `units`."""
        from torchbss.pictures.sheet import sheet

        return sheet(summary_of(self), units)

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

    def save(self, path: Any) -> None:
        """Write a file that `torchbss.load` opens with the same numbers, and with no simulator.

        The file is written whole or not at all, and holds no code.
        """
        arrays = archive.Arrays()
        node = results.packed(summary_of(self), arrays, Opener())
        archive.write(path, {"holds": "result", "results": [node]}, arrays)

    def report(self, path: Any, *, units: Mapping[str, str] | None = None) -> None:
        """Write one HTML page for a reviewer, which fetches nothing. `units` is as in `plot`."""
        summary = summary_of(self)

        def pictures() -> list[tuple[str, bytes]]:
            from torchbss.pictures.sheet import of_report

            return of_report(summary, units)

        contents.write(path, summary, [summary], self.settings, display.rows_of(self), pictures)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def findings_of(result: Result) -> Findings:
    return result._findings  # noqa: SLF001 (this module's own class)


def summary_of(result: Result) -> Summary:
    return Summary(result, findings_of(result))


def make_result(
    problem: Problem, method: str, outcome: Outcome, *calls: Any, **more: Any
) -> Result:
    """The further arguments are those of `concluded`."""
    fields, findings = concluded(problem, method, outcome, *calls, **more)
    return Result(_findings=findings, **fields)
