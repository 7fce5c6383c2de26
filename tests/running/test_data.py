import json

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchbss as bss
from tests.helpers import BEAM, ROOT, Z, assert_right, beam, deflection
from torchbss.files import numerals

CLEAN = "load,thickness,y\n0.001,0.3,0.0028\n0.0012,0.25,1500.5\n"
EXPECTED = [[0.001, 0.3], [0.0012, 0.25]], [0.0028, 1500.5]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, problem=None, **options):
    path = tmp_path / "runs.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return tuple(
        array.tolist() for array in bss.read_evaluations(path, problem or beam(), **options)
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1500", "1.500"),
        "sep=;\r\n" + EUROPEAN.replace("\n", "\r\n"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("Prüfung 3\n" + CLEAN).encode("cp1252"),
        "Beam runs, March\n\n" + CLEAN.replace("\n0.0012", "\n,,\n\n0.0012"),
        CLEAN.replace("load,thickness,y", " LOAD , Thickness,Deflection "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("y\n", "y\nMPa,m,1\n"),
        CLEAN.replace("load,thickness,y", "load [MPa],thickness (m),tip / m"),
        CLEAN.replace("load,thickness,y", "load [MPa],thickness (m),y").replace(",", "  "),
        "%eval_id interface load thickness f\n1 NO_ID 0.001 0.3 0.0028\n2 NO_ID 0.0012 0.25 1500.5",
        CLEAN.replace("0.001,", "1.0D-3,").replace("1500.5", '"1,500.5"'),
        "run,y,thickness,load,note\n1,0.0028,0.3,0.001,ok\n2,1500.5,0.25,0.0012,\n",
        'load,thickness,y\n"0,001","0,3","0,0028"\n"0,0012","0,25","1500,5"\n',
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("thickness", "depth"), "column for 'thickness'"),
        ("load,thickness,tip,y\n1,2,3,0.15\n2,3,4,0.15\n", "'y' is constant.*'tip'"),
        ("load,thickness,tip,x,y\n1,2,3,6,1\n2,3,4,6,2\n", "'y' stands beside"),
        ("load [N],load [kN],thickness,y\n1,2,3,4\n", "stands 2 times"),
        (CLEAN.replace("y\n", "a,b\n"), "output="),
        (CLEAN.replace("y\n", "y,load\n"), "stands 2 times"),
        (CLEAN.replace("0.25", "thin"), "line 3, column 'thickness' holds 'thin'"),
        (CLEAN.replace("0.3", ""), "line 2, column 'thickness' is empty"),
        (CLEAN.replace(".", ","), "semicolons"),
        (EUROPEAN.replace("0,3", "0.3"), "mixed"),
        ("load;thickness;y\n1,234;2;3\n", "decimal="),
        ("load,thickness,y\n", "no rows"),
        ("load,thickness,y\n1,2,\n", "'y' has no values"),
        ("", "no header"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"runs.csv: .*{message}"):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    content = "load;thickness;a;b\n1,234;2;3;4\n"
    assert read(tmp_path, content, decimal=",", output="B") == ([[1.234, 2]], [4])


def test_names_that_differ_in_case_alone_and_constants(tmp_path):
    problem = bss.Problem(None, {"E": Z, "e": Z, "g": 9.81}, above=0)
    assert read(tmp_path, "e,E,y\n1,2,3\n", problem) == ([[2, 1, 9.81]], [3])


@given(st.floats(allow_nan=False))
def test_any_float_survives_either_mark(value):
    assert (
        numerals.parse(repr(value)) == numerals.parse(repr(value).replace(".", ","), ",") == value
    )


def test_xlsx(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "runs.xlsx"
    sheet = book.create_sheet("runs")
    for row in (
        ["Beam"],
        [],
        [None, "Load", "thickness ", "y"],
        [None, 0.001, "0,3", 0.0028],
        [None, 0.0012, 0.25, 1500.5],
    ):
        sheet.append(row)
    book.save(path)
    assert tuple(a.tolist() for a in bss.read_evaluations(path, beam())) == EXPECTED
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="sheet="):
        bss.read_evaluations(path, beam())


@pytest.mark.slow
def test_every_form_of_data_gives_the_same_run(beam_result, tmp_path):
    beam_result.to_csv(path := tmp_path / "runs.csv")
    frame = beam_result.to_dataframe()
    forms = beam_result, path, str(path), frame[frame.columns[::-1]]
    results = [bss.estimate(beam(), data=data, seed=1) for data in forms]
    assert len({result.interval for result in results}) == 1 and results[0].n_evaluations <= 3
    assert json.loads(json.dumps(beam_result.to_dict()))["y"] == beam_result.y.tolist()


@pytest.mark.slow
def test_data_replace_the_first_design_as_far_as_they_suffice(beam_result):
    x = beam_result.x[:4]
    result = bss.estimate(beam(), data=(x, deflection(*x.T)), seed=5)
    assert_right(result, BEAM)
    assert sum(step.phase == "first design" for step in result.history) == 2  # the third ends it


def test_calls_that_the_laws_cannot_make_are_left_out_with_a_warning():
    problem = bss.Problem(lambda x: x[:, 0], [stats.uniform()], above=0.99)
    with pytest.warns(bss.TorchBSSWarning, match="1 of 2 earlier calls"):
        result = bss.estimate(problem, data=([0.5, 7.0], [0.5, -100.0]), seed=0)
    assert_right(result, 0.01)


def test_a_name_like_a_formula_stays_text(tmp_path):
    problem = bss.Problem(
        lambda **x: np.column_stack([x["=1+1"], x["y0"]]),
        {"=1+1": Z, "y0": Z},
        above=3,
        system="series",
    )
    result = bss.monte_carlo(problem, n_samples=3)
    result.to_csv(path := tmp_path / "runs.csv")
    assert list(pandas.read_csv(path))[0] == "'=1+1"
    np.testing.assert_array_equal(bss.read_evaluations(path, problem), (result.x, result.y))


@pytest.mark.parametrize("gap", ["", "#N/A", "#DIV/0!", "NA", "null"])
def test_a_missing_output_is_a_crash_with_a_warning(tmp_path, gap):
    with pytest.warns(bss.TorchBSSWarning, match="line 2: they count as crashes"):
        assert np.isnan(read(tmp_path, CLEAN.replace("0.0028", gap))[1]).tolist() == [True, False]


@pytest.mark.parametrize("form", ["labelled", "unlabelled", "frame"])
def test_summaries_are_not_runs(tmp_path, form):
    frame = pandas.DataFrame(np.random.default_rng(0).random((6, 3)) / [500, 3, 1])
    frame.columns = ["load", "thickness", "y"]
    table = pandas.concat([frame, frame.agg(["mean", "std"])])
    with pytest.warns(bss.TorchBSSWarning, match="left out"):
        if form == "frame":
            y = bss.Study(beam(), data=table).y
        else:
            y = read(tmp_path, table.to_csv(index=form == "labelled"))[1]
    np.testing.assert_array_equal(y, frame.y)


@pytest.mark.filterwarnings("error")
def test_the_centre_of_a_design_is_a_run(tmp_path):
    rows = "1,1,2\n1,3,4\n3,1,4\n3,3,6\n2,2,4\n"
    assert len(read(tmp_path, "load,thickness,y\n" + rows)[1]) == 5


def test_formulas_without_values_are_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["load", "thickness", "y"], [1, 2, "=A2*B2"]):
        book.active.append(row)
    book.save(path := tmp_path / "runs.xlsx")
    with pytest.raises(ValueError, match="line 2, column 'y' holds a formula without"):
        bss.read_evaluations(path, beam())


