"""`save` and `load`."""

import dataclasses
import json
import os
import pickle
import re
import zipfile
from functools import cache

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, RQKernel
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import torchbss as bss
from tests.helpers import ROOT, Counted, Z, beam, close, deflection, first, plane, python
from tests.keeping.runs import RUNS, assert_same, member, soil
from torchbss.files.saved import archive, fingerprints, kinds
from torchbss.problem.blocks import expansion

SAMPLES = ROOT / "tests/data/saved-v1"
DOCUMENT = "torchbss-result.json"


def pixels(answer):
    figure = answer.plot()
    figure.canvas.draw()
    drawn = np.array(figure.canvas.buffer_rgba())
    pyplot.close(figure)
    return drawn


def analyses(result):
    """Those that need the laws or the surrogate."""
    found = [bss.bounds.chebyshev(result, seed=0).value]
    x = torch.tensor(result.samples[:3])
    found += [] if result.model is None else [result.model.posterior(x).mean.detach().numpy()]
    return tuple(found)


def rewritten(path, change):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    change(document := json.loads(members[DOCUMENT]), members)
    with zipfile.ZipFile(other := path.with_name("other.bss"), "w") as new:
        for name, content in (members | {DOCUMENT: json.dumps(document)}).items():
            new.writestr(name, content)
    return other


@pytest.fixture(scope="module")
def saved(beam_result, tmp_path_factory):
    beam_result.save(path := tmp_path_factory.mktemp("saved") / "beam.bss")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_loaded_answer_is_the_saved_one(name, tmp_path):
    build, run = RUNS[name]
    (answer := run(build())).save(path := tmp_path / "a.bss")
    bss.load(path).save(path)  # which must pass on what it could not open
    alone, whole = bss.load(path), bss.load(path, build())
    for again in (alone, whole):
        assert_same(answer, again)
        assert repr(again) == repr(answer) and again.settings == answer.settings
    if name != "no calls":
        assert np.array_equal(pixels(alone), pixels(answer))
    pairs = zip(
        getattr(answer, "results", [answer]), getattr(whole, "results", [whole]), strict=True
    )
    for ours, theirs in pairs:
        if ours.diagnostics:
            assert_same(analyses(ours), analyses(theirs))


@pytest.mark.slow
def test_a_new_process_needs_no_simulator(beam_result, saved):
    code = f"import torchbss as bss; r = bss.load({str(saved)!r}); print(r.probability.hex(), r)"
    assert python(code).strip() == f"{beam_result.probability.hex()} {beam_result}"


@pytest.mark.slow
def test_with_its_problem_it_has_the_analyses(beam_result, saved):
    again = bss.load(saved, beam(counted := Counted(deflection)))
    for ask in (
        lambda r: r.sensitivities(),
        lambda r: r.exceedance([0.015]),
        lambda r: r.partial_factors({"load": 0.98}),
        lambda r: r.under({"thickness": stats.norm(0.3, 0.029)}),
    ):
        assert_same(ask(again), ask(beam_result))
    assert not counted.points


def test_without_it_what_needs_the_laws_says_so(beam_result, saved):
    again = pickle.loads(pickle.dumps(bss.load(saved)))
    assert_same(again.modes(), beam_result.modes())
    assert again.importances() == beam_result.importances() and not again.x.flags.writeable
    for ask in (
        again.sensitivities,
        lambda: again.model,
        lambda: again.exceedance([0.015]),
        lambda: again.under({}),
        lambda: again.partial_factors({"load": 0.98}),
        lambda: bss.bounds.markov(again),
    ):
        with pytest.raises(ValueError, match=r"load\(path, problem\)"):
            ask()


def test_a_run_goes_on_from_a_loaded_result(beam_result, saved):
    more = bss.estimate(beam(None), data=bss.load(saved), max_evaluations=0, seed=0)
    assert np.array_equal(more.x, beam_result.x)
    with pytest.raises(ValueError, match=r"data=torchbss.load"):
        bss.estimate(beam(), data=saved)


@pytest.mark.slow
def test_a_stock_kernel_is_stored_and_another_is_not(tmp_path):
    stock = bss.estimate(plane(), kernel=RBFKernel(), max_evaluations=10, seed=0)
    stock.save(tmp_path / "a.bss")
    assert_same(analyses(bss.load(tmp_path / "a.bss", plane())), analyses(stock))
    result = bss.estimate(plane(), kernel=RQKernel(), max_evaluations=10, seed=0)
    result.save(path := tmp_path / "a.bss")
    assert_same(result, again := bss.load(path, plane()))
    assert np.array_equal(pixels(again), pixels(result))
    with pytest.raises(ValueError, match="your own kernel= or model="):
        again.sensitivities()


