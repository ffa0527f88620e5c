"""Describing a channel in the experiment file, its members and noise, and the measured dam breaks."""

import numpy as np
import pytest

import pda
from pda.errors import InputError, RunError
from pda.models.shallow_water import ShallowWater
from tests.support import ROOT, assert_same_bits, data, run_driver

POOL = {"x": [0, 8], "y": [0, 4], "cells": [16, 8], "water": [{"level": 1.0}]}
NOISE = {"depth": 0.05, "velocity": 0.1, "length": 1.0}


def member(model, seed=0):
    return model.initial(np.random.default_rng(seed))


def advance(model, state, end=1.0):
    return model.advance(state.copy(), 0.0, end, np.random.default_rng(1))


def write_raster(path, rows):
    header = f"ncols {len(rows[0])}\nnrows {len(rows)}\nxllcorner 100\nyllcorner 200\ncellsize 2\nNODATA_value -9\n"
    path.write_text(header + "\n".join(" ".join(map(str, row)) for row in rows) + "\n")
    return str(path)


def test_a_terrain_file_gives_the_grid_the_bed_and_the_walls(tmp_path):
    bed = write_raster(tmp_path / "bed.asc", [[1, 2, -9], [0, 1, 5]])
    level = write_raster(tmp_path / "level.asc", [[3, -9, 3], [4, 3, 3]])
    model = ShallowWater(bed_file=bed, water=[{"level_file": level}])
    assert [axis.tolist() for axis in model.fields[0].grid.axes] == [[101, 103, 105], [201, 203]]
    assert model.fields[0].mask.tolist() == [[True, True, True], [True, True, False]]
    assert member(model)[:6].tolist() == [4, 2, 0, 2, 0, 0]
    assert model.derive(member(model), "level")[:5].tolist() == [4, 3, 5, 3, 2]


def test_a_terrain_file_is_interpolated_to_other_cells(tmp_path):
    keys = {"bed_file": write_raster(tmp_path / "bed.asc", [[1, 2, 3], [0, 1, 2]]), "water": [{"depth": 0.0}]}
    model = ShallowWater(x=[101, 105], y=[201, 203], cells=[4, 2], **keys)
    x, y = np.meshgrid(*model.fields[0].grid.axes)
    np.testing.assert_allclose(model.derive(member(model), "level"), ((x - 101 + y - 201) / 2).ravel())
    with pytest.raises(InputError, match="model.bed_file: the file covers x = 100 to 106"):
        ShallowWater(x=[0, 5], y=[201, 203], cells=[4, 2], **keys)


def test_rain_on_a_surveyed_gully_runs_downhill_and_is_kept():
    model = ShallowWater(bed_file=data("formats/west_bijou_gully.asc"), water=[{"depth": 0.05}], manning=0.05)
    cells = model.fields[0].mask.size
    before = member(model)
    after, bed = advance(model, before, 300.0), model.derive(0 * before, "level")
    assert after[:cells].sum() == pytest.approx(before[:cells].sum(), rel=1e-10)
    assert np.average(bed, weights=after[:cells]) < np.average(bed, weights=before[:cells]) - 5


def test_a_polygon_covers_its_area():
    model = ShallowWater(**POOL | {"cells": [400, 200], "obstacles": [{"polygon": [[1, 1], [7, 1], [3, 2], [1, 3]]}]})
    assert (~model.fields[0].mask).mean() * 32 == pytest.approx(5.0, rel=0.01)


def test_a_later_wall_closes_part_of_an_outflow():
    def drained(*boundaries):
        model = ShallowWater(**POOL, boundaries=boundaries)
        return advance(model, member(model))

    wide, wall = {"side": "east", "kind": "outflow"}, {"side": "east", "kind": "wall", "span": [1, 4]}
    assert np.array_equal(drained(wide, wall), drained(wide | {"span": [0, 1]}))
    assert drained(wide)[:128].sum() < drained(wide, wall)[:128].sum() < 128


def test_members_have_the_stated_spreads():
    model = ShallowWater(**POOL | {"water": [{"level": 2.0, "spread": 0.1}]}, initial_noise=NOISE)
    members = np.array([member(model, seed) for seed in range(1500)])
    assert members[:, 50].mean() == pytest.approx(2.0, abs=0.015)
    assert members[:, 50].std() == pytest.approx(np.hypot(0.1, 2 * 0.05), rel=0.06)
    assert members[:, 128 + 55].std() == pytest.approx(0.1, rel=0.06)


def test_noise_grows_as_the_root_of_time_and_leaves_dry_land_dry():
    model = ShallowWater(**POOL, obstacles=[{"x": [6, 8], "height": 2.0}], noise=NOISE)
    members = np.array([model.advance(member(model), 0, 0.01, np.random.default_rng(seed)) for seed in range(1000)])
    assert members[:, 50].std() == pytest.approx(0.005, rel=0.07)
    assert not members[:, :128].reshape(-1, 8, 16)[..., 12:].any()


