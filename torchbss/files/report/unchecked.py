"""What a run has not checked, in sentences for whoever has to sign its result."""

from collections.abc import Iterator

from torchbss.analysis.summary import Summary
from torchbss.methods.queries import Purpose

_NEAREST = (
    "It approximates the limit state at one design point, and has no error bar. It did not look "
    "for other ways to fail."
)
_ONE_MODEL = "It trusts one smooth surrogate, and did not look for other ways to fail."
_BY_METHOD = {
    "form": _NEAREST,
    "sorm": _NEAREST,
    "importance_sampling": "It sampled only round the design points that it found or was given.",
    "subset_simulation": "It followed the output towards failure, and may have lost a narrow mode.",
    "monte_carlo": "",
    "bayesian_subset_simulation": _ONE_MODEL,
    "sequential_design": _ONE_MODEL,
    "under": "No call was made for these laws. The surrogate is that of a run with other laws.",
    "optimize": "That no cheaper design is safe rests on the surrogate alone.",
}
_PROBING = "estimate", "quantile", "sweep", "optimize"
_CRASHES = {"failure": "counted as failures", "safe": "counted as safe"}


def unchecked(run: Summary, converged: bool, modelled: bool) -> Iterator[str]:
    answer, findings = run.answer, run.findings
    if not converged:
        yield "The run did not converge, so its answer is a rough guide at best."
    yield (
        "The laws, the limits and the simulator were taken as given. A small probability depends "
        "on the far tails of the laws, which data seldom confirm."
    )
    if answer.method in _PROBING:
        probes = findings.purposes.count(Purpose.EXPLORE)
        looked = f" Of the calls, {probes:,} looked for other ways." * bool(findings.purposes)
        yield (
            "No method can prove that it found every way to fail: a narrow region of which the "
            f"output gives no hint can hide.{looked}"
        )
    if own := _BY_METHOD.get(answer.method):
        yield f"The method is {answer.method}. {own}"
    if modelled:
        yield (
            "The design point, the importances and the failures in the pictures come from the "
            "surrogate. The simulator has not run them."
        )
    if crashes := int(run.crashed().sum()):
        taken = _CRASHES.get(findings.event.on_error, "passed over")
        yield f"{crashes:,} of the calls crashed, and were {taken}."
    if (given := len(answer.x) - answer.n_evaluations) > 0 and answer.method != "under":
        tests = findings.purposes.count(Purpose.VERIFY)
        yield (
            f"Of the calls, {given:,} came from earlier runs, and {tests:,} were made to test them."
        )
    if findings.noise is not None:
        yield "The simulator's noise was taken as its error, and does not count towards failure."