LOAD, THICKNESS = stats.norm(1e-3, 2e-4), stats.norm(0.3, 0.03)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"inputs": {"load": LOAD, "t": THICKNESS}}, r"inputs are \['load', 't'\]"),
        ({"inputs": {"thickness": THICKNESS, "load": LOAD}}, "its inputs are"),
        ({"inputs": {"load": 1e-3, "thickness": THICKNESS}}, "'load' is a constant"),
        ({"inputs": {"load": bss.vector(LOAD, 2), "thickness": THICKNESS}}, "'load' is of another"),
        (
            {"inputs": {"load": LOAD, "thickness": stats.norm(0.3, 0.030001)}},
            "'thickness'.*0.030001",
        ),
        (
            {"inputs": {"load": stats.truncnorm(-9, 6, 1e-3, 2e-4), "thickness": THICKNESS}},
            "'load'",
        ),
        ({"correlation": {("load", "thickness"): 0.01}}, "correlation"),
        ({"above": 0.02}, "above=0.02"),
        ({"above": None, "below": 6 / 325}, "above=None"),
        ({"on_error": "safe"}, "on_error='safe'"),
        ({"noise": 0.1}, "noise=0.1"),
    ],
)
def test_another_problem_is_refused_by_what_differs(saved, changes, named):
    stated = {"inputs": {"load": LOAD, "thickness": THICKNESS}, "above": 6 / 325}
    assert bss.load(saved, bss.Problem(None, **stated)).converged
    with pytest.raises(ValueError, match=f"not the problem of .*{named}"):
        bss.load(saved, bss.Problem(None, **stated | changes))


@pytest.mark.parametrize(
    "pair",
    [
        (stats.bernoulli(0.1), stats.bernoulli(0.101)),
        (lambda a: stats.norm(a), lambda a: stats.norm(1.01 * a)),
        (stats.norm(1e6, 1), stats.norm(1e6 + 0.01, 1)),
        (bss.field([0, 1], Z, length=1), bss.field([0, 1], Z, length=1.01)),
        (bss.field([0, 1], Z, length=1), bss.field([0, 1], Z, length=1, given=([0.5], [0.0]))),
    ],
)
def test_laws_that_differ_a_little_are_told_apart(pair):
    ours, theirs = (bss.Problem(None, {"a": Z, "b": law}, above=0).space for law in pair)
    saved = fingerprints.fingerprint(ours)
    assert fingerprints.matched(ours, ours.outline, saved, {}) is ours
    with pytest.raises(ValueError, match="the law of 'b'"):
        fingerprints.matched(theirs, ours.outline, saved, {})


def test_a_field_gets_the_modes_of_the_saved_run():
    ours = soil().space
    modes = ours.fields["soil"].expansion
    vectors, turn = modes.vectors.copy(), np.array([[0.6, 0.8], [0.8, -0.6]])
    assert modes.sizes[1] == close(modes.sizes[2], 1e-12)
    vectors[:, 1:3] = vectors[:, 1:3] @ turn  # as another machine may choose them
    field = dataclasses.replace(
        ours.fields["soil"], expansion=expansion.Expansion(modes.mean, vectors, modes.sizes, 0.0)
    )
    theirs = dataclasses.replace(ours, fields={"soil": field})
    found = fingerprints.matched(theirs, ours.outline, fingerprints.fingerprint(ours), {})
    assert found.typical == close(ours.typical, 1e-9) and theirs.typical != close(
        ours.typical, 0.01
    )


def test_a_family_must_match_too():
    with pytest.raises(TypeError, match="its family"):
        bss.load(SAMPLES / "sweep.bss", member(2))
    with pytest.raises(ValueError, match=r"the law of 'own' is norm\(loc=1.6"):
        bss.load(SAMPLES / "sweep.bss", lambda size: member(size + 0.1))
    with pytest.raises(TypeError, match="must be a torchbss.Problem"):
        bss.load(SAMPLES / "beam.bss", member)


@cache
def small():
    return (SAMPLES / "form.bss").read_bytes()


