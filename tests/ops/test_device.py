"""Whole runs on an emulated CUDA device, the choice of device, and what happens when it fails."""

import ast
import multiprocessing
import pickle
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchbss as bss
from tests.helpers import (
    BEAM,
    ROOT,
    Counted,
    Z,
    assert_right,
    beam,
    belief_of,
    close,
    deflection,
    fitted,
)
from torchbss import check
from torchbss.criteria import selection
from torchbss.criteria.cloud import make_cloud
from torchbss.criteria.selection import NAMES
from torchbss.ops.moving import moved
from torchbss.ops.placement import place
from torchbss.ops.reference import prediction as reference

pytest.importorskip("triton")

from benchmarks.cost.second_device import CPU, CUDA, SecondDevice
from benchmarks.cost.traffic import measure_traffic
from benchmarks.own_models import single_task
from torchbss.ops.cuda import launch

pytestmark = pytest.mark.slow

ON = {"device": "cuda", "seed": 0}


@pytest.fixture
def gpu():
    with SecondDevice(default=True) as device:
        yield device


def skewed(function=lambda x: np.log(x[:, 0]) + x[:, 1], **options):
    inputs = [stats.lognorm(1.0), Z]
    return bss.Problem(function, inputs, above=3 * 3**0.5, correlation={(0, 1): 0.5}, **options)


def test_the_emulation_catches_a_misplaced_tensor(gpu):
    with pytest.raises(RuntimeError, match="same device"):
        torch.zeros(2) + torch.zeros(2, device="cpu")
    with pytest.raises(TypeError, match="NumPy"):
        torch.zeros(2).numpy()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backend": "torch"},
        {"batch_size": 3},
        {"kernel": bss.Matern(3.0)},
        {"model": single_task},
    ],
    ids=["triton", "torch", "batches", "kernel", "model"],
)
def test_estimate(options):
    with SecondDevice(default=True) as gpu:
        result = bss.estimate(skewed(), rtol=0.2, **ON, **options)
        assert gpu.peak_bytes > 0 and bool(gpu.variants) == ("backend" not in options)
        stored = pickle.dumps(result)
    assert_right(result, Z.sf(3), 0.1)
    assert pickle.loads(stored).exceedance([5.0]).probability[0] == close(Z.sf(5 / 3**0.5), 0.2)


def test_pieces_crashes_and_the_analyses(gpu):
    def function(x):
        return np.where(x[:, 0] < -2.5, np.nan, np.maximum(x[:, 0], x[:, 1] - 0.3))

    result = bss.estimate(bss.Problem(function, [Z, Z], above=3, on_error="safe"), rtol=0.2, **ON)
    assert_right(result, Z.sf(3) + Z.sf(3.3), 0.1)
    assert len(result.modes()) == 2 and result.sensitivities() and result.plot() is not None
    assert result.model.posterior(torch.zeros(1, 2, device="cpu").double()).mean.abs() < 1
    assert len(gpu.variants) == len({name for name, *_ in gpu.variants}) + 4  # the criteria


def test_outputs_that_share_a_process(gpu):
    fan = np.array([np.cos(angles := np.arange(10) * np.pi / 5), np.sin(angles)])
    problem = bss.Problem(lambda x: x @ fan, [Z, Z], above=3, times=angles)
    result = bss.estimate(problem, rtol=0.2, **ON)
    radii = 3 / np.cos(np.linspace(0, np.pi / 10, 1001))
    assert_right(result, np.exp(-(radii**2) / 2).mean(), 0.1)
    assert "shared" in result.diagnostics[0].model and result.design_point is not None
    assert result.over_time().probability[0] == close(Z.sf(3), 0.1)


def test_inputs_with_atoms(gpu):
    problem = bss.Problem(lambda x: x[:, 0] + x[:, 1], [stats.bernoulli(0.2), Z], above=4)
    assert_right(bss.estimate(problem, rtol=0.2, **ON), 0.2 * Z.sf(3) + 0.8 * Z.sf(4), 0.1)


def test_quantile_and_study(gpu):
    assert bss.quantile(skewed(), Z.sf(3), **ON).threshold == close(3 * 3**0.5, 0.01)
    study = bss.Study(beam(), max_evaluations=12, **ON)
    while not study.done:
        study.tell(x := study.ask(), deflection(*x.T))
    assert study.result().interval[0] <= BEAM <= study.result().interval[1]


@pytest.mark.parametrize("criterion", ["J1", "J3", "tIMSE", "U", "EFF", "maximin"])
def test_the_published_methods(criterion, gpu):
    sequential = bss.sequential_design(
        skewed(), criterion=criterion, n_samples=20_000, max_evaluations=16, **ON
    )
    assert sequential.probability == close(Z.sf(3), 0.6)
    if criterion == "J3":
        assert bss.bayesian_subset_simulation(skewed(), **ON).probability == close(Z.sf(3), 0.5)