def test_a_member_does_not_depend_on_those_before_it():
    keys = POOL | {"initial_noise": NOISE, "noise": NOISE, "boundaries": [{"side": "north", "kind": "outflow"}]}
    fresh, used = ShallowWater(**keys), ShallowWater(**keys)
    advance(used, member(used, 5))
    with pytest.raises(RunError), np.errstate(all="ignore"):
        advance(used, member(used, 6) * 1e200)
    assert np.array_equal(advance(fresh, member(fresh)), advance(used, member(used)))


@pytest.mark.parametrize("name", ShallowWater.tunable)
def test_a_tunable_attribute_acts_like_the_key(name):
    keys = POOL | {"initial_noise": NOISE, "wind_x": 5.0}
    keys["boundaries"] = [{"side": "west", "kind": "discharge", "value": 1.0}]
    built, tuned = ShallowWater(**keys | {name: 0.05}), ShallowWater(**keys)
    untuned = advance(tuned, member(tuned))
    setattr(tuned, name, 0.05)
    assert np.array_equal(advance(built, member(built)), advance(tuned, member(tuned)))
    assert not np.array_equal(untuned, advance(tuned, member(tuned)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"maning": 0.01}, "model.maning: unknown key. Did you mean 'manning'"),
        ({"manning": 0.01, "chezy": 50}, "model.chezy: .*one law"),
        ({"cells": None}, "model.cells: this key is required"),
        ({"cells": 16}, "model.cells: 16 .*two numbers"),
        ({"cells": [10**6, 10**6]}, "model.cells: .*is over"),
        ({"x": [8, 0]}, "model.x: .*low below high"),
        ({"bed": [[1, 0], [0, 1]]}, "model.bed: .*increase"),
        ({"bed": "hill.asc"}, "model.bed: 'hill.asc'"),
        ({"bed_file": "absent.asc"}, "model.bed_file: .*absent.asc"),
        ({"water": []}, "model.water: there is no water"),
        ({"water": [{"level": -1.0}]}, r"model.water\[0\]: .*below the bed"),
        ({"water": [{"level": 1, "depth": 1}]}, r"model.water\[0\]: .*exactly one"),
        ({"obstacles": [{"x": [1.0, 1.1]}]}, r"model.obstacles\[0\]: .*no cell's centre"),
        ({"obstacles": [{"x": [0, 8]}]}, "every cell is solid"),
        ({"boundaries": [{"side": "est", "kind": "wall"}]}, "Did you mean"),
        ({"boundaries": [{"side": "east", "kind": "level"}]}, "needs a value"),
        ({"boundaries": [{"side": "east", "kind": "outflow", "value": 1}]}, "takes no value"),
        ({"boundaries": [{"side": "east", "kind": "outflow", "span": [9, 10]}]}, "no cell of the east side"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        ShallowWater(**POOL | keys)


def test_a_hopeless_member_fails_at_once():
    model = ShallowWater(**POOL)
    with pytest.raises(RunError, match="not finite"):
        advance(model, member(model) * np.nan)
    with pytest.raises(RunError, match="steps"):
        advance(model, member(model), 1e12)


def test_the_demo_finds_the_truth_and_no_negative_depth():
    result = pda.run_experiment(ROOT / "pda" / "examples" / "dam_break.toml", overrides={"time.end": 15.0})
    summary = result.summary
    assert summary["analysis_rmse"] < 0.25 * summary["free_run"]["analysis_rmse"]
    assert summary["parameters"]["manning"]["mean"] == pytest.approx(0.01, rel=0.15)
    assert result.members[:, : 170 * 14].min() == 0


def test_the_same_bits_on_any_number_of_ranks(tmp_path):
    model = {"name": "shallow_water", **POOL, "manning": 0.02, "initial_noise": NOISE, "noise": NOISE}
    model["boundaries"] = [{"side": "west", "kind": "discharge", "value": 2.0}, {"side": "east", "kind": "outflow"}]
    experiment = {"model": model, "ensemble": {"size": 7}, "time": {"end": 3.0}}
    experiment |= {"twin": {"every": 1.0, "error": 0.05, "stride": 20}, "parameters": {"manning": {"spread": 0.002}}}
    assert_same_bits({"pool": experiment}, tmp_path)


def test_assimilation_helps_at_the_withheld_gauges_of_the_measured_flume(tmp_path):
    data("bellos_flume/gauges.csv")
    results = run_driver("bellos_study", tmp_path)
    assert results["measured_setup_rmse_mm"] <= 6.0
    assert results["choices"][0]["rmse_mm"] <= 7.5 and results["choices"][0]["ratio"] <= 0.65


def test_the_measured_set_up_follows_the_gauges_around_the_building(tmp_path):
    data("ucl_building/building_gauges_h.txt")
    assert run_driver("ucl_speed", tmp_path)["pda"][-1]["rmse_mm"] < 20
