"""What the solver reads is what torchbss stores."""

import sys
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchbss as bss
from tests.helpers import Z, close
from torchbss.solvers.templates import fill


def echo(template, **options):
    code = "print(open('deck').read()[:20].split()[0])"
    args = [sys.executable, "-S", "-c", code]
    return bss.Command(args, templates={"deck": template}, output=r"(\S+)", **options)


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_the_default_format_keeps_to_twenty_characters(value):
    text = fill("{{a}}", {"a": value})
    assert len(text) <= 20 and float(text) == close(value, 1e-12)


@pytest.mark.parametrize("template", ["{{a}}", "{{a:10.3E}}", "{{a:.3e}} {{a}}"])
@pytest.mark.parametrize(
    "method", [partial(bss.estimate, max_evaluations=4), partial(bss.monte_carlo, n_samples=4)]
)
def test_the_stored_point_is_the_one_read(template, method):
    problem = bss.Problem(echo(template), {"a": stats.norm(7.851234567890123e-09, 3e-10)}, above=1)
    result = method(problem, seed=0)
    assert len(result.y) == 4 and (result.y == result.x[:, 0]).all()


@pytest.mark.parametrize(
    ("template", "a", "message"),
    [
        ("{{a:8.3f}}{{b:8.3f}}", 210000.0, "shift the next field"),
        ("{{a:10.4f}} {{b}}", 7.85e-9, "0.0000"),
        ("{{a:d}} {{b}}", 2.5, r"\{\{a:d\}\} needs a whole number"),
        ("{{a:8.3q}} {{b}}", 2.5, r"\{\{a:8.3q\}\} is not a format"),
    ],
)
def test_a_field_that_loses_its_value_is_refused(template, a, message, tmp_path):
    for law in (a, stats.norm(a, a / 20)):
        with pytest.raises(ValueError, match=message):
            bss.Problem(echo(template), {"a": law, "b": Z}, above=0)
    wrapped = bss.Problem(lambda x: echo(template)(a=a, b=0), [Z], above=0, on_error="failure")
    with pytest.raises(ValueError, match=message) as caught:
        bss.estimate(wrapped)
    assert not len(caught.value.x) and not list(tmp_path.glob("torchbss-call-*"))


def test_milder_faults_get_a_warning():
    with pytest.warns(bss.TorchBSSWarning, match="overflows its 8"):
        assert echo("{{a:8.3f}} {{n:d}}")(a=210000, n=3) == 210000
    with pytest.warns(bss.TorchBSSWarning, match="coarse"):
        bss.Problem(echo("{{a:.1f}}"), {"a": stats.norm(3, 0.3)}, above=0)