@given(st.integers(0, len(small()) - 1))
def test_a_file_that_is_cut_short_is_refused(tmp_path_factory, size):
    (path := tmp_path_factory.getbasetemp() / "cut.bss").write_bytes(small()[:size])
    with pytest.raises(ValueError, match="cut short"):
        bss.load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    whole, path = bss.load(SAMPLES / "form.bss"), tmp_path / "a.bss"
    for place in range(0, len(small()), 29):
        changed = bytearray(small())
        changed[place] ^= 0x10
        path.write_bytes(changed)
        try:
            assert_same(bss.load(path), whole)
        except ValueError as error:
            assert re.search("damaged|not a result", str(error))


def test_other_files_are_refused_by_name(saved, tmp_path):
    with pytest.raises(ValueError, match="version 2, .* newer torchbss"):
        bss.load(rewritten(saved, lambda document, _: document.update(version=2)))
    with pytest.raises(ValueError, match="is a journal"):
        bss.load(ROOT / "tests/data/journal-v1.jsonl")
    np.savez(tmp_path / "a.npz", x=np.ones(2))
    for path in (tmp_path / "a.npz", ROOT / "tests/data/table-v1.csv"):
        with pytest.raises(ValueError, match="not a result"):
            bss.load(path)


def test_a_file_can_run_no_code(saved, tmp_path):
    class Touching:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    def pickled(_, members):
        np.save(tmp_path / "a.npy", np.array([Touching()]), allow_pickle=True)
        members[next(name for name in members if name != DOCUMENT)] = (
            tmp_path / "a.npy"
        ).read_bytes()

    def named(document, _):
        document["results"][0]["fields"]["stages"] = {
            "kind": "os.mkdir",
            "path": str(tmp_path / "ran"),
        }

    for change in (pickled, named):
        with pytest.raises(ValueError, match="damaged"):
            bss.load(rewritten(saved, change))
    assert not (tmp_path / "ran").exists()


def test_a_surrogate_that_predicts_otherwise_is_refused(saved):
    def moved(document, _):
        document["results"][0]["surrogate"]["belief"]["components"][0]["level"] += 0.1

    with pytest.raises(ValueError, match="no longer predicts"):
        bss.load(rewritten(saved, moved), beam())


def test_the_file_is_written_whole_or_not_at_all(tmp_path, monkeypatch):
    result, path = bss.form(plane()), tmp_path / "a.bss"
    path.write_text("earlier")

    def full(_):
        raise OSError("no space left")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        for write in (result.save, result.report):
            with pytest.raises(OSError, match="no space"):
                write(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
    (link := tmp_path / "link").symlink_to(path)
    result.save(link)
    assert link.is_symlink() and archive.is_saved(path)


def test_no_file_of_calls_is_written_over(tmp_path):
    journal, path = tmp_path / "calls.jsonl", tmp_path / "a.bss"
    result = bss.estimate(bss.Problem(first, [Z], above=3), journal=journal, max_evaluations=2)
    result.save(path)
    for write, target, words in (
        (result.save, journal, "is a journal"),
        (result.report, journal, "is a journal"),
        (result.report, path, "is a saved result"),
        (result.save, tmp_path, "is a folder"),
    ):
        with pytest.raises(ValueError, match=words):
            write(target)
    with pytest.raises(FileNotFoundError, match="no folder"):
        result.save(tmp_path / "missing/a.bss")


@pytest.mark.parametrize("name", json.loads((SAMPLES / "answers.json").read_text()))
def test_files_of_version_1_open_whole(name):
    """Loading also compares the surrogate's predictions with those in the file."""
    again = bss.load(SAMPLES / f"{name}.bss", RUNS[name][0]())
    results = getattr(again, "results", [again])
    found = [[own.probability, *own.interval, float(np.nansum(own.y))] for own in results]
    assert found == json.loads((SAMPLES / "answers.json").read_text())[name]
    assert all(bool(own.diagnostics) <= (own._findings.belief is not None) for own in results)


def test_the_samples_hold_every_kind_with_the_fields_that_it_has_today():
    found = {}

    def note(node):
        if "kind" in node:
            found[node["kind"]] = set(node) - {"kind"}

    for path in SAMPLES.glob("*.bss"):
        json.loads(zipfile.ZipFile(path).read(DOCUMENT), object_hook=lambda n: note(n) or n)
    today = {name: {f.name for f in dataclasses.fields(kind)} for name, kind in kinds.KINDS.items()}
    assert found == today
    manual = (ROOT / "docs/saving.md").read_text()
    assert all(f"`{name}`" in manual for name in today)
