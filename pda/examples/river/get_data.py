"""Write weather.csv and gauge.csv as they stood at the end of a day: python get_data.py [2016-12-23]

They are the measurements of a catchment of 1.783 km² that come with SPOTPY (T. Houska and others; MIT licence). The
weather goes a week further than the gauge, and stands in for a weather forecast.
"""

import os
import sys
from datetime import date, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path


def source() -> Path:
    places = [Path(os.environ.get("PDA_DATA", "."), "hymod_catchment")]
    if (package := find_spec("spotpy")) and package.origin:
        places.append(Path(package.origin).parent / "examples" / "hymod_python")
    for path in (place / "hymod_input.csv" for place in places):
        if path.exists():
            return path
    sys.exit("The measurements come with the package spotpy. Run: pip install --no-deps spotpy")


def main(today: date) -> None:
    weather, gauge = ["date,rain,evaporation"], ["date,discharge"]
    for line in source().read_text("utf-8").splitlines()[1:]:
        stamp, rain, evaporation, discharge = line.split(";")
        day = datetime.strptime(stamp, "%d.%m.%Y").date()
        weather += [f"{day},{rain},{evaporation}"] * (day <= today + timedelta(7))
        gauge += [f"{day},{discharge}"] * (day <= today and discharge != "nan")
    for name, lines in (("weather.csv", weather), ("gauge.csv", gauge)):
        Path(name).write_text("\n".join([*lines, ""]))


if __name__ == "__main__":
    main(date.fromisoformat(sys.argv[1] if len(sys.argv) > 1 else "2016-12-23"))
