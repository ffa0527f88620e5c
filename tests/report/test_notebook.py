"""A result in a notebook, and the figures of fields with depth."""

import numpy as np
import pandas
import pytest

import pda
from pda.state.mesh import Mesh
from tests.own_models import Noisy, twin

X, Y = np.mgrid[:3, :5][::-1] + 0.2 * np.mgrid[:3, :5]
NODES = np.random.default_rng(0).random((2, 12))
Z = np.array([2.0, 5.0, 11.0])
GRIDS = {
    "levels": lambda: pda.Grid(5, 3, z=Z, positive="down"),
    "slice": lambda: pda.Grid(5, z=Z),
    "terrain": lambda: Mesh(X + 177 - 360 * (X > 3), Y, spherical=True, z=np.multiply.outer(Z, 1 + X / 100)),
    "triangles": lambda: Mesh(*NODES, triangles=True, z=Z),
    "wells": lambda: pda.Points(np.tile(NODES.T, (3, 1)), z=Z.repeat(12)),
}


class Layered:
    """The members' spread is about equal to the height."""

    def __init__(self, kind):
        self.fields = [pda.Field("salt", grid := GRIDS[kind]())]
        self.heights = grid.heights(np.arange(np.prod(grid.shape)))

    def initial(self, rng):
        return self.heights * rng.standard_normal(len(self.heights))

    def advance(self, state, t0, t1, rng):
        return state


@pytest.mark.parametrize("kind", GRIDS)
def test_a_field_with_depth_gets_maps_at_the_chosen_level_a_section_and_profiles(kind, caplog):
    experiment = twin(members=200, end=1.0, method="none") | {"model": {"name": Layered, "kind": kind}}
    figures = pda.run_experiment(experiment, overrides={"output.levels": [6.0]}).figures("fields")
    assert "incomplete" not in caplog.text
    maps = [caption for caption in figures if caption.startswith("Spread, z = 5")]
    assert len(maps) == (kind != "slice") and any(caption.startswith("Mean, section") for caption in figures)
    for caption in maps:
        assert figures[caption].axes[0].collections[0].get_array().mean() == pytest.approx(5, rel=0.1)
        assert np.ptp(figures[caption].axes[0].get_xlim()) < 10
    axes = figures["Error and spread by level"].axes[0]
    spread, z = axes.lines[-2].get_data()
    assert spread == pytest.approx(z, rel=0.1) and axes.yaxis_inverted() == (kind == "levels")


@pytest.mark.parametrize("stored", [False, True])
def test_a_result_shows_its_verdict_and_gives_its_stations_by_date(tmp_path, stored):
    lines = [f"2024-03-0{day}T06:00Z,{name},0,{day}" for day in (2, 3) for name in ("<i>", "B")]
    (tmp_path / "r.csv").write_text("\n".join(["time,station,index,value", *lines]))
    experiment = {"model": {"name": Noisy}, "time": {"start": "2024-03-01", "unit": "days"}}
    experiment["observations"] = {"file": tmp_path / "r.csv", "error": 1, "withhold": ["B"]}
    result = pda.run_experiment(experiment, tmp_path / "out" if stored else None, overrides={"output.report": False})
    result = pda.Result.read(tmp_path / "out") if stored else result
    html = result._repr_html_()
    assert "output.free_run" in html and "&lt;i&gt;" in html and "<i>" not in html
    table = result.stations("B")
    assert table.index.tolist() == [pandas.Timestamp(f"2024-03-0{day}T06:00Z") for day in (2, 3)]
    assert table.value.tolist() == [2, 3] and set(table.fate) == {"withheld"} and len(result.stations()) == 4
    assert np.array_equal(table.forecast_mean, result["forecast/state_mean"][:, 0])
    assert len(result.figures("stations")) == 2
    with pytest.raises(pda.InputError, match="no station 'C'"):
        result.stations("C")
    with pytest.raises(KeyError, match="forecast/state_mean"):
        result["forecast/state_men"]
    assert "forecast/state_mean" in result and "forecast/state_men" not in result
    assert all(isinstance(result[path], np.ndarray | np.generic) for path in result)