@pytest.mark.parametrize("tensors", [False, True])
@pytest.mark.parametrize(
    "method", ["monte_carlo", "subset_simulation", "importance_sampling", "form", "sorm"]
)
def test_the_classical_methods(method, tensors, gpu):
    def function(x):
        assert x.is_cuda if tensors else isinstance(x, np.ndarray)
        return x[:, 0] + x[:, 1]

    problem = bss.Problem(function, [Z, Z], above=2 * 2**0.5, tensors=tensors)
    options = {"n_samples": 10**5} if method == "monte_carlo" else {}
    result = getattr(bss, method)(problem, **options, device=None if tensors else "cuda")
    assert result.probability == close(Z.sf(2), 0.25)


def test_sweep_and_optimize(gpu):
    def family(strength):
        return bss.Problem(
            lambda load, r: load - r, {"load": Z, "r": stats.norm(strength, 1)}, above=0
        )

    swept = bss.sweep(family, [3.0, 5.0], rtol=0.2, **ON)
    assert swept.probability == close(Z.sf(np.array([3, 5]) / 2**0.5), 0.1)
    design = bss.optimize(
        family, {"strength": (2, 8)}, cost=lambda strength: strength, probability=1e-3, **ON
    )
    assert design.parameters["strength"] == close(Z.isf(1e-3) * 2**0.5, 0.02)


def test_the_acquisition_functions(gpu, monkeypatch):
    x = torch.randn(12, 2, dtype=torch.float64)
    model = single_task(x, x[:, :1]).eval()
    found = bss.acquisition.failure_particles(model, [Z, Z], above=1.0, n_particles=200, seed=0)

    @torch.no_grad()
    def values():
        return bss.acquisition.qLogSUR(model, 1.0, found.particles, found.weights)(-x[:, None])

    fused = values()
    assert fused.is_cuda and gpu.variants
    monkeypatch.setattr(launch, "_launch", no_compiler)
    bss.ops.placement.fault.cache_clear()
    with pytest.warns(bss.TorchBSSWarning, match="torch backend on cuda"):
        assert torch.allclose(values(), fused, atol=1e-4)


def test_every_new_tensor_names_its_device():
    factories = {function.__name__ for function in torch.utils._device._device_constructors()}
    for file in (ROOT / "torchbss").rglob("*.py"):
        for call in ast.walk(ast.parse(file.read_text())):
            if isinstance(call, ast.Call) and ast.unparse(call.func) in (
                f"torch.{f}" for f in factories
            ):
                assert "device" in {word.arg for word in call.keywords}, f"{file}:{call.lineno}"


def test_cuda_is_the_default_only_where_it_can_repay(gpu):
    assert place(None, "auto", 2000) == place(None, "numba", 10**6) == (CPU, "numba")
    for choice in place(None, "auto", 10**5), place(None, "auto", 0, True), place(None, "triton"):
        assert (choice[0].type, choice[1]) == ("cuda", "triton")
    gpu.peak_bytes = gpu.bytes = 0
    bss.Study(beam(), seed=0).ask()
    assert gpu.peak_bytes < 1000  # GPyTorch makes its parameters on the default device


def no_compiler(*_, **__):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.parametrize(
    "kernel", ["moments", "weigh", "search", "move", "propose", "tabulate", "criterion_sums"]
)
def test_a_wrong_kernel_is_found_before_any_call(kernel, gpu, monkeypatch):
    def wrong(*arguments):
        found = right(*arguments)
        return tuple(1.001 * part for part in found) if isinstance(found, tuple) else 1.001 * found

    right, function = getattr(launch, kernel), Counted(deflection)
    with monkeypatch.context() as patch:
        patch.setattr(launch, kernel, wrong)
        with pytest.raises(RuntimeError, match=f"{kernel} differs"):
            bss.estimate(beam(function), backend="triton")
    assert not function.points


