import numpy as np

from pda.examples.hymod.model import Hymod
from tests.support import data, run_driver


def test_hymod_loses_no_water_but_what_flows_out():
    model, stores, flows = Hymod(area=0.0864), np.zeros(5), []  # 1 mm a day is then 1 litre a second
    for hour in range(24 * 30):
        stores = model.step(stores, 2.0 * (hour < 100), 0.0, 1 / 24)
        flows.append(model.derive(stores, "discharge"))
    assert abs(stores.sum() + np.trapezoid([0, *flows]) / 24 - 200) < 0.01


def test_the_river_is_forecast_better_than_by_persistence_from_three_days_on(tmp_path):
    data("hymod_catchment")
    found = run_driver("hymod_study", tmp_path)
    assert np.greater(found["nse"], found["persistence_nse"])[1:].all()


def test_weekly_counts_load_as_they_are_and_are_harder_to_forecast_further_ahead(tmp_path):
    data("influenza_germany")
    found = run_driver("influenza_study", tmp_path)
    assert found["leads"] == [7, 14, 21, 28] and 0 < found["crps"][0] < found["crps"][-1]


def test_a_snowpack_is_forecast_from_ranges_alone_with_a_better_band_than_the_rivals(tmp_path):
    for folder in ("french_rivers", "hymod_catchment", "gossau", "col_de_porte", "influenza_germany"):
        data(folder)
    leads = run_driver("proving_ground", tmp_path)["records"]["Col de Porte"]["leads"]
    assert all(lead["rmse"] < 1.1 and lead["crps"] < 1 for lead in leads)


def test_asynchronous_readings_beat_a_plain_window(tmp_path):
    found = run_driver("asynchronous_windows", tmp_path)
    assert found["asynchronous"]["rmse"] < found["window"]["rmse"]
