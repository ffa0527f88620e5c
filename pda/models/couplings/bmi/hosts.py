"""Where sessions run: each in a process of its own, or all in this one. Either way each has its own folder."""

import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
import weakref
from collections.abc import Mapping
from contextlib import chdir, suppress
from itertools import count
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from pda.errors import RunError
from pda.models.couplings.bmi.loading import load
from pda.models.couplings.bmi.server import END, JOB_SIGNALS, LAUNCH, MESSAGE, reported
from pda.models.couplings.bmi.session import Ask, Session
from pda.models.couplings.processes import LOG, ending, last_words, new_folder

_PATIENCE = 10.0  # seconds for a process to tidy up
_SERVE = (
    "import sys; sys.path[:] = sys.argv[5:]; from pda.models.couplings.bmi.server import serve; serve(*sys.argv[1:5])"
)


class Nearby:
    """Sessions in this process."""

    def __init__(self, kind: Any, work_folder: Path | None) -> None:
        self._kind, self.root = kind, new_folder(work_folder, "pda-live-")
        self._numbers = count()
        self.close = weakref.finalize(self, shutil.rmtree, self.root, ignore_errors=True)

    @property
    def is_open(self) -> bool:
        return self.close.alive

    def next_folder(self) -> Path:
        return self.root / str(next(self._numbers))

    def open(self, folder: Path, inside: Path) -> "Direct":
        return Direct(Session(load(self._kind, None)), inside)


class Direct:
    def __init__(self, session: Session, inside: Path) -> None:
        self._session, self._inside = session, inside

    def call(self, method: str, *arguments: Any, ask: Ask | None = None) -> Any:
        try:
            with chdir(self._inside):
                return getattr(self._session, method)(*arguments, *[ask] * (ask is not None))
        except (Exception, SystemExit) as error:
            raise reported(error) from None

    def end(self, tidily: bool = False) -> None:
        if tidily:
            with suppress(RunError):
                self.call("finish")


class Server:
    """Sessions in processes that ``server`` forks. It ends them, and removes ``root``, once this process lets go."""

    def __init__(
        self, kind: str, library: str, work_folder: Path | None, environment: Mapping[str, str], timeout: float
    ) -> None:
        self.root, self.timeout, self._numbers = new_folder(work_folder, "pda-live-"), timeout, count()
        self._control, theirs = socket.socketpair()
        self._control.settimeout(_PATIENCE)
        arguments = [str(theirs.fileno()), str(self.root), kind, library, *map(os.path.abspath, sys.path)]
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, JOB_SIGNALS)  # until it has set its handlers
        try:
            with theirs, (self.root / LOG).open("wb") as log:
                self._process = subprocess.Popen(
                    [sys.executable, "-u", "-c", _SERVE, *arguments],
                    env={"GFORTRAN_UNBUFFERED_PRECONNECTED": "y", **environment},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,  # so that it is left to tidy up when pda's whole group is killed
                )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        self.close = weakref.finalize(self, _shut_down, self._control, self._process, self.root)

    @property
    def is_open(self) -> bool:
        return self.close.alive and self._process.poll() is None

    def next_folder(self) -> Path:
        return self.root / str(next(self._numbers))

    def open(self, folder: Path, inside: Path) -> "Remote":
        try:
            ours, theirs = socket.socketpair()
            _make_room_above(theirs.fileno())
            with theirs:
                socket.send_fds(self._control, [MESSAGE.pack(int(folder.name), LAUNCH)], [theirs.fileno()])
            connection = Connection(ours.detach())
            connection.send(inside)
        except OSError as error:
            raise RunError(f"could not be given a process: {error}.{last_words(self.root)}") from None
        return Remote(self, int(folder.name), connection)

    def end(self, instance: int) -> str:
        """End an instance's process, and say how it ended."""
        with suppress(OSError):
            self._control.sendall(MESSAGE.pack(instance, END))
            while answer := self._control.recv(MESSAGE.size):  # a timeout may have left an earlier answer unread
                number, status = MESSAGE.unpack(answer)
                if number == instance:
                    return ending(status) if status else "ended its process with exit status 0, as a STOP does."
        self._process.kill()
        return f"{ending(self._process.wait())}{last_words(self.root)}"


class Remote:
    def __init__(self, server: Server, number: int, connection: Connection) -> None:
        self._server, self._number, self._connection = server, number, connection

    def call(self, method: str, *arguments: Any, ask: Ask | None = None, timeout: float | None = None) -> Any:
        limit, connection = timeout or self._server.timeout, self._connection
        deadline = time.monotonic() + limit
        try:
            connection.send((method, arguments, ask is not None))
            while self._answers_by(deadline):
                kind, content = connection.recv()
                if kind == "done":
                    return content
                if kind == "failed" or ask is None:
                    raise content
                connection.send(ask(*content))
        except (EOFError, ConnectionError):
            connection.close()
            raise RunError(self._server.end(self._number)) from None
        raise RunError(f"was stopped after model.timeout = {limit:g} s.")

    def _answers_by(self, deadline: float) -> bool:
        while (left := deadline - time.monotonic()) > 0:
            if self._connection.poll(min(left, 86400.0)):  # the system's call takes no more than 24 days
                return True
        return False

    def end(self, tidily: bool = False) -> None:
        if tidily and not self._connection.closed:
            with suppress(RunError):
                self.call("finish", timeout=_PATIENCE)
        if not self._connection.closed:
            self._connection.close()
            self._server.end(self._number)


def _make_room_above(descriptor: int) -> None:
    """Each instance takes one open file, and the usual limit of 1,024 is only a soft one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < descriptor + 256:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (2 * soft if hard < 0 else min(2 * soft, hard), hard))


def _shut_down(control: socket.socket, process: subprocess.Popen[bytes], root: Path) -> None:
    control.close()
    try:
        process.wait(_PATIENCE)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    shutil.rmtree(root, ignore_errors=True)
