"""Starting a user's program in a folder of its own, and never waiting for it for ever."""

import os
import select
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from pda.errors import InputError, RunError
from pda.models.couplings.processes import JOB_SIGNALS, LOG, ending
from pda.parallel.turns import SIGNAL_SECONDS, others_turn

_HEARD: list[int] = []
_LONGEST_POLL = 2e6  # seconds: poll takes milliseconds in 32 bits


class Interrupted(RunError):
    """A failure that a signal to the whole job may have caused, so that another try may succeed."""


def find_program(word: str, folder: Path, key: str) -> str:
    """A name with a slash is a path from ``folder``; a bare one is sought on PATH."""
    path = folder / os.path.expanduser(word)
    if found := shutil.which(path if os.sep in word else word):
        return os.path.abspath(found)
    if os.path.isfile(path):
        mend = f"is not executable; run chmod +x on {path}" if os.sep in word else f"is not on PATH; write ./{word}"
    elif " " in word:
        mend = "was not found. Give each argument as its own item of the list"
    else:
        mend = f"was not found in {folder}. Build it first, or mend the path" if os.sep in word else "is not on PATH"
    raise InputError(f"the program {word!r} {mend}.", key)


def run(arguments: list[str], folder: Path, environment: Mapping[str, str], timeout: float) -> None:
    """Run to the end, with all output in the folder's log. Whatever the program started ends with it."""
    earlier = len(_HEARD)
    with listening(), _guard() as guard:
        process = _start(arguments, folder, environment, guard)
        try:
            with others_turn():
                status = _wait(process, timeout)
        except subprocess.TimeoutExpired:
            raise RunError(f"was stopped after model.timeout = {timeout:g} s.") from None
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    if status:
        if threading.current_thread() is not threading.main_thread():
            with others_turn():
                time.sleep(2 * SIGNAL_SECONDS)
        signalled = len(_HEARD) > earlier or -status in JOB_SIGNALS or status - 128 in JOB_SIGNALS
        raise (Interrupted if signalled else RunError)(ending(status))


def _wait(process: subprocess.Popen[bytes], timeout: float) -> int:
    """Linux says at once when a process ends. ``wait`` alone looks only every 50 ms."""
    if sys.platform == "linux" and timeout < _LONGEST_POLL:
        with suppress(OSError, AttributeError), open(os.pidfd_open(process.pid), "rb", buffering=0) as handle:
            (watch := select.poll()).register(handle, select.POLLIN)
            timeout *= bool(watch.poll(1000 * timeout))
    return process.wait(timeout)


def _start(arguments: list[str], folder: Path, environment: Mapping[str, str], guard: int) -> subprocess.Popen[bytes]:
    with (folder / LOG).open("wb") as log:
        try:
            return subprocess.Popen(
                [*_preamble(), *arguments],
                cwd=folder,
                env={**environment, "PWD": str(folder)},
                stdin=guard,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C asks pda for a checkpoint, and must not fail the member
            )
        except OSError as error:
            raise RunError(f"could not be started: {error.strerror}.") from None


@contextmanager
def _guard() -> Iterator[int]:
    """A pipe to a shell that is sent a process group's number, and kills that group if pda's end of it closes."""
    script = 'trap "" HUP INT TERM USR1; read -r group && { read -r _; kill -s KILL -- "-$group"; }'
    theirs, ours = os.pipe()
    with open(theirs, "rb"), open(ours, "wb"):
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": "/"}
        try:
            guard = subprocess.Popen(["/bin/sh", "-c", script], stdin=theirs, start_new_session=True, **quiet)
        except OSError as error:
            raise RunError(f"could not be started: {error.strerror}.") from None
        try:
            yield ours
        finally:
            guard.kill()
            guard.wait()


@cache
def _preamble() -> tuple[str, ...]:
    """Words that start a program with SIGUSR1 ignored: a scheduler sends it to every process of a job.

    The shell tells the guard its number, and passes its arguments on. Python could do this only between fork and
    exec, and a real fork is slow and unsafe in an MPI process. Bash, unlike dash, hands on variables of any name.
    """
    shell = (bash, "--posix", "--norc") if (bash := shutil.which("bash")) else ("/bin/sh",)
    return (*shell, "-c", 'trap "" USR1; echo $$ >&0; exec "$@" </dev/null', "pda")


@contextmanager
def listening() -> Iterator[None]:
    """Note the requests to stop that this process handles meanwhile. A program with its own handlers hears them too."""
    in_main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {number: signal.getsignal(number) for number in (signal.SIGUSR1, signal.SIGTERM)}
    handlers = {number: handler for number, handler in handlers.items() if in_main and callable(handler)}

    def note(number: int, frame: Any) -> None:
        _HEARD.append(number)
        handlers[number](number, frame)

    for number in handlers:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
