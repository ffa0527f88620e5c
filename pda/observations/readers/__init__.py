"""Files of readings, as people have them. docs/reference/readings.md describes the formats and the options."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pda.io.clock import Clock, TimeSettings
    from pda.observations.readers.conversion import Targets
    from pda.observations.readers.settings import FileSettings
    from pda.observations.readings import Readings


def read_readings(
    settings: "FileSettings",
    time: "TimeSettings",
    heights: bool = True,
    targets: "Targets | None" = None,
    default_time: float | None = None,
) -> "tuple[Readings, Clock, list[str]]":
    """All readings in file order and in model time, the run's clock, and notes to show the user.

    ``heights`` says whether the model has a vertical axis. Values are converted to the units of their ``targets``.
    With a ``default_time``, a file needs no times, and the readings of one with none are at that model time.
    """
    # Imported here so that `text` and `esri`, which every run uses, do not load the table readers.
    from pda.observations.readers.files import read_files

    return read_files(settings, time, heights, targets, default_time)