def test_too_many_rows_are_refused_before_they_are_read(tmp_path):
    (path := tmp_path / "runs.csv").write_text(CLEAN + "1,2,3\n" * 3000 + "a,b,c,d,e\n")
    with pytest.raises(ValueError, match="more than 2,000 rows"):
        bss.estimate(beam(), data=path)


def test_to_csv_follows_the_name_or_says_that_it_cannot(beam_result, tmp_path):
    beam_result.to_csv(path := tmp_path / "runs.xlsx")
    assert openpyxl.load_workbook(path).active["A1"].value == "load"
    np.testing.assert_allclose(bss.read_evaluations(path, beam())[1], beam_result.y, rtol=1e-15)
    with pytest.warns(bss.TorchBSSWarning, match="comma-separated"):
        beam_result.to_csv(tmp_path / "runs.parquet")


@pytest.mark.filterwarnings("error")
def test_the_released_table_opens_whole():
    result = bss.Study(beam(), data=ROOT / "tests/data/table-v1.csv").result()
    np.testing.assert_array_equal(result.x, [[0.001, 0.3], [0.0015, 0.1], [0.0016, 0.15]])
    np.testing.assert_array_equal(result.y, [0.0027692307692307695, np.nan, np.inf])
    assert result.probes.tolist() == [False, True, False]
