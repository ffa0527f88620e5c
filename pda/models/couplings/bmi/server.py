"""A small process that forks one for each instance of a simulator, and ends them all when pda ends, however it does.

A rank cannot safely fork, since MPI runs in it, and a new interpreter for each member would be slow and large.
"""

import ctypes
import os
import shutil
import signal
import socket
import struct
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pda.errors import InputError, RunError
from pda.loading import one_line
from pda.models.couplings.bmi.loading import load
from pda.models.couplings.bmi.session import Session
from pda.models.couplings.processes import LOG

#: A request is an instance's number and LAUNCH, with its socket, or END. The answer to END has its exit status.
MESSAGE = struct.Struct("qq")
LAUNCH, END = 1, 2
#: A scheduler sends these to every process of a job. They are for pda, which then needs its members for one more cycle.
JOB_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


def serve(descriptor: str, root: str, kind: str, library: str) -> None:
    control, children = socket.socket(fileno=int(descriptor)), dict[int, int]()
    control.set_inheritable(False)
    for number in JOB_SIGNALS:  # a handler, unlike SIG_IGN, is not handed on to programs that the simulator starts
        signal.signal(number, signal.SIG_IGN if number == signal.SIGUSR1 else lambda *_: None)
        signal.siginterrupt(number, False)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, JOB_SIGNALS)
    try:
        needs_seed = _preload(kind, library or None)
        while True:
            request, sockets, *_ = socket.recv_fds(control, MESSAGE.size, 1)
            if not request:
                break
            instance, what = MESSAGE.unpack(request)
            if what == END:
                control.sendall(MESSAGE.pack(instance, _end(children.pop(instance)) if instance in children else 0))
                continue
            if not (child := os.fork()):
                control.close()
                _live(Connection(sockets[0]), Path(root, str(instance)), kind, library or None, needs_seed)
            children[instance] = child
            os.close(sockets[0])
    except ConnectionError:
        pass
    finally:
        for child in children.values():
            _end(child)
        shutil.rmtree(root, ignore_errors=True)


def _preload(kind: str, library: str | None) -> bool:
    """Load the simulator once for all instances. Returns whether that left NumPy's global generator unseeded."""
    before = _global_generator()
    _die_with_parent(signal.SIGKILL)  # loading may hang, and then nothing here would notice pda's end
    with suppress(Exception, SystemExit):  # each instance meets the error again, and can report it
        load(kind, library)
    _die_with_parent(0)
    return before == _global_generator()


def _global_generator() -> bytes:
    state: Any = np.random.get_state()  # noqa: NPY002
    return state[1].tobytes()


def _die_with_parent(number: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, int(number), 0, 0, 0)  # PR_SET_PDEATHSIG


def _end(child: int) -> int:
    """End an instance and whatever it started. One that has ended by itself keeps its own status."""
    for kill in (os.kill, os.killpg):
        with suppress(ProcessLookupError, PermissionError):
            kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def _live(pda: Connection, folder: Path, kind: str, library: str | None, needs_seed: bool) -> NoReturn:
    """Answer requests, as ("done", value) or ("failed", error), with ("ask", arguments) on the way."""

    def ask(*arguments: Any) -> Any:
        pda.send(("ask", arguments))
        return pda.recv()

    try:
        os.setpgid(0, 0)
        os.set_inheritable(pda.fileno(), False)
        _die_with_parent(signal.SIGKILL)
        _write_to(folder / LOG)
        if needs_seed:
            np.random.seed()  # noqa: NPY002  # or else all instances would draw the same numbers
        os.chdir(pda.recv())
        session = Session(lambda: load(kind, library)())
        while True:
            method, arguments, asks = pda.recv()
            try:
                pda.send(("done", getattr(session, method)(*arguments, *[ask] * asks)))
            except (Exception, SystemExit) as error:
                pda.send(("failed", reported(error)))
    finally:
        os._exit(1)


def _write_to(log: Path) -> None:
    """Send all output to the log a line at a time, so that a crash loses none."""
    with log.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    with suppress(ValueError):  # the C library has no such symbol on some systems
        c = ctypes.CDLL(None)
        c.setvbuf(ctypes.c_void_p.in_dll(c, "stdout"), None, 1, 0)  # _IOLBF


def reported(error: BaseException) -> Exception:
    """An error of the simulator's as one of pda's own, which needs none of its classes."""
    if type(error) in (InputError, RunError):
        return error  # type: ignore[return-value]
    if isinstance(error, SystemExit):
        return RunError(f"asked to exit with {error.code!r}.")
    return RunError(f"raised {one_line(error)}")
