"""Labels are honoured, or the user is told that they were not."""

import numpy as np
import pandas
import pytest
from scipy import stats

import torchbss as bss
from tests.helpers import Z, assert_right, beam

INPUTS = {"strength": stats.norm(8, 1), "wind": Z, "wave": Z}
ORDER = ["wind", "wave", "strength"]
MATRIX = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
FRAME = pandas.DataFrame(MATRIX, ORDER, ORDER)
TRUTH = Z.sf(8 / 4.6**0.5)


def pier(correlation):
    return bss.Problem(
        lambda strength, wind, wave: strength - wind - wave,
        INPUTS,
        below=0,
        correlation=correlation,
    )


def told(x, y, problem=None):
    study = bss.Study(problem or beam(None))
    study.tell(x, y)
    return study.x.tolist(), study.y.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME.iloc[::-1], FRAME.reset_index(drop=True), FRAME.rename(columns=str.title)],
    ids=["both", "rows turned", "columns only", "capitals"],
)
def test_a_labelled_correlation(frame):
    assert bss.form(pier(frame)).probability == pytest.approx(TRUTH, rel=1e-4)


def test_other_labels_keep_their_order_with_a_warning():
    renamed = FRAME.rename(index={"wave": "sea"}, columns={"wave": "sea"})
    with pytest.warns(bss.TorchBSSWarning, match="'sea'.*'wave'") as caught:
        assert_right(result := bss.estimate(pier(renamed), seed=0), TRUTH)
    assert caught[0].filename == __file__
    laws = pandas.Series({name: INPUTS[name] for name in ORDER})
    assert_right(result.under(laws, correlation=FRAME), TRUTH)


def test_rows_and_columns_are_matched_by_label():
    x = pandas.DataFrame({"thickness": [0.3, 0.2], "load": [1e-3, 2e-3]}, index=[7, 4])
    expected = [[1e-3, 0.3], [2e-3, 0.2]], [1, 2]
    assert told(x, pandas.Series({4: 2, 7: 1})) == expected
    assert told({"load": x.load, "thickness": x.thickness[::-1]}, [1, 2]) == expected
    assert told(x.to_records(index=False), [1, 2]) == expected
    with pytest.warns(bss.TorchBSSWarning, match="other row labels"):
        assert told(x, pandas.Series([1, 2])) == expected


def test_labels_that_a_list_of_inputs_cannot_use():
    problem = bss.Problem(None, [Z, Z], above=1, system="series")
    y = pandas.DataFrame({"y1": [4], "y0": [3]})
    with pytest.warns(bss.TorchBSSWarning, match="'b', 'a'"):
        assert told(pandas.DataFrame({"b": [1], "a": [2]}), y, problem) == ([[1, 2]], [[3, 4]])


def test_a_function_that_shuffles_its_rows_is_noticed():
    problem = bss.Problem(lambda x: pandas.Series(x[:, 0]).sort_values(), [Z], above=1)
    with pytest.warns(bss.TorchBSSWarning, match="shuffled"):
        bss.monte_carlo(problem, n_samples=20, seed=0)
