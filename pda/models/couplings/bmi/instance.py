"""One member's simulator, with its folder: pda's arrays in and out, and a failure put into words."""

import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pda.errors import InputError, RunError
from pda.models.couplings.absent import lost_values
from pda.models.couplings.bmi.hosts import Direct, Nearby, Remote, Server
from pda.models.couplings.bmi.session import Change
from pda.models.couplings.bmi.wiring import Wiring
from pda.models.couplings.processes import LOG, last_words, new_folder
from pda.models.estimation import Values
from pda.numerics.arrays import Floats

_LAST_LINES = 8  # a simulator's message is often followed by a farewell


class Running:
    """A session that has been started in a folder. After any error it is ended, and its folder is kept if ``keeps``.

    ``prepare`` fills a folder, and returns the one to run in and the configuration file.
    """

    def __init__(
        self, title: str, host: Nearby | Server, prepare: Callable[[Path], tuple[Path, str | None]], keeps: bool
    ) -> None:
        self._title, self._keeps, self._folder = title, keeps, host.next_folder()
        self._link: Direct | Remote | None = None
        with self._reporting():
            try:
                inside, config_file = prepare(self._folder)
            except OSError as error:
                raise RunError(f"could not be given its files: {error}.") from None
            self._link = host.open(self._folder, inside)
        self.call("start", config_file)

    def call(self, method: str, *arguments: Any, **options: Any) -> Any:
        assert self._link is not None
        with self._reporting():
            return self._link.call(method, *arguments, **options)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if self._link is not None:
                self._link.end()
            said = self._last_words() + ("" if isinstance(error, InputError) else self._kept())
            shutil.rmtree(self._folder, ignore_errors=True)
            if isinstance(error, RunError):
                raise RunError(f"{self._title} {error}{said}") from None
            error.add_note(said.strip())
            raise

    def _last_words(self) -> str:
        """Of its standard output, or else of the file that it has in place of that, as MODFLOW has."""
        logs = (self._folder / LOG, *self._folder.rglob("*.stdout"))
        return next(filter(None, (last_words(log.parent, _LAST_LINES, log.name) for log in logs)), "")

    def _kept(self) -> str:
        if self._keeps:
            with suppress(OSError, InputError):
                return f" Its files are kept in {self._folder.replace(new_folder(self._folder.parents[1]))}"
        return ""

    def fail(self, cause: str) -> NoReturn:
        with self._reporting():
            raise RunError(cause)

    def close(self, tidily: bool = True) -> None:
        if self._link is not None:
            self._link.end(tidily)
        shutil.rmtree(self._folder, ignore_errors=True)


class Instance:
    """It runs on from its own start to ``begin``, the run's, with no forcing. If it ``settles``, it does that first."""

    def __init__(self, running: Running, wiring: Wiring, values: Values, begin: float, settles: bool) -> None:
        self._running, self._wiring, self.close = running, wiring, running.close
        if settles:
            running.call("settle", wiring.inputs(values))
        self._go([], values, begin, {})
        self.state = wiring.first_state(self._shown)

    def advance(self, state: Floats, values: Values, start: float, end: float, forcing: Mapping[str, Any]) -> Floats:
        wiring = self._wiring
        self._go(wiring.changes(state, self.state, self._shown), values, end, forcing)
        self.state = wiring.state_of(self._shown)
        if (lost := np.isnan(self.state)).any():
            name, cut = next((name, cut) for name, cut in wiring.layout.slices.items() if lost[cut].any())
            self._running.fail(lost_values(name, self._shown[cut][lost[cut]]))
        return self.state

    def _go(self, changes: list[Change], values: Values, end: float, forcing: Mapping[str, Any]) -> None:
        wiring, offset = self._wiring, self._wiring.offset
        series = [(to, to.placed(forcing[name])) for name, to in wiring.forcing.items() if forcing]

        def ask(t0: float, t1: float) -> list[Change]:
            return [to.over(each, t0 - offset, t1 - offset) for to, each in series]

        shown, forced = [port.variable for port in wiring.fields.values()], [to.variable for to, _ in series]
        arguments = (changes, wiring.inputs(values), end + offset, shown, forced)
        self._shown: Floats = self._running.call("advance", *arguments, ask=ask if series else None)
