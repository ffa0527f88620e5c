import numpy as np
import pytest

from pda.errors import InputError
from pda.io.quantity import (
    Conversion,
    Quantity,
    Span,
    conversions_told,
    is_direction,
    markers_in,
    names_a_flux,
    reconcile,
)


def between(given, wanted, **more):
    return reconcile(Quantity("a", given), Quantity("b", wanted), "observations.scale", **more)


@pytest.mark.parametrize(
    ("given", "value", "wanted", "right"),
    [
        ("cm", 120, "m", 1.2),
        ("K", 273.15, "°C", 0),
        ("℉", 212, "℃", 100),
        ("ｃｍ.", 100, "m", 1),
        ("F", 212, "C", 100),
        ("degree_fahrenheit", 32, "kelvin", 273.15),
        ("cfs", 1, "m³/s", 0.3048**3),
        ("ML/D", 86.4, "m3 s-1", 1),
        ("ls-1", 1000, "m**3 s**-1", 1),
        ("mb", 1013, "PA", 101300),
        ("kts", 1, "km/h", 1.852),
        ("ms-1", 1, "km h-1", 3.6),
        ("%", 40, "1", 0.4),
        ("ft NAVD88", 10, "m above datum", 3.048),
        ("mmol N m-3", 2, "µmol/L", 2),
        ("kg m-2 s-1", 3, "mm/s", 3),
        ("1e-3", 35, "1", 35),
        ("rad", np.pi, "°", 180),
    ],
)
def test_values_convert_by_the_units_definitions(given, value, wanted, right):
    conversion = between(given, wanted)
    assert conversion.values(value) == pytest.approx(right, rel=1e-13, abs=1e-12)
    assert conversion.back(right) == pytest.approx(value, rel=1e-13) and not conversion.doubtful


@pytest.mark.parametrize(
    ("given", "wanted"), [("kg", "m"), ("s", "Hz"), ("degree", "1"), ("dBZ", "mm6 m-3"), ("m/s", "m"), ("kg m-2", "m")]
)
def test_other_kinds_are_refused_with_the_key_that_converts(given, wanted):
    with pytest.raises(InputError, match="cannot be converted.*scale = 1"):
        between(given, wanted)


@pytest.mark.parametrize(("given", "wanted"), [("cases", "people"), ("psu", "1e-3"), ("ppt", "g/kg"), ("m", "stage")])
def test_free_text_converts_nothing_and_is_doubted(given, wanted):
    assert not (conversion := between(given, wanted)).changes and conversion.doubtful
    assert between(given, "") == between("-", wanted) == between(given, given) == Conversion()


def test_a_difference_takes_no_offset():
    assert between("degF", "degC").differences(9) == pytest.approx(5)
    assert reconcile(Quantity("a", "K", difference=True), Quantity("b", "degC")).values(0.5) == 0.5


def test_a_total_of_water_is_the_integral_of_its_rate():
    total = Quantity("a", "kg m-2", "precipitation_amount", span=Span("sum"))
    assert reconcile(total, Quantity("b", "mm/h"), time_unit="days").values(24) == pytest.approx(1)


def test_each_conversion_is_told_once(caplog):
    with conversions_told() as told, caplog.at_level("INFO", "pda"):
        between("cm", "m").tell(), between("cm", "m").tell(), between("m", "metres").tell()
    assert told == caplog.messages == ["a was converted from cm to m (× 0.01)."]


def test_markers_are_found_in_single_precision_too():
    assert markers_in(np.array([1, -9999, -9999.9, 1e20, -9998], "f4").astype(float)) == {-9999: 1, -9999.9: 1, 1e20: 1}


def test_directions_are_told_from_other_angles():
    def named(name, units="", standard=""):
        return is_direction(Quantity(f"wind_direction.csv: {name!r}", units, standard))

    assert named("a", "", "wind_from_direction") and named("Wind Direction") and named("WD", "degT")
    assert all(map(named, ("basin_wind_dir", "Helsinki wind direction", "costa_wind_dir", "westdale_wind_dir")))
    assert not any(map(named, ("sin_wind_dir", "wind_dir_cos", "sinwinddir", "wind_direction_stdev")))
    assert not (named("speed", "m/s") or named("slope", "degree") or named("direct", "W m-2") or named("direction"))


def test_a_name_that_only_holds_the_letters_of_rain_is_no_flux():
    assert all(map(names_a_flux, ("rain", "totalRain", "RAINNC", "drainage", "snowmelt", "PET")))
    assert not any(map(names_a_flux, ("drain_level", "terrain_height", "grain_size", "strain", "inlet")))
