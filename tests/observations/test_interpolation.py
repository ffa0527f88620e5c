"""Readings made up between real ones, against NumPy's interpolation and the kernel's formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pda
from pda.observations.interpolation import Interpolation, interpolate
from pda.observations.readings import Fate, Readings
from pda.state.fields import Layout


def made_from(columns, field=None, start=0.0, **keys):
    field = field or pda.Field("state", pda.Grid(20))
    readings = Readings.of(len(columns["value"]), **({"error": 0.5, "time": 1.0} | columns))
    both = interpolate(readings, Interpolation(**keys), start, Layout([field]), {field.name: field})
    np.testing.assert_array_equal(both.value[: len(readings)], readings.value)
    assert (both.fate[len(readings) :] == Fate.INTERPOLATED).all()
    return both[len(readings) :]


@given(st.lists(st.integers(1, 80), min_size=1, max_size=8, unique=True), st.sampled_from([0.0, 0.125]))
def test_in_time_each_series_is_joined_by_straight_lines(eighths, start):
    times, values = np.array(eighths) / 8, np.sin(eighths)
    columns = {"time": np.tile(times, 2), "value": np.append(values, -values), "index": np.repeat([3, 7], len(times))}
    made, order = made_from(columns, start=start, every=0.25), np.argsort(times)
    ticks = [t for t in start + 0.25 * np.arange(50) if times.min() < t < times.max() and t not in times]
    for index, sign in ((3, 1), (7, -1)):
        own = made[made.index == index]
        assert own.time.tolist() == ticks
        np.testing.assert_allclose(own.value, sign * np.interp(ticks, times[order], values[order]), atol=1e-12)


def test_the_readings_in_a_gap_weigh_as_one_unless_a_factor_is_given():
    columns = {"time": [0.0, 1.0], "value": [0.0, 1.0], "index": 0}
    assert (made_from(columns, every=0.1).error ** -2).sum() == pytest.approx(0.5**-2)
    assert made_from(columns, every=0.1, error_factor=2.0).error.tolist() == [1.0] * 9


def test_a_long_gap_is_left_empty():
    made = made_from({"time": [0.0, 1.0, 5.0], "value": [0, 0, 0], "index": 0}, every=0.5, max_gap=1.0)
    assert made.time.tolist() == [0.5]


def test_rounding_makes_no_second_cycle_beside_a_real_reading():
    made = made_from({"time": [0.1, 0.3, 0.2, 0.4], "value": [0, 0, 0, 0], "index": [0, 0, 1, 1]}, every=0.1)
    assert made.time.tolist() == [0.2, 0.3]


@pytest.mark.parametrize("fate", [Fate.WITHHELD, Fate.OUT_OF_RANGE])
def test_only_assimilated_readings_are_sources(fate):
    columns = {"time": [0.0, 1.0, 2.0], "value": [1.0, 99.0, 1.0], "index": 5, "fate": [Fate.USED, fate, Fate.USED]}
    made = made_from(columns, every=0.5, length=1.0)
    assert len(made) > 3
    np.testing.assert_allclose(made.value, 1.0)


def test_in_space_it_is_the_gaussian_kernels_mean():
    made = made_from({"value": [1.0, 3.0], "index": [6, 9]}, length=2.0, spacing=1.0, error_factor=1.0)
    assert made.x.tolist() == list(range(2, 14))
    distances = np.abs(made.x[:, None] - [6, 9])
    kernel = np.exp(-(distances**2) / 8) * (distances <= 4)
    np.testing.assert_allclose(made.value, kernel @ [1, 3] / kernel.sum(axis=1))
    np.testing.assert_allclose(made.error, 0.5 / np.sqrt(np.minimum(kernel.sum(axis=1), 1)))


@pytest.mark.parametrize("spacing", [1.0, 2.0])
def test_the_readings_made_from_one_weigh_no_more_than_it(spacing):
    assert 0.4 < ((made_from({"value": [1.0], "index": 9}, length=3.0, spacing=spacing).error / 0.5) ** -2).sum() <= 1


def test_times_are_not_mixed_in_space():
    made = made_from({"time": [1.0, 2.0], "value": [10.0, 20.0], "index": [5, 6]}, length=1.0)
    np.testing.assert_allclose(made.value, 10 * made.time)


def test_a_ring_wraps_and_masked_cells_get_none():
    field = pda.Field("state", pda.Grid(20, periodic=True), mask=np.arange(20) != 1)
    assert made_from({"value": [1.0], "index": 0}, field, length=1.0).x.tolist() == [0, 2, 18, 19]


def test_on_a_plane_they_fill_a_disc_of_two_lengths():
    field = pda.Field("depth", pda.Grid(12, 9, dx=0.5, dy=1.0))
    columns = {"value": [1.0], "x": 2.2, "y": 4.2, "variable": 0, "variables": ("depth",)}
    made = made_from(columns, field, length=1.0, spacing=0.5)
    disc = {(x / 2, y) for x in range(12) for y in range(9) if np.hypot(x / 2 - 2.2, y - 4.2) <= 2}
    assert set(zip(made.x, made.y, strict=True)) == disc


def test_scattered_points_get_one_in_each_box():
    field = pda.Field("state", pda.Points(np.array([[0.1, 0.1], [0.2, 0.2], [1.5, 0.1], [9.0, 9.0]])))
    assert made_from({"value": [1.0], "index": 1}, field, length=1.0).x.tolist() == [0.1, 1.5]


def experiment(folder, interpolation, withheld_value=8.0, model="lorenz96"):
    lines = [f"{time},{row}" for time in (0.1, 0.2, 0.3) for row in ("A,0,8.0", f"B,2,{withheld_value}")]
    (folder / "readings.csv").write_text("\n".join(["time,station,index,value", *lines]))
    observations = {"file": str(folder / "readings.csv"), "error": 1.0, "withhold": ["B"], "interpolate": interpolation}
    return {"model": {"name": model}, "ensemble": {"size": 8}, "observations": observations}


def test_in_a_run_they_are_assimilated_and_never_scored_and_the_withheld_do_not_leak(tmp_path):
    one, other = (pda.run_experiment(experiment(tmp_path, {"every": 0.05, "length": 1.0}, v)) for v in (8.0, -50.0))
    np.testing.assert_array_equal(one.members, other.members)
    assert one["diagnostics/readings_used"].tolist() == [6] * 5
    assert one.summary["readings"]["interpolated"] == 27
    assert one.summary["assimilated"]["count"] == one.summary["withheld"]["count"] == 3
    assert sum(one.summary["rank_histogram"]) <= 6


@pytest.mark.parametrize(
    ("keys", "model", "message"),
    [
        ({}, "lorenz96", "give every"),
        ({"length": 1.0, "max_gap": 1.0}, "lorenz96", "no effect without every"),
        ({"every": 1.0, "spacing": 1.0}, "lorenz96", "no effect without length"),
        ({"every": 1e-12}, "lorenz96", "Use a larger every"),
        ({"length": 1.0}, "lorenz63", "field with coordinates"),
    ],
)
def test_bad_settings_are_refused(keys, model, message, tmp_path):
    with pytest.raises(pda.InputError, match=message):
        pda.run_experiment(experiment(tmp_path, keys, model=model))
