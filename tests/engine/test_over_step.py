"""Fields that are a mean or a sum over the model's step: a perfect model must match its readings exactly."""

import numpy as np
import pandas as pd
import pytest

import pda

RATES = np.random.default_rng(0).gamma(0.5, 4, 28)  # in each step of half a day


class Roof:
    read_only = ["flow"]

    def __init__(self, over_step, time_step=0.5):
        self.fields, self.time_step = [pda.Field("flow", over_step=over_step)], time_step
        self.factor = 0.5 if over_step == "sum" else 1

    def initial(self, rng):
        return np.zeros(1)

    def advance(self, state, t0, t1, rng):
        return RATES[int(2 * t1) - 1 :][:1] * self.factor


def experiment(model, span, statistic):
    times = np.arange(3.0, 12)
    totals = np.interp([times - span, times], np.arange(29) / 2, np.append(0, np.cumsum(RATES / 2)))
    table = pd.DataFrame({"time": times, "value": np.diff(totals, axis=0)[0] / (span if statistic == "mean" else 1)})
    observations = {"file": table, "station": "G", "error": 0.1, "span": span, "statistic": statistic}
    return {"model": model, "observations": observations, "forecast": {"leads": [2]}}


@pytest.mark.parametrize("over_step", ["mean", "sum"])
@pytest.mark.parametrize(("span", "statistic"), [(0.5, "mean"), (1, "sum"), (2.5, "mean"), (0.75, "sum")])
def test_a_span_adds_up_the_steps_in_it(over_step, span, statistic):
    result = pda.run_experiment(experiment(Roof(over_step), span, statistic))
    assert result["observations/forecast_mean"] == pytest.approx(result["observations/value"])
    assert result["leads/mean"] == pytest.approx(result["leads/value"])


def test_mistakes_are_named():
    with pytest.raises(pda.InputError, match="time_step"):
        pda.run_experiment(experiment(Roof("mean", None), 1, "mean"))
    with pytest.raises(pda.InputError, match='"mean" or "sum"'):
        Roof("total")


@pytest.mark.parametrize(("over_step", "span", "warns"), [(None, 0.5, True), ("mean", 0.5, False), (None, 2, False)])
def test_an_output_that_is_read_over_one_step_is_doubted_unless_it_is_declared(over_step, span, warns, caplog):
    pda.run_experiment(experiment(Roof(over_step), span, "mean"))
    assert ("over_step" in caplog.text) == warns
