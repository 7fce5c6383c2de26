"""The CUDA kernels without a GPU: interpreted, and compiled ahead of time."""

import re
import subprocess

import pytest

from tests.helpers import python

triton = pytest.importorskip("triton")

INTERPRETED = {"TRITON_INTERPRET": "1"}


def test_interpreted_kernels_match_the_reference():
    code = """
import torch
from tests.ops.agreement import check_backend
from torchbss.ops.cuda import launch
launch._PROGRAMS = 2  # so that programs walk over several tiles
sizes = [(1, 1, 1), (17, 5, 3), (300, 4, 2), (129, 2, 7)]
check_backend("triton", sizes, sur_tolerance=1e-4)
launch.SUR_PRECISION = torch.float64
check_backend("triton", sizes[:2] * 2, sur_tolerance=1e-8)
print("agreed")
"""
    assert "agreed" in python(code, env=INTERPRETED)


def test_a_float32_integrand_changes_no_choice():
    code = """
import torch
from tests.helpers import belief_of, fitted
from torchbss.criteria.cloud import make_cloud
from torchbss.criteria.selection import Criterion
from torchbss.criteria.selection import select
from dataclasses import replace
same = 0
for n in (8, 16, 30, 50):
    points = torch.randn(2000, 2, generator=torch.Generator().manual_seed(n), dtype=torch.float64)
    solution = fitted(n=n)[1]
    cloud = make_cloud(belief_of(solution), points, torch.full((2000,), -7.6).double())
    for rule in ("J3", "J4"):
        chosen = [
            select(replace(cloud, belief=belief_of(solution, name)), Criterion(rule, 30), 1,
                   points[:0], torch.Generator().manual_seed(0))
            for name in ("torch", "triton")
        ]
        same += torch.equal(*chosen)
print("same", same)
"""
    assert "same 8" in python(code, env=INTERPRETED)


def variants():
    from torchbss.ops.cuda import kernels

    sizes = dict.fromkeys("mnpd", "i32")
    yield kernels.pair_sum, sizes, {}
    for is_j3 in (False, True):
        yield kernels.sur_sum, sizes | {"rule": "*fp32"}, {"IS_J3": is_j3}
    for family in range(4):
        yield kernels.moments, sizes | {"terms": "*i64"}, {"FAMILY": family}
    # Triton turns an integer argument that equals 1 into a constant.
    yield kernels.moments, sizes | {"terms": "*i64"}, {"FAMILY": 2, "p": 1, "d": 1, "m": 1}


@pytest.mark.parametrize("sm", [75, 80, 86, 89, 90, 100, 120])
def test_compiles_without_register_spills(sm, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchbss.ops.cuda.launch import BLOCK

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for kernel, types, constants in variants():
        constants = constants | {"BLOCK": BLOCK}
        signature = {
            name: "constexpr" if name in constants else types.get(name, "*fp64")
            for name in kernel.arg_names
        }
        built = triton.compile(ASTSource(kernel, signature, constants), GPUTarget("cuda", sm, 32))
        (binary := tmp_path / "kernel.cubin").write_bytes(built.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert re.search(r"STACK:0\b.*LOCAL:0\b", usage), usage
