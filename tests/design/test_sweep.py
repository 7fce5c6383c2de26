"""Fragility curves, on families whose probabilities have closed forms."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import torchbss as bss
from benchmarks.design.problems import column_family, column_probability
from tests.helpers import Counted, Z, close

SHIFTS = np.array([3.0, 5.0, 7.0])
TRUTH = Z.sf(SHIFTS / 2**0.5)


def margin(r, s):
    return r - s


def by_law(mean, function=margin):
    return bss.Problem(function, {"r": stats.norm(mean), "s": Z}, below=0)


def by_constant(c):
    return bss.Problem(lambda c, r, s: c + r - s, {"c": c, "r": Z, "s": Z}, below=0)


def by_threshold(limit):
    return bss.Problem(margin, {"r": Z, "s": Z}, above=limit)


def by_closure(c):
    return bss.Problem(lambda x: c + x[:, 0] - x[:, 1], [Z, Z], below=0)


def assert_curve(curve, truth):
    assert curve.converged, curve.message
    assert (curve.low <= truth).all() and (truth <= curve.high).all()
    assert (curve.high <= 1.051 * curve.probability).all()


@pytest.fixture(scope="module")
def curve():
    return bss.sweep(by_law, SHIFTS, seed=0)


def test_a_parameter_that_moves_a_law_adds_no_column(curve):
    assert_curve(curve, TRUTH)
    assert curve.names == ("r", "s") and curve.x.shape == (curve.n_evaluations, 2)
    np.testing.assert_array_equal(curve.y, margin(*curve.x.T))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "names"), [(by_constant, "c r s"), (by_threshold, "r s"), (by_closure, "x1 x2 c")]
)
def test_other_kinds_of_parameter(family, names):
    curve = bss.sweep(family, SHIFTS, seed=0)
    assert_curve(curve, TRUTH)
    assert curve.names == tuple(names.split())
    if "c" in curve.names:  # no call is made between the values
        assert set(curve.x[:, curve.names.index("c")]) == set(SHIFTS)
    assert all(len(result.x.T) == len(result.names) for result in curve.results)


@pytest.mark.slow
def test_the_column_costs_less_than_an_estimate_for_each_size():
    sizes = np.linspace(228, 269.7, 6)
    curve = bss.sweep(lambda size: column_family(size, size), sizes, seed=0)
    assert_curve(curve, column_probability(sizes, sizes))
    assert curve.n_evaluations < 50


@pytest.mark.slow
def test_a_resonance_at_one_value_is_not_interpolated_away():
    def family(speed):
        return bss.Problem(lambda x: x[:, 0] + np.exp(-9 * (speed - 3) ** 2), [Z], above=4)

    curve = bss.sweep(family, range(8), seed=0)
    assert_curve(curve, Z.sf(4 - np.exp(-9 * (curve.values - 3) ** 2)))


@pytest.mark.slow
def test_a_mode_of_the_rarest_member_is_probed_for():
    def two_modes(c):
        """The second matters only beside the rarest member's probability, and lies far out."""
        return bss.Problem(lambda x: np.where(x[:, 1] < -6, 9, x[:, 0]), [Z, Z], above=c)

    curve = bss.sweep(two_modes, [2, 6], seed=0)
    assert curve.low[1] <= 2 * Z.sf(6) <= curve.high[1]


@pytest.mark.slow
def test_members_below_the_floor_are_only_bounded():
    curve = bss.sweep(by_law, [4, 9, 60], floor=1e-7, seed=0)
    assert curve.converged and curve.probability[0] == close(Z.sf(4 / 2**0.5), 0.05)
    assert curve.low[1:].tolist() == [0, 0] and curve.high[1:].tolist() == [1e-7, 1e-7]
    assert "below 1e-07" in repr(curve)
    pyplot.close(curve.plot())


