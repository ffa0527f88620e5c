"""Simulators as they come: their units, cells with no value, axes, steps, files and ways to be called."""

import logging
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pda
from pda.models.couplings.absent import is_absent
from pda.models.couplings.bmi import units
from tests.models.bmi.simulators import Field
from tests.quantities import saved

PLANE = (10 * np.arange(3.0)[:, None] + np.arange(4.0)).ravel()


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "pda")


def variant(**habits):
    return type("Variant", (Field,), habits)


def run(kind=Field, readings="time,x,y,value\n2,0.5,0.5,0\n", out=None, resume=False, **keys):
    Path("r.csv").write_text(readings)
    case = {
        "model": {"name": "bmi", "class": kind, "fields": {"h": {}}},
        "ensemble": {"size": 2},
        "filter": {"name": "none"},
        "observations": {"file": "r.csv", "error": 1e4},
        "output": {"report": False},
    }
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    return pda.run_experiment(case, out, overrides=overrides, resume=resume)


def predicted(result):
    return result["observations/forecast_mean"][0]


def rain(units, value, hours=1):
    Path("f.csv").write_text(f"time,rain ({units})\n" + "".join(f"{hours * row},{value}\n" for row in range(4)))
    return {"file": "f.csv", "column": f"rain ({units})", "hold": True}


@pytest.mark.parametrize(
    ("units", "value", "variable"),
    [("mm/h", 500, "rate"), ("m/day", 12, "rate"), ("kg m-2 s-1", 500 / 3600, "rate"), ("cm/day", 1200, "rain")],
)
@pytest.mark.parametrize("step", [1.0, 0.25])
def test_half_a_metre_of_rain_an_hour_is_one_metre_in_two_in_any_unit(units, value, variable, step, caplog):
    result = run(variant(step=step), forcing={"rain": rain(units, value)}, model__forcing={"rain": variable})
    assert_allclose(result.members[0], PLANE + 1)
    assert "[forcing.rain]" in caplog.text


def test_a_factor_converts_by_hand_and_units_that_cannot_be_converted_are_refused():
    by_hand = {"rain": {"variable": "rain", "factor": 0.25}}
    assert_allclose(run(forcing={"rain": rain("K", 2)}, model__forcing=by_hand).members[0], PLANE + 1)
    assert_allclose(run(forcing={"rain": rain("K", 2) | {"scale": 0.25}}).members[0], PLANE + 1)
    with pytest.raises(pda.InputError, match="model.forcing.rain.factor.*'K'.*'m'"):
        run(forcing={"rain": rain("K", 2)})


def test_totals_become_rates_unless_a_factor_converts_them():
    times = {"time": ("time", [2.0, 4], {"bounds": "b"}), "b": ("time two", [[0.0, 2], [2, 4]], {})}
    totals = saved(Path("f.nc"), times | {"rain": ("time", [1000.0] * 2, {"units": "mm", "cell_methods": "time: sum"})})
    for target in ("rate", "rain", {"variable": "rain", "factor": 0.0005}):
        result = run(forcing={"rain": {"file": totals, "hold": True}}, model__forcing={"rain": target})
        assert_allclose(result.members[0], PLANE + 1)


def test_amounts_must_be_those_of_the_simulators_step():
    assert_allclose(run(forcing={"rain": rain("mm", 500)}).members[0], PLANE + 1)
    with pytest.raises(pda.InputError, match="every 86400 s.*every 3600 s"):
        run(forcing={"rain": rain("mm", 500, hours=24)})


def test_a_field_in_other_units_gives_the_same_analysis():
    def analysed(error, value, **keys):
        readings = f"time,x,y,value\n1,1,1,{value}\n2,1,1,{value}\n"
        keys = {"filter": {"name": "etkf"}, "ensemble__size": 10, "model__fields": {"h": keys}}
        return run(readings=readings, observations__error=error, **keys)

    metres, centimetres = analysed(0.5, 12, spread=1.0), analysed(50, 1200, spread=100.0, convert_to="cm")
    assert_allclose(centimetres.members, 100 * metres.members, atol=1e-9)
    assert abs(metres.members[:, 5].mean() - 12) < 0.5
    with pytest.raises(pda.InputError, match="model.fields.h.convert_to"):
        analysed(1, 1, convert_to="K")


def test_the_key_units_only_renames(caplog):
    assert_array_equal(run(model__fields={"h": {"units": "cm"}}).members[0], PLANE)
    assert "convert_to" in caplog.text


def test_a_parameter_is_estimated_in_its_own_units():
    prior = {"rate": {"spread": 1e-9, "units": "m/h"}}
    twin = {"every": 1.0, "error": 1.0, "model": {"settings": {"rate": 2 / 3600}}}
    keys = {"observations": {}, "twin": twin, "time": {"end": 2.0}, "model__settings": {"rate": 0.5 / 3600}}
    result = run(parameters=prior, **keys)
    assert_allclose(result.members[0], [*(PLANE + 1), 0.5], atol=1e-6)
    assert result.summary["parameters"]["rate"]["truth"] == pytest.approx(2)
    with pytest.raises(pda.InputError, match="model.settings.rate.factor"):
        run(parameters={"rate": {"spread": 1e-9, "units": "K"}})
    by_hand = {"rate": {"factor": 1 / 3600, "value": 0.5}}
    result = run(parameters={"rate": {"spread": 1e-9, "units": "K"}}, model__settings=by_hand)
    assert_allclose(result.members[0], [*(PLANE + 1), 0.5], atol=1e-6)


