"""`settings`, and the page for a reviewer."""

import json
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from scipy import stats

import torchbss as bss
from tests.helpers import ROOT, Z, beam, first, plane

SAMPLES = ROOT / "tests/data/saved-v1"
MARKUP = "<script>document.title='ran'</script>\"$_"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f"{data}|"


def page_of(answer, folder):
    answer.report(path := folder / "report.html")
    return Page(path.read_text(encoding="utf-8"))


def test_the_settings_say_how_a_result_was_made(beam_result):
    settings = beam_result.settings
    assert json.loads(json.dumps(settings, allow_nan=False)) == settings
    own = {"method": "estimate", "rtol": 0.05, "max_evaluations": 500, "n_particles": 2000}
    assert settings.items() >= own.items() and settings["simulator"]["function"] == "deflection"
    assert settings["laws"]["thickness"] == "norm(loc=0.3, scale=0.03)"
    assert settings["limits"] == {"above": 6 / 325, "below": None, "system": None}
    assert settings["versions"]["torchbss"] == bss.__version__
    assert settings["versions"]["torch"] == torch.__version__
    settings["laws"].clear()
    assert beam_result.settings["laws"]


@pytest.mark.parametrize(
    "run",
    [
        lambda seed: bss.estimate(plane(), max_evaluations=3, seed=seed),
        lambda seed: bss.quantile(plane(), 0.01, max_evaluations=3, seed=seed),
        lambda seed: bss.monte_carlo(plane(), n_samples=5, seed=seed),
        lambda seed: bss.sweep(
            lambda a: bss.Problem(first, [Z], above=a), [2, 3], max_evaluations=3, seed=seed
        ),
    ],
)
def test_the_recorded_seed_repeats_a_run_that_was_given_none(run, request):
    earlier = run(None)
    seed = earlier.settings["seed"] - request.config.getoption("--shift-seeds")
    assert np.array_equal(run(seed).x, earlier.x)


def test_a_study_and_a_family_have_settings():
    assert bss.Study(beam(None), rtol=0.2).result().settings["rtol"] == 0.2
    settings = bss.load(SAMPLES / "sweep.bss").settings
    assert settings["values"] == [1.5, 2] and settings["laws"]["load"] == "gumbel(mean=1, sd=0.1)"
    assert settings["laws"]["own"] == ["norm(loc=1.5, scale=0.1)", "norm(loc=2, scale=0.1)"]


def test_each_kind_of_law_is_put_in_words():
    class Unprintable:
        ppf, cdf = Z.ppf, Z.cdf

        def __str__(self):
            raise RuntimeError

    inputs = {
        "a": stats.lognorm(0.5, scale=2),
        "b": torch.distributions.Normal(1.0, 2.0),
        "c": bss.mixture([0, stats.poisson(3)], [0.9, 0.1]),
        "d": lambda a: stats.norm(a),
        "e": 4,
        "f": bss.vector(Z, 3),
        "g": bss.field([0, 1, 2], Z, length=2, given=([1], [0.5])),
        "h": Unprintable(),
    }
    problem = bss.Problem(lambda **x: x["a"], inputs, above=3, correlation={("a", "b"): 0.5})
    settings = bss.monte_carlo(problem, n_samples=5).settings
    assert settings["laws"] == {
        "a": "lognorm(s=0.5, scale=2)",
        "b": "Normal(loc: 1.0, scale: 2.0)",
        "c": "mixture(0.9 of 0, 0.1 of poisson(mu=3))",
        "d": "conditional on a, by <lambda>",
        "e": "constant 4",
        "f": "vector of 3 values, each norm()",
        "g": "field at 3 points, each norm(), kernel exponential, length 2, measured at 1 place(s)",
        "h": "Unprintable",
    }
    assert settings["dependence"] == [["a", "b", 0.5]]


@pytest.mark.slow
def test_the_report_has_what_a_reviewer_needs(beam_result, tmp_path):
    page = page_of(beam_result, tmp_path)
    for words in (
        f"{beam_result.probability:.4g}",
        f"{beam_result.interval[1]:.4g}",
        "fails above 0.01846153846",
        "thickness|norm(loc=0.3, scale=0.03)|0.3|0.24 to 0.36|",
        beam_result.message,
        "every way to fail",
        "rtol|0.05",
        f"torch|{torch.__version__}",
    ):
        assert words in page.text
    assert len(page.links) == 6 and all(link.startswith("data:image/png") for link in page.links)
    beam_result.save(tmp_path / "a.bss")
    assert page_of(bss.load(tmp_path / "a.bss"), tmp_path).links == page.links


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("form", "has no error bar"),
        ("crashes", "were counted as failures"),
        ("field", "did not converge"),
        ("monte_carlo", "a|fails below -2 or above 1|b|fails below -2|"),
        ("sweep", "at the value|own|1.5|norm(loc=1.5, scale=0.1)|2|norm(loc=2, scale=0.1)|"),
        ("design", "no cheaper design"),
    ],
)
def test_each_kind_of_answer_has_its_report(name, words, tmp_path):
    page = page_of(bss.load(SAMPLES / f"{name}.bss"), tmp_path)
    assert words in page.text and "img" in page.tags


@pytest.mark.slow
def test_a_member_of_a_sweep_has_a_report_of_its_own(tmp_path):
    text = page_of(bss.load(SAMPLES / "sweep.bss").results[1], tmp_path).text
    assert "own|norm(loc=2, scale=0.1)|2|" in text and "looked for" not in text


@pytest.mark.slow
def test_names_stay_text(tmp_path):
    inputs = {MARKUP: Z, "b": Z}
    options = {"outputs": [f"y{MARKUP}"], "above": 1, "correlation": {(MARKUP, "b"): 0.3}}
    result = bss.monte_carlo(bss.Problem(lambda **x: x["b"], inputs, **options), n_samples=200)
    page = page_of(result, tmp_path)
    assert "script" not in page.tags and page.text.count(MARKUP) >= 3 and "img" in page.tags
    if chromium := shutil.which("chromium"):
        flags = "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}", "--dump-dom"
        address = (tmp_path / "report.html").as_uri()
        shown = subprocess.run([chromium, *flags, address], capture_output=True, text=True).stdout
        assert "<title>The probability of failure</title>" in shown and MARKUP in Page(shown).text


def test_without_matplotlib_the_report_says_what_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchbss.pictures.sheet", None)
    with pytest.warns(bss.TorchBSSWarning, match="'plot' extra"):
        assert "no pictures" in page_of(bss.form(plane()), tmp_path).text
