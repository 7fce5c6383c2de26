"""Kernel launches and host synchronisations per simulator call, counted without a GPU.

Every torch operation that is not a view counts as a launch, and a fused kernel as one. Reading a
value, copying to the host, and an operation whose result has a size that depends on the data each
count as a synchronisation. Tiles have the size that they have on a GPU.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchbss as bss
from benchmarks import common
from torchbss.ops import reference
from torchbss.ops.cpu import launch
from torchbss.surrogate.fitting import reml

_WAITS = ("_local_scalar_dense", "nonzero", "masked_select", "_linalg_eigh", "linalg_eigh")


@dataclass
class Traffic:
    launches: float = 0
    syncs: float = 0
    largest_transfer: int = 0  # rows of the longest tensor that went to the host
    paused: bool = False


class _Operations(TorchDispatchMode):
    def __init__(self, traffic: Traffic) -> None:
        super().__init__()
        self.traffic = traffic

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self.traffic.paused:
            name = op.overloadpacket.__name__
            masked = name == "index" and any(
                i is not None and i.dtype == torch.bool for i in args[1]
            )
            self.traffic.syncs += name in _WAITS or masked
            self.traffic.launches += not op.is_view and "empty" not in name
        return op(*args, **(kwargs or {}))


class _Transfers(TorchFunctionMode):
    def __init__(self, traffic: Traffic) -> None:
        super().__init__()
        self.traffic = traffic

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        traffic = self.traffic
        if op.__name__ in ("cpu", "tolist", "numpy") and not traffic.paused:
            traffic.syncs += op.__name__ != "numpy"  # on a GPU, that one follows a `cpu`
            traffic.largest_transfer = max([traffic.largest_transfer, *args[0].shape])
        return op(*args, **(kwargs or {}))


def measure_traffic(n_particles: int, calls: int = 24) -> Traffic:
    """Over the calls of `estimate` on four-branch that follow the first design."""
    traffic = Traffic()

    def as_one(function: Callable[..., Any], launches: int) -> Callable[..., Any]:
        def wrapped(*args: Any, **kwargs: Any) -> Any:
            traffic.paused = True
            result = function(*args, **kwargs)
            traffic.paused = False
            traffic.launches += launches
            return result

        return wrapped

    problem = bss.problems.four_branch()
    study = bss.Study(problem, n_particles=n_particles, seed=0, device="cpu", progress=False)
    study.tell(x := study.ask(7), problem.function(x))
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(reference, "_CPU_TILE", reference._GPU_TILE))
        for name in ("moments", "sur_sum", "pair_sum"):
            stack.enter_context(mock.patch.object(launch, name, as_one(getattr(launch, name), 1)))
        for name in ("fit", "fit_axes"):  # these run on the host whatever the device
            stack.enter_context(mock.patch.object(reml, name, as_one(getattr(reml, name), 0)))
        stack.enter_context(_Transfers(traffic))
        stack.enter_context(_Operations(traffic))
        for _ in range(calls):
            study.tell(x := study.ask(), problem.function(x))
    return Traffic(traffic.launches / calls, traffic.syncs / calls, traffic.largest_transfer)


def main() -> None:
    common.parser(__doc__).parse_args()
    common.header("n_particles", "launches a call", "synchronisations a call", "longest transfer")
    for m in (10**4, 10**5, 10**6):
        traffic = measure_traffic(m)
        common.row(
            f"{m:,}", f"{traffic.launches:.0f}", f"{traffic.syncs:.0f}", traffic.largest_transfer
        )


if __name__ == "__main__":
    main()
