"""Every example of the README and the manual runs, and so does every notebook."""

import os
import re
import runpy
import shutil
import sys
import textwrap

import nbformat
import pytest
import torch
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

import torchbss as bss
from benchmarks.common import examples_of
from tests.helpers import BEAM, ROOT, assert_right, close

PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if examples_of(page)
]
SOLVERS = {"ngspice": "ngspice", "ccx": "calculix-ccx"}


def needs_its_solver(code):
    for program, package in SOLVERS.items():
        if re.search(rf"\b{program}\b", code) and not shutil.which(program):
            pytest.skip(f"needs {program}, from the Debian package {package}")


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Stand-ins for sbatch and scancel, which run each job on this machine, over loopback."""
    import dask
    import dask_jobqueue  # noqa: F401 (loads its defaults)

    scripts = {
        "sbatch": """
            import subprocess, sys
            quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            job = ["bash", "-c", open(sys.argv[1]).read()]
            print(subprocess.Popen(job, start_new_session=True, **quiet).pid)
        """,
        "scancel": """
            import contextlib, os, sys
            with contextlib.suppress(OSError):
                os.killpg(int(sys.argv[1]), 9)
        """,
    }
    for name, code in scripts.items():
        (tmp_path / name).write_text(f"#!{sys.executable}\n{textwrap.dedent(code)}")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    worker = ["--host", "127.0.0.1", "--no-dashboard"]
    with dask.config.set(
        {"jobqueue.slurm.scheduler-options": local, "jobqueue.slurm.worker-extra-args": worker}
    ):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with torch.random.fork_rng([]):
        for code in examples_of(page):
            needs_its_solver(code)
            if "SLURMCluster" in code:
                request.getfixturevalue("slurm")
            exec(compile(code, page.name, "exec"), names)
            if "print(cloud.probability" in code:  # a loop on the cantilever
                assert len(names["X"]) <= 40
                assert names["cloud"].probability == close(BEAM, 0.1)
    if "result" in names and page.stem != "methods":  # whose last run is short on purpose
        assert names["result"].converged


def test_the_demo():
    assert_right(runpy.run_path(ROOT / "examples/four_branch.py")["result"], 5.5965e-9)


@pytest.mark.slow
def test_ngspice_on_two_workers_agrees_with_the_closed_form():
    needs_its_solver("ngspice")
    names = runpy.run_path(ROOT / "examples/overshoot.py")
    assert_right(names["result"], names["exact"])


@pytest.mark.slow
def test_calculix_agrees_with_beam_theory():
    needs_its_solver("ccx")
    names = runpy.run_path(ROOT / "examples/cantilever.py")
    result, theory = names["result"], names["beam_theory"]
    # The solid elements are 0.4% stiffer than the theory, which is 6% in the probability.
    ratio = (result.y / theory(*result.x.T)).mean(0)
    problem = bss.Problem(
        lambda **x: ratio * theory(**x), names["inputs"], above=1, system="series"
    )
    assert_right(result, bss.importance_sampling(problem, n_samples=400_000, seed=0).probability)
    assert names["gaps"].max() < 0.005 and min(names["result"].components.values()) > 0.3


@pytest.fixture(scope="module")
def jupyter():
    """One kernel for all the notebooks, as its imports take longer than some of them."""
    kernel, environment = AsyncKernelManager(), os.environ | {"OMP_NUM_THREADS": "1"}
    del environment["MPLBACKEND"]
    run_sync(kernel.start_kernel)(env=environment)
    yield kernel
    run_sync(kernel.shutdown_kernel)(now=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_are_stored_with_their_pictures(path, tmp_path, jupyter):
    def pictures(book):
        outputs = [output for cell in book.cells for output in cell.get("outputs", ())]
        return sum("image/png" in output.get("data", ()) for output in outputs)

    needs_its_solver(path.read_text())
    book = nbformat.read(path, as_version=4)
    stored = pictures(book)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (folder := tmp_path / "notebooks").mkdir()
    book.cells.insert(0, nbformat.v4.new_code_cell(f"%reset -f\n%cd {folder}"))
    NotebookClient(book, jupyter, timeout=300).execute()
    assert pictures(book) == stored > 0


@pytest.mark.slow
def test_a_run_stores_one_output_in_a_notebook(jupyter):
    code = "import torchbss as bss; bss.estimate(bss.problems.rp53(), max_evaluations=12, seed=0);"
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(book, jupyter, timeout=300).execute()
    assert [output.data for output in book.cells[0].outputs] == [{"text/plain": ""}]


def test_the_readme_links_every_page():
    linked = re.findall(r"\(docs/(\w+\.md)", (ROOT / "README.md").read_text())
    assert set(linked) == {page.name for page in ROOT.glob("docs/*.md")}