def test_a_run_falls_back_to_torch_and_then_to_the_cpu(gpu, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(launch, "_launch", no_compiler)
        with pytest.warns(bss.TorchBSSWarning, match="C compiler.*torch backend on cuda"):
            assert_right(bss.estimate(beam(), **ON), BEAM)
        patch.setattr(torch.linalg, "cholesky", no_compiler)
        bss.ops.placement.fault.cache_clear()
        with pytest.warns(bss.TorchBSSWarning, match="numba backend on cpu"):
            assert place(None, "auto", 10**6) == (CPU, "numba")
        with pytest.raises(RuntimeError, match="No call was made"):
            bss.subset_simulation(beam(), device="cuda")


@pytest.mark.parametrize("method", ["bayesian_subset_simulation", "estimate", "subset_simulation"])
def test_device_memory_is_three_copies_of_the_particles(method, monkeypatch):
    monkeypatch.setattr(reference, "_GPU_TILE", 1 << 16)
    m, d = 300_000, 16
    problem = bss.Problem(lambda x: np.log(x).sum(1), [stats.lognorm(0.1)] * d, above=1.0)
    options = (
        {} if method == "subset_simulation" else {"max_evaluations": 90 if method[0] == "b" else 40}
    )
    with SecondDevice(memory=1 << 22) as gpu:  # the fixed room, scaled down with the test
        result = getattr(bss, method)(problem, n_particles=m, **ON, **options)
    assert result.probability == close(Z.sf(10 / d**0.5), 0.2)
    assert 8 * m * d < gpu.peak_bytes <= 8 * m * (3 * d + 25)


@pytest.mark.parametrize("batch_size", [1, 3])
@pytest.mark.parametrize("rule", NAMES)
def test_no_criterion_needs_more_memory_for_more_calls(rule, batch_size, monkeypatch):
    monkeypatch.setattr(reference, "_GPU_TILE", 1 << 16)
    monkeypatch.setattr(selection, "_BLOCK", 512)
    monkeypatch.setattr(selection, "_MOST_CANDIDATES", 16)
    m, belief = 60_000, belief_of(fitted(n=100)[1])
    with SecondDevice(memory=1 << 22) as gpu:
        generator = torch.Generator("cuda").manual_seed(0)
        points = torch.randn(m, 2, generator=generator, dtype=torch.float64, device="cuda")
        cloud = make_cloud(moved(belief, CUDA, "triton"), points, 0 * points[:, 0])
        selection.select(cloud, selection.Criterion(rule, None), batch_size, points[:0], generator)
    assert 8 * m * 2 < gpu.peak_bytes <= 8 * m * (3 * 2 + 25)


WEIGHTS = torch.tensor([1.0, 1.0], dtype=torch.float64)


def with_cpu_weights(x):
    return x @ WEIGHTS


def only_on_the_cpu(x):
    assert not x.is_cuda
    return x.sum(1)


@pytest.mark.parametrize("function", [with_cpu_weights, lambda x: x.numpy().sum(1)])
@pytest.mark.parametrize("how", ["estimate", "executor", "subset_simulation"])
def test_a_simulator_for_the_cpu_still_works_beside_a_gpu(function, how):
    problem = bss.Problem(function, [Z, Z], above=3 * 2**0.5, tensors=True, on_error="failure")
    method = bss.subset_simulation if how == "subset_simulation" else bss.estimate
    with SecondDevice():
        options = {"executor": InPlace()} if how == "executor" else {}
        with pytest.warns(bss.TorchBSSWarning, match="gets CPU tensors") as caught:
            result = method(problem, seed=0, **options)
        assert len(caught) == 1 and not np.isnan(result.y).any()
        assert result.probability == close(Z.sf(3), 0.3)
        with pytest.raises(bss.SimulatorError, match="device|cuda"):
            method(bss.Problem(function, [Z, Z], above=4, tensors=True), device="cuda")


class InPlace(Executor):
    """It calls a copy, as another process would."""

    def submit(self, task):
        (future := Future()).set_result(replace(task, simulator=replace(task.simulator))())
        return future


def test_forked_workers_get_cpu_tensors():
    problem = bss.Problem(only_on_the_cpu, [Z, Z], above=3, tensors=True)
    with SecondDevice(), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert len(bss.estimate(problem, executor=pool, max_evaluations=3, seed=0).y) == 3


def test_an_old_triton_is_named(gpu, monkeypatch):
    monkeypatch.setattr(launch, "_launch", no_compiler)
    monkeypatch.setattr("triton.__version__", "3.2.0")
    with pytest.warns(bss.TorchBSSWarning, match="Triton 3.2.0 is too old.*torch backend on cuda"):
        assert place("cuda", "auto")[1] == "torch"


def test_the_check_compares_each_backend_and_reports_a_fault(monkeypatch, capsys):
    for name, size in {"_POINTS": 2000, "_PARTICLES": 500, "_SIZES": [(17, 5, 3)]}.items():
        monkeypatch.setattr(check, name, size)
    monkeypatch.setattr(bss.ops.placement, "WORTH_A_GPU", 2000)
    with SecondDevice():
        assert check.main() == 0
        printed = capsys.readouterr().out
        assert printed.count("every kernel agrees") == 3 and "triton on cuda" in printed
        monkeypatch.setattr(launch, "stakes", lambda margins, weights: margins.mean)
        monkeypatch.setattr(check, "_main_job", lambda name, device: {})  # it has just been run
        assert check.main() == 1 and "FAILED" in capsys.readouterr().out


def test_traffic_does_not_grow_with_the_particles():
    small, large = map(measure_traffic, (10_000, 100_000))
    assert max(small.longest_transfer, large.longest_transfer) < 10_000
    # Single runs differ by a third, with the number of pieces that they have found.
    assert max(small.launches, large.launches) < 420 and max(small.syncs, large.syncs) < 40
