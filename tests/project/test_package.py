"""The package as users get it: installed, with its declared needs and its promised names."""

import ast
import importlib
import inspect
import itertools
import json
import re
import subprocess
import sys
import tomllib

import pytest

import torchbss as bss
from benchmarks.common import examples_of
from benchmarks.mutants import FAULTS
from tests.helpers import ROOT, python

SUBMODULES = "acquisition", "bounds", "ops", "plot", "problems"


def run(*args):
    done = subprocess.run([sys.executable, "-m", *map(str, args)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


@pytest.mark.slow
@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readmes_example_runs_outside_the_checkout(source, tmp_path):
    if source == "wheel":
        run("build", "--no-isolation", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    run("pip", "install", "--no-deps", "--no-build-isolation", "--target", site, package)
    # Compiling the kernels is slow, and once is enough.
    backend = "auto" if source == "wheel" else "torch"
    code = examples_of(ROOT / "README.md")[0].replace("seed=0", f"seed=0, backend={backend!r}")
    printed = python(code + "print(bss.__file__)", env={"PYTHONPATH": str(site)}, cwd=tmp_path)
    assert "lies within ±5%" in printed and str(site) in printed
    assert (site / "torchbss/py.typed").exists() and (site / "torchbss/ops/cuda/launch.py").exists()


@pytest.mark.slow
def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needs = [*project["dependencies"], *extras["plot"], *extras["tables"], *extras["ax"]]
    brought_along = {"linear_operator", "llvmlite", "triton"}  # by GPyTorch, Numba and torch
    imported = set()
    for path in ROOT.glob("torchbss/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    declared = {re.match(r"\w+", need)[0] for need in needs}
    assert imported - sys.stdlib_module_names - brought_along - {"torchbss"} == declared


def test_no_folder_is_crowded():
    folders = [path.parent for path in ROOT.glob("torchbss/**/*.py")]
    assert max(map(folders.count, folders)) <= 12


def surface():
    """Each public name, with the names of its parameters."""
    modules = [bss, *(importlib.import_module(f"torchbss.{name}") for name in SUBMODULES)]
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    for owner in (bss.Study, bss.Result, bss.Sweep, bss.Design):
        members = (name for name in dir(owner) if not name.startswith("_"))
        things |= {f"torchbss.{owner.__name__}.{name}": getattr(owner, name) for name in members}

    def parameters(thing):
        if not inspect.isfunction(thing.__init__ if inspect.isclass(thing) else thing):
            return []
        return [name for name in inspect.signature(thing).parameters if not name.startswith("_")]

    return {name: parameters(thing) for name, thing in things.items()}


def test_released_names_and_arguments_stay():
    now = surface()
    for name, parameters in json.loads((ROOT / "tests/data/public.json").read_text()).items():
        assert set(parameters.split()) <= set(now[name]), name


def test_the_api_page_is_the_public_surface():
    listed = re.findall(r"^::: torchbss\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == dir(bss)


def test_each_planted_fault_has_its_one_place():
    for file, old, _ in itertools.chain(*FAULTS.values()):
        assert (ROOT / "torchbss" / file).read_text().count(old) == 1, (file, old)


@pytest.mark.slow
def test_the_gpu_tests_and_the_check_need_nothing_optional():
    optional = "hypothesis matplotlib pandas openpyxl dask ax skfem openturns triton"
    without = f"import sys; sys.modules.update(dict.fromkeys({optional.split()})); "
    collect = "import pytest; pytest.main(['-m', 'gpu', '--collect-only'])"
    collected = python(without + collect, env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"})
    assert "4 tests collected" in collected and "error" not in collected
    printed = python(without + "import runpy; runpy.run_module('torchbss.check', None, '__main__')")
    assert "numba on cpu" in printed and "All checks passed" in printed