def with_hole(marker, masked=False, returns=False, from_time=0):
    """The first cell holds ``marker``, which nothing may overwrite."""

    class Catchment(Field):
        def get_value(self, name, dest):
            values = self.values[name].copy()
            if name == "h" and self.time >= from_time:
                values[0] = marker
                values = np.ma.array(values, mask=np.arange(12) == 0) if masked else values
            if returns:
                return values
            dest[:] = values

        def set_value(self, name, values):
            assert name != "h" or from_time or np.array_equal(np.asarray(values)[0], marker, equal_nan=True)
            super().set_value(name, np.nan_to_num(np.asarray(values)))

    return Catchment


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        *((with_hole(marker), {}) for marker in (np.nan, -9999, -999.9, 1e20, -1e30, np.float32(9.96921e36))),
        (with_hole(7.0, masked=True), {}),
        (with_hole(7.0, masked=True, returns=True), {}),
        (with_hole(-1.0), {"absent": [-1]}),
        (with_hole(-9999), {"convert_to": "m"}),
        (with_hole(-9999, from_time=1), {"read_only": True}),
    ],
)
def test_a_gauge_beside_a_cell_with_no_value_reads_its_three_neighbours(kind, keys):
    result = run(kind, model__fields={"h": {"spread": 1e-9, **keys}})
    assert predicted(result) == pytest.approx((1 + 10 + 11) / 3)
    assert result.members[0, 0] == 0


def test_a_marker_that_appears_later_fails_its_member_unless_it_is_a_value():
    with pytest.raises(pda.RunError, match="gave -9999 for 1 value.*'h'.*absent"):
        run(with_hole(-9999, from_time=2))
    assert run(with_hole(-9999, from_time=2), model__fields={"h": {"absent": []}}).members[0, 0] == -9999


def test_a_marker_among_values_of_its_size_is_a_value():
    assert is_absent(np.array([-999.0, -1020.0, -9999.0, -3.0])).tolist() == [False, False, True, False]


@pytest.mark.parametrize(("fastest", "around"), [("x", [4, 5, 8, 9]), ("y", [1, 2, 4, 5])])
def test_axes_that_contradict_the_shape_are_refused_until_the_order_is_given(fastest, around):
    turned, readings = variant(shape=(4, 3)), "time,x,y,value\n2,0.5,1.5,0\n"
    with pytest.raises(pda.InputError, match=r"shape \(4, 3\).*get_grid_x 4 and get_grid_y 3.*fastest_axis"):
        run(turned, readings)
    assert predicted(run(turned, readings, model__fastest_axis=fastest)) == pytest.approx(PLANE[around].mean())


def test_places_in_another_unit_than_the_grids_are_converted():
    assert predicted(run(readings="time,x (m),y (m),value\n2,500,500,0\n", model__xy_units="km")) == pytest.approx(5.5)


def test_axes_of_the_cells_edges_put_values_at_the_centres():
    edges = variant(get_grid_x=lambda *_: np.arange(5) - 0.5, get_grid_y=lambda _, grid, y: np.copyto(y, np.r_[-0.5:3]))
    assert predicted(run(edges)) == pytest.approx(5.5)


@pytest.mark.parametrize("step", [0.1, 0.2, 1 / 3, 0.7, np.float32(0.1), 0.125])
def test_it_takes_just_the_steps_to_each_stop_however_they_round(step):
    readings = "time,x,y,value\n" + "".join(f"{round(count * float(step), 6)},0,0,0\n" for count in (3, 9, 30, 31))
    assert_array_equal(run(variant(step=step), readings, model__settings={"rain": 1.0}).members[0], PLANE + 31)


def test_an_output_that_the_configuration_names_does_not_block_a_restart():
    Path("a.cfg").write_text("output_file = out.txt\ninput = in.txt\n")
    Path("in.txt").write_text("1"), Path("out.txt").write_text("1")
    run(out="o", model__config_file="a.cfg")
    Path("out.txt").unlink()
    assert run(out="o", resume=True, model__config_file="a.cfg", time__end=3).summary["time"] == 3
    Path("in.txt").write_text("2")
    with pytest.raises(pda.InputError, match="in.txt"):
        run(out="o", resume=True, model__config_file="a.cfg", time__end=4)


def compiled(source):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    Path("model.c").write_text(source)
    subprocess.run(["cc", "-w", "-shared", "-fPIC", "-o", "libmodel.so", "model.c"], check=True)
    return {"name": "bmi", "library": str(Path("libmodel.so").absolute()), "fields": {"level": {"spread": 1e-3}}}


def test_a_library_that_takes_a_handle_runs_with_its_grid_and_its_single_precision():
    model = compiled(Path(__file__).with_name("handle.c").read_text())
    result = run(readings="time,x,value\n2,15,0\n", model=model)
    assert_allclose(result.members, [[2, 4]] * 2, atol=0.01)
    assert predicted(result) == pytest.approx(2.5, abs=0.01)


@pytest.mark.parametrize(("status", "runs"), [("name != 0", True), ("*name != 0", True), ("1", False)])
def test_a_library_with_no_configuration_gets_null_or_an_empty_name_or_is_refused(status, runs):
    source = Path(__file__).with_name("tank.c").read_text()
    model = compiled(source.replace("    FILE *file", f"    return {status};\n    FILE *file"))
    if runs:
        assert_allclose(run(readings="time,index,value\n2,0,0\n", model=model).members[0], [1, 2, 3], atol=0.01)
    else:
        with pytest.raises(pda.InputError, match="model.config_file: the library does not start with none"):
            run(model=model)


def test_a_drain_s_daily_level_is_no_amount_of_rain_for_an_hourly_simulator():
    conversion, totals = units.for_forcing("drain_level", "cm", units.of_variable("drain", "m"), "hours", (86400, 3600))
    assert (conversion.scale, totals) == (0.01, False)
