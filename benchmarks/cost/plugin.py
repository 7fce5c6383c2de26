"""qLogSUR against brute force through BoTorch's `fantasize`, and the loop of docs/botorch.md."""

import time
import warnings
from pathlib import Path

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import settings
from torch import Tensor

import torchbss as bss
from benchmarks import common
from torchbss.acquisition import qLogSUR

STRIDE = 8  # brute force gets one candidate in so many: its time is proportional to their number


def toy_model(noise: float | None, dtype: torch.dtype = torch.float64, n: int = 10) -> SingleTaskGP:
    """With both transforms, and noise of this standard deviation, or inferred."""
    x = 10 * torch.rand(n, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    y = (100 + 30 * torch.sin(x[:, :1] / 2) + 4 * x[:, 1:]).to(dtype)
    variance = None if noise is None else torch.full_like(y, noise**2)
    with warnings.catch_warnings(action="ignore"):  # about noise below GPyTorch's floor
        model = SingleTaskGP(x.to(dtype), y, variance, input_transform=Normalize(2))
    model.covar_module.lengthscale = 0.3
    return model


def brute_force(
    model: SingleTaskGP, threshold: float, particles: Tensor, X: Tensor, count: int, criterion: str
) -> Tensor:
    """The drop in uncertainty `(count, b)` under each fantasy, for batches `X` `(b, q, d)`."""

    def uncertainty(model: SingleTaskGP) -> Tensor:
        total = 0
        for block in particles.split(128):
            posterior = model.posterior(block)
            p = torch.special.ndtr((posterior.mean - threshold) / posterior.variance.sqrt())
            total += (torch.minimum(p, 1 - p) if criterion == "J3" else p * (1 - p)).sum((-1, -2))
        return total / len(particles)

    with settings.fast_pred_var(False), warnings.catch_warnings(action="ignore"):
        before = uncertainty(model)
        return before - uncertainty(
            model.fantasize(X, SobolQMCNormalSampler(torch.Size([count]), seed=0))
        )


def speed(device: str) -> None:
    model, generator = toy_model(1.0, n=20).to(device), torch.Generator().manual_seed(1)
    particles, X = (
        10 * torch.rand(n, 2, generator=generator).double().to(device) for n in (10**4, 512)
    )
    X = X.unsqueeze(1)
    with torch.no_grad():
        ours = qLogSUR(model, 120.0, particles)(X).exp()[::STRIDE]
        seconds = common.best_time(lambda: qLogSUR(model, 120.0, particles)(X), 3)
        memory = common.peak_memory()
        start = time.perf_counter()
        few = X[::STRIDE].split(8)
        theirs = torch.cat([brute_force(model, 120.0, particles, x, 64, "J4").mean(0) for x in few])
        slow = (time.perf_counter() - start) * STRIDE
    difference = ((ours - theirs).abs().median() / ours.median()).item()
    assert difference < 0.05
    common.header("qLogSUR", "brute force", "ratio", "peak memory", "median difference")
    common.row(
        f"{seconds:.2f} s",
        f"{slow:.0f} s",
        f"{slow / seconds:.0f}×",
        f"{memory:.2f} GB",
        f"{difference:.1%}",
    )


def documented_loop(seed: int) -> float:
    code = common.examples_of(Path(__file__).parents[2] / "docs/botorch.md")[0]
    names: dict = {}
    with warnings.catch_warnings(action="ignore"):
        exec(
            code.replace("torch.manual_seed(0)", f"torch.manual_seed({seed})").replace(
                "print(", "("
            ),
            names,
        )
    assert len(names["X"]) <= 60
    return names["cloud"].probability / bss.problems.cantilever().reference - 1


def main() -> None:
    options = common.parser(__doc__, seeds=10).parse_args()
    errors = list(common.in_parallel(documented_loop, zip(common.seeds_of(options)), options.jobs))
    print(
        f"loop: {sum(abs(e) < 0.1 for e in errors)}/{len(errors)} within 10%:",
        *(f"{e:+.1%}" for e in errors),
    )
    speed(options.device)


if __name__ == "__main__":
    main()
