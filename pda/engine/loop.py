"""The time loop: cycles, with checkpoints and requests to stop between them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic, perf_counter

from pda.engine.cycle import Cycler
from pda.engine.initial import initial_ensemble
from pda.engine.record.progress import Progress
from pda.engine.record.store import Store
from pda.engine.setup import Setup

_HISTORY_BYTES, _HISTORY_SECONDS = 32e6, 60.0  # rows go to disk when they are this large, or this old


@dataclass
class Control:
    """How a caller follows and stops a run. ``on_cycle`` gets the run's label, cycles done and planned, and time."""

    on_cycle: Callable[[str, int, int, float], None] = lambda name, done, planned, time: None
    stop: bool = False
    began: float = field(default_factory=monotonic)


def start(setup: Setup, to_disk: bool) -> Cycler:
    begin = setup.source.clock.start
    cycler = Cycler(setup, initial_ensemble(setup), Progress(begin, begin), {}, to_disk)
    step = cycler.opening().stage("start")
    setup.source.start(step)
    if not setup.calibrates_itself:  # else it starts on the calibrated members
        setup.filter.start(cycler.ensemble, step)
    cycler.take_news(step)
    return cycler


def run_cycles(cycler: Cycler, store: Store | None, control: Control) -> bool:
    """Whether the run came to its end; if it did not, it has a checkpoint."""
    setup, progress = cycler.setup, cycler.progress
    planned, name = len(setup.source.times), "free run" if setup.is_free else setup.filter_name
    keeper = store and _Keeper(cycler, store, control)
    control.on_cycle(name, progress.cycles, planned, progress.time)
    cycler.lap(None)
    if store and setup.checkpoint.final and setup.source.with_readings and not (setup.settled or progress.cycles):
        store.save(cycler)  # later readings may yet change the first cycle
    try:
        while not cycler.calibration.is_done:
            began = perf_counter()
            cycler.calibrate()
            if keeper and keeper.after_cycle(perf_counter() - began, must_save=cycler.calibration.is_done):
                return False
        while progress.cycles < planned:
            began = perf_counter()
            cycler.cycle()
            control.on_cycle(name, progress.cycles, planned, progress.time)
            stopped = keeper and keeper.after_cycle(perf_counter() - began)
            cycler.lap("output")
            cycler.seconds["cycling"] += perf_counter() - began
            if stopped:
                return False
    finally:
        cycler.forecaster.watchdog.close()
        if cycler.hindcasts:
            cycler.hindcasts.forecaster.watchdog.close()
    return True


class _Keeper:
    """Decides, alike on all ranks, when to write the history, to checkpoint and to stop."""

    def __init__(self, cycler: Cycler, store: Store, control: Control) -> None:
        self._cycler, self._store, self._control = cycler, store, control
        self._settings = cycler.setup.checkpoint
        self._saved = self._flushed = monotonic()
        self._longest_cycle = self._longest_save = 0.0

    def after_cycle(self, seconds: float, must_save: bool = False) -> bool:
        cycler, settings, now = self._cycler, self._settings, monotonic()
        cycles, source = cycler.progress.cycles, cycler.setup.source
        self._longest_cycle = max(self._longest_cycle, seconds)
        reserve = self._longest_cycle + self._longest_save
        late = settings.stop_after is not None and now - self._control.began + reserve >= settings.stop_after
        stop, save, flush = cycler.setup.ranks.world.maximum(
            self._control.stop or late,
            now - self._saved >= settings.interval,
            now - self._flushed >= _HISTORY_SECONDS or cycler.recorder.history.size_in_bytes >= _HISTORY_BYTES,
        )
        stop = stop and cycles < len(source.times)
        regular = settings.every is not None and cycles % settings.every == 0
        if stop or save or regular or (settings.final and (must_save or cycles == cycler.setup.settled)):
            self._store.save(cycler, "stopped" if stop else "running")
            self._saved = self._flushed = monotonic()
            self._longest_save = max(self._longest_save, self._saved - now)
        elif flush:
            self._store.flush(cycler)
            self._flushed = monotonic()
        return bool(stop)
