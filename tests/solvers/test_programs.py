"""What a call runs, and that its result is its own and whole."""

import sys
from pathlib import Path

import pytest
from scipy import stats

import torchbss as bss
from tests.helpers import Z

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="runs sh")


@pytest.fixture(autouse=True)
def in_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solver(args, output=r"v=(\S+)", **options):
    return bss.Command(args, output=output, **options)


def printing(text, pattern):
    return solver(["cat", "deck"], pattern, templates={"deck": f"{{{{x}}}}\n{text}\n"})(x=1)


def test_programs_run_in_turn_in_one_folder():
    scripts = {"mesh": "echo v={{x}}; echo 'echo v=$(cat)9' > built; chmod +x built\n", "in": "9\n"}
    chain = solver([["sh", "mesh"], ["sh", "built"]], templates=scripts, stdin="in")
    assert chain(x=2) == 99


def test_a_chain_stops_at_the_first_program_that_fails():
    chain = solver([["true", "{{x}}"], ["false"], ["touch", "reached"]], workdir=".")
    with pytest.raises(bss.CommandError, match="^false ended with exit status 1"):
        chain(x=1)
    assert not list(Path().glob("*/reached"))


def test_a_chain_has_one_timeout():
    with pytest.raises(bss.CommandError, match="timeout of 0.5 s"):
        solver([["sleep", "0.3"]] * 2 + [["echo", "v={{x}}"]], timeout=0.5)(x=1)


def test_stdin_must_be_in_the_folder():
    assert solver(["cat"], templates={"deck": "v={{x}}"}, stdin="deck")(x=3) == 3
    for name, message in [("dek", "must name one of"), ("../deck", "inside the call's folder")]:
        with pytest.raises(ValueError, match=message):
            solver(["cat"], templates={"deck": "v={{x}}"}, stdin=name)


@pytest.mark.parametrize(
    "rest",
    ["&& cat b", "|| true", "| cat", "; cat b", "< deck", ">log 2>&1", "&", "$(pwd)", "`pwd`"],
)
def test_shell_operators_are_refused(rest):
    with pytest.raises(ValueError, match="shell operator.*list of lists"):
        solver("cat a " + rest)


def test_quoted_operators_and_formats_are_plain_text():
    assert solver("sh -c 'true && echo v=$1' _ {{x:>3}} a;b \\<")(x=2) == 2
    with pytest.warns(bss.TorchBSSWarning, match="'&&'.*plain argument"):
        solver(["echo", "&&"])


@pytest.mark.parametrize("args", [["./driver"], ["{}/driver"], ["sh", "{}/driver"]])
def test_a_template_runs_as_filled(args, tmp_path):
    Path("driver").write_text("#!/bin/sh\necho v={{x}}\n")
    Path("driver").chmod(0o755)
    assert solver([word.format(tmp_path) for word in args], templates=["driver"])(x=2) == 2


@pytest.mark.parametrize(
    "reading",
    [
        {"output_file": "model/r"},
        {"output": lambda folder: float((folder / "model/r").read_text()[2:])},
    ],
)
@pytest.mark.parametrize("script", ["true", "echo v=1.0 > model/r", "echo v=7 > model/r"])
def test_an_old_result_among_the_copies(reading, script):
    Path("model").mkdir()
    Path("model/r").write_text("v=1.0\n")
    command = solver(["sh", "-c", script, "{{x}}"], files=["model"], **reading)
    if script != "true":
        assert command(x=1) == (7 if "7" in script else 1)
        return
    with pytest.raises(bss.CommandError, match="model/r.*came with files="):
        command(x=1)


def test_only_the_new_part_of_a_copied_log_is_read():
    Path("r").write_text("v=1.0\n")
    command = solver(["sh", "-c", "echo gave up >> r", "{{x}}"], files=["r"], output_file="r")
    with pytest.raises(bss.CommandError, match="is not in r"):
        command(x=1)


@pytest.mark.parametrize(
    ("text", "pattern", "whole"),
    [
        ("v=1.5D+03", r"v=([-+.\deE]+)", "1.5D+03"),
        ("v=1.5E+03", r"v=([\d.]+)", "1.5E+03"),
        ("v=2.0-100", r"v=([\d.]+)", "2.0-100"),
        ("v=1,5", r"v=([\d.]+)", "1,5"),
        ("v=1,234.5", r"v=([\d.]+)", "1,234.5"),
        ("v=12.5", r"v=(\d+)", "12.5"),
        ("v= -1.5", r"v=\D*([\d.]+)", "-1.5"),
        ("v= 12.5", r"v=.*(\d+\.\d+)", "12.5"),
        ("v= 1.5e-3", r"v=.*(\d+)$", "1.5e-3"),
    ],
)
def test_part_of_a_number_is_refused(text, pattern, whole):
    with pytest.raises(bss.SimulatorError) as caught:
        printing(text, pattern)
    assert f"of {whole!r}" in str(caught.value)


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("v=1.5E+00", r"v=([\d.]+)", 1.5),
        ("v=1.5mm.", r"v=([\d.]+)", 1.5),
        ("v=-1.5", r"v=-([\d.]+)", 1.5),
        ("v=3,4.5", r"v=(\d+)", 3),
        ("v=3,4", r"v=(\d+),(\d+)", [3, 4]),
        ("v=1.5E+03-2.0E+00", r"v=(.{7})", 1500),
        ("v=1.5E+032.0E+00", r"v=(.{7})(.{7})", [1500, 2]),
        ("v.....1.5", r"v\.+(\d\S+)", 1.5),
    ],
)
def test_a_pattern_may_end_a_number_on_purpose(text, pattern, value):
    assert printing(text, pattern) == value


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
def test_a_deck_and_a_log_in_utf16(encoding):
    Path("deck").write_text("v={{x}}\r\n", encoding=encoding)
    assert solver(["cat", "deck"], templates=["deck"])(x=2) == 2


@pytest.mark.parametrize("law", [stats.poisson(3), lambda f: stats.binom(9, Z.cdf(f))])
def test_a_count_has_no_decimal_point(law):
    command = solver(["sh", "go"], templates={"go": "echo v=$(( {{n}} * 2 )) {{f}}\n"})
    result = bss.monte_carlo(bss.Problem(command, {"f": Z, "n": law}, above=25), n_samples=3)
    assert (result.y == 2 * result.x[:, 1]).all()


def test_an_error_high_in_the_log_is_shown():
    with pytest.raises(bss.CommandError, match="Error: 1.0 out of interval"):
        solver(["sh", "-c", "echo Error: {{x}} out of interval; seq 6000"])(x=1)


@pytest.mark.slow
@pytest.mark.parametrize("status", [129, 137, 138, 140, 253])
def test_a_kill_behind_a_shell_is_no_crash(status):
    command = solver(["sh", "-c", f"exit {status}", "{{a}}"])
    with pytest.raises(bss.SimulatorError, match="killed from outside"):
        bss.monte_carlo(bss.Problem(command, {"a": Z}, above=3, on_error="failure"))


def test_a_mended_pattern_reads_the_call_that_was_made():
    def problem(pattern):
        script = f"echo >> {Path.cwd()}/calls; echo v=1.5D+03"
        return bss.Problem(solver(["sh", "-c", script, "{{a}}"], pattern), {"a": Z}, above=3)

    with pytest.raises(bss.SimulatorError, match="reads only"):
        bss.estimate(problem(r"v=([\d.]+)"), journal="j")
    assert bss.estimate(problem(r"v=(\S+)"), journal="j", max_evaluations=1).y.tolist() == [1500]
    assert Path("calls").read_text() == "\n"