@pytest.mark.slow
def test_whole_numbers_stay_whole():
    def family(bolts):
        assert type(bolts) is int
        return bss.Problem(lambda x: x.sum(1), [stats.binom(bolts, 0.05), Z], above=5)

    truth = [stats.binom(n, 0.05).pmf(range(9)) @ Z.sf(5 - np.arange(9)) for n in (2, 8)]
    curve = bss.sweep(family, np.array([2, 8]), seed=0)
    assert_curve(curve, np.array(truth))
    assert (curve.x[:, 0] % 1 == 0).all()


@pytest.mark.slow
def test_each_result_is_a_whole_one(curve):
    copy = pickle.loads(pickle.dumps(curve))
    result = copy.results[1]
    assert result.modes()[0].point == close([2.5, 2.5], 0.02)
    assert result.importances()["r"] == close(0.5, 0.1)
    assert result.under({"r": stats.norm(5.2)}).probability == close(Z.sf(5.2 / 2**0.5), 0.05)
    assert "mean" in copy._repr_html_()
    pyplot.close(result.plot())
    (ax,) = copy.plot(units={"mean": "kN"}).axes
    assert ax.get_xlabel() == "mean (kN)"
    pyplot.close(ax.figure)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0, 3, 10])
def test_a_budget_ends_it_and_data_go_on(budget):
    counted = Counted(margin)
    short = bss.sweep(lambda m: by_law(m, counted), SHIFTS, max_evaluations=budget, seed=0)
    assert len(counted.points) == short.n_evaluations == budget and "NOT CONVERGED" in repr(short)
    assert not short.converged and not any(result.converged for result in short.results)
    assert (short.low <= TRUTH).all() and (short.high >= TRUTH).all()
    if budget == 10:
        assert_curve(bss.sweep(by_law, SHIFTS, data=short, seed=0), TRUTH)


@pytest.mark.slow
def test_a_journal_of_one_member_serves_as_data(curve, tmp_path):
    bss.estimate(by_law(7), journal=tmp_path / "one", seed=0)
    again = bss.sweep(by_law, SHIFTS, data=tmp_path / "one", seed=0)
    assert_curve(again, TRUTH)
    assert again.n_evaluations < curve.n_evaluations - 5
    assert bss.estimate(by_law(5), data=curve, seed=0).n_evaluations < 8


def test_data_of_another_simulator_are_found_out(curve):
    other = bss.sweep(by_law, SHIFTS, data=(curve.x, curve.y + 1), seed=0)
    assert not other.converged and "contradict" in other.message


@pytest.mark.slow
def test_ctrl_c_loses_nothing(tmp_path):
    def stop(step):
        if step.n_evaluations == 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        bss.sweep(by_closure, SHIFTS, journal=tmp_path / "j", callback=stop, seed=0)
    curve = bss.sweep(by_closure, SHIFTS, journal=tmp_path / "j", seed=0)
    assert_curve(curve, TRUTH)
    np.testing.assert_array_equal(curve.x[:12], caught.value.x)
    assert len(curve.x) == 12 + curve.n_evaluations


@pytest.mark.slow
def test_a_batch_is_shared_between_members():
    values = np.linspace(3, 7, 8)
    curve = bss.sweep(by_constant, values, batch_size=4, seed=0)
    assert_curve(curve, Z.sf(values / 2**0.5))
    assert np.median(np.unique(curve.x[:, 0], return_counts=True)[1]) <= 3


@pytest.mark.slow
def test_a_command_for_each_member_on_an_executor():
    def family(c):
        script = f"print({c} + float('{{{{r}}}}'))"
        solver = bss.Command(
            [sys.executable, "-S", "s.py"], templates={"s.py": script}, output=r"(\S+)"
        )
        return bss.Problem(solver, {"r": Z}, below=0)

    with ThreadPoolExecutor(2) as workers:
        curve = bss.sweep(family, [2.0, 4.0], executor=workers, batch_size=2, seed=0)
    assert_curve(curve, Z.sf([2, 4]))


