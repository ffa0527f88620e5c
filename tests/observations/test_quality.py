import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pda.errors import InputError
from pda.observations.quality import Quality, far_from_forecast, screen
from pda.observations.readings import Fate, Readings
from pda.settings import validate


def test_every_check_is_off_by_default():
    readings = Readings.of(3, time=0, value=[1e9, -1e9, -1e9], index=0)
    assert (screen(readings, Quality()).fate == Fate.USED).all()
    assert not far_from_forecast(Quality(), readings.value, np.ones(3), np.zeros(3), np.ones(3)).any()


def test_bounds_hold_for_all_readings_or_by_variable():
    readings = Readings.of(4, value=[-1, 5, 5, 0], variable=[0, 0, 1, 1], variables=("depth", "u"))
    fates = screen(readings, Quality(lower=0, upper={"depth": 2})).fate
    assert fates.tolist() == [Fate.OUT_OF_RANGE, Fate.OUT_OF_RANGE, Fate.USED, Fate.USED]
    with pytest.raises(InputError, match="quality.upper: .*Did you mean 'depth'"):
        screen(readings, Quality(upper={"dept": 2}))
    with pytest.raises(InputError, match="is above upper"):
        validate(Quality, {"lower": 3, "upper": {"depth": 2}}, "observations.quality")


def test_a_duplicate_has_the_time_and_place_of_an_earlier_reading_that_is_kept():
    readings = Readings.of(5, time=[1, 1, 1, 1, 2], value=1, x=[0, 0, 0, 1, 0], fate=[Fate.MISSING, 0, 0, 0, 0])
    fates = screen(readings, Quality(drop_duplicates=True)).fate
    assert fates.tolist() == [Fate.MISSING, Fate.USED, Fate.DUPLICATE, Fate.USED, Fate.USED]


@given(st.lists(st.tuples(st.integers(-50, 300), st.integers(0, 2)), max_size=60), st.sampled_from([1, 10, 30, 50]))
def test_thinning_keeps_each_stations_earliest_reading_in_each_interval(rows, hundredths):
    readings = Readings.of(len(rows), time=[t / 100 for t, _ in rows], value=1, station=[s for _, s in rows])
    earliest = {}
    for row, (time, station) in sorted(enumerate(rows), key=lambda each: each[1]):
        earliest.setdefault((time // hundredths, station), row)
    fates = screen(readings, Quality(thin=hundredths / 100)).fate
    assert fates.tolist() == [Fate.USED if row in earliest.values() else Fate.THINNED for row in range(len(rows))]


def test_the_innovation_check_counts_both_the_spread_and_the_error():
    values = np.array([10.9, 11.1, -9.1])
    far = far_from_forecast(Quality(max_innovation=2), values, np.full(3, 3.0), np.ones(3), np.full(3, 4.0))
    assert far.tolist() == [False, True, True]