def never(*x, **columns):
    raise AssertionError("the simulator was called")


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (by_law(1), {}, "family must be a function"),
        (lambda c: c, {}, "must return a torchbss.Problem"),
        (lambda c: 1 / (c - 2) and by_law(c, never), {}, "ZeroDivisionError.*c=2"),
        (lambda c: bss.Problem(never, [Z] * c, above=c), {}, "do not fit together.*names"),
        (lambda c: bss.Problem(never, [Z], **{["above", "below"][c % 2]: c}), {}, "side"),
        (lambda c: bss.Problem(never, [Z, Z if c == 1 else 1], above=c), {}, "random inputs"),
        (lambda c: by_law(1, never), {}, "same Problem"),
        (by_law, {"values": []}, "number of values"),
        (by_law, {"values": [1, np.nan]}, "values"),
        (by_law, {"values": 3}, "list of numbers"),
        (by_law, {"values": [[1, 2]]}, "values"),
        (by_law, {"floor": 0}, "floor"),
        (by_law, {"rtol": 5}, "rtol"),
        (by_law, {"budget": 5}, "unexpected keyword"),
    ],
)
def test_refusals(family, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bss.sweep(family, **{"values": [1, 2]} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "limit"), [(lambda v, r, c: v * r / c, 1), (lambda v, r, c: v * r - c, 0)]
)
def test_a_curve_from_zero(function, limit):
    laws, values = {"r": stats.lognorm(0.3), "c": stats.lognorm(0.2)}, np.array([0, 0.1, 0.5, 4])
    curve = bss.sweep(
        lambda v: bss.Problem(function, {"v": v, **laws}, above=limit), values, seed=0
    )
    truth = np.append(0, Z.cdf(np.log(values[1:]) / np.hypot(0.3, 0.2)))
    assert curve.converged and ((curve.low <= truth) & (truth <= curve.high)).all()
    assert set(curve.x[:, 0]) == set(values) and np.abs(np.log(curve.x[:, 2]) / 0.2).max() < 20


SETTINGS = {}


class Solver:
    def __call__(self, x):
        return never(self.gain)


@pytest.mark.parametrize("where", ["global", "attribute", "array", "file", "environment"])
def test_members_that_share_a_setting_are_refused(where, tmp_path, monkeypatch):
    solver, array, file = Solver(), np.zeros(1), tmp_path / "deck"
    function, change = {
        "global": (lambda x: never(SETTINGS), lambda k: SETTINGS.update(k=k)),
        "attribute": (solver, lambda k: setattr(solver, "gain", k)),
        "array": (lambda x: never(array), array.fill),
        "file": (lambda x: never(file), lambda k: file.write_text(str(k))),
        "environment": (never, lambda k: monkeypatch.setenv("GAIN", str(k))),
    }[where]

    def family(k):
        change(k)
        return bss.Problem(function, [stats.norm(0, k)], above=6)

    with pytest.raises(ValueError, match="which all its members share"):
        bss.sweep(family, [1, 1.2, 1.5])


def test_a_shared_counter_is_no_setting():
    log = {"built": 0}

    def family(mean):
        log["built"] += 1
        return by_law(mean, lambda r, s: r - s + 0 * log["built"])

    assert len(bss.sweep(family, [3, 5], max_evaluations=2).x) == 2


@pytest.mark.slow
@pytest.mark.parametrize("source", ["data", "journal"])
def test_one_more_value(source, tmp_path):
    first = bss.sweep(by_closure, [3, 7], journal=tmp_path / "j", max_evaluations=10, seed=0)
    earlier = {"data": first} if source == "data" else {"journal": tmp_path / "j"}
    assert_curve(curve := bss.sweep(by_closure, [5], seed=0, **earlier), TRUTH[1:2])
    np.testing.assert_array_equal(curve.x[:10], first.x)


def test_more_values_after_one():
    first = bss.sweep(by_closure, [5], max_evaluations=4, seed=0)
    assert (bss.sweep(by_closure, [3, 7], data=first, max_evaluations=0).x[:, 2] == [5] * 4).all()
