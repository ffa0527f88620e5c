"""A small process that forks one for each instance of a simulator, and ends them all when pda ends, however it does.

A rank cannot safely fork, since MPI runs in it, and a new interpreter for each member would be slow and large.
An instance forks its own clones, which the server then adopts. Another rank of the node that is given such a clone
connects to the server as a guest, to have it ended.
"""

import ctypes
import gc
import os
import select
import shutil
import signal
import socket
import struct
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pda.errors import InputError, RunError
from pda.loading import one_line
from pda.models.couplings.bmi import forking
from pda.models.couplings.bmi.channel import Channel, is_own, listening
from pda.models.couplings.bmi.loading import load
from pda.models.couplings.bmi.session import Session
from pda.models.couplings.processes import JOB_SIGNALS, LOG

#: A request is an instance's number and LAUNCH, with its socket, or END. The answer to END has its exit status.
#: A clone's number is minus its process id, and ADOPT makes it known.
MESSAGE = struct.Struct("qq")
LAUNCH, END, ADOPT = 1, 2, 3
_SET_PDEATHSIG, _SET_CHILD_SUBREAPER = 1, 36  # of Linux's prctl
#: Seconds. With a timeout Python waits in poll, which unlike recv is not woken each time that pda reads an answer.
_FOREVER = 1e9
_C = ctypes.CDLL(None)


def serve(descriptor: str, door: str, root: str, kind: str, library: str) -> None:
    """``door`` is the descriptor at which guests knock, if there is one."""
    control, children = socket.socket(fileno=int(descriptor)), dict[int, int]()
    listener = socket.socket(fileno=int(door)) if door else None
    sockets = [control, *filter(None, [listener])]
    for each in sockets:
        each.set_inheritable(False)
    for number in JOB_SIGNALS:  # a handler, unlike SIG_IGN, is not handed on to programs that the simulator starts
        signal.signal(number, signal.SIG_IGN if number == signal.SIGUSR1 else lambda *_: None)
        signal.siginterrupt(number, False)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, JOB_SIGNALS)
    _prctl(_SET_CHILD_SUBREAPER, 1)
    try:
        needs_seed = _preload(kind, library or None)
        gc.freeze()  # or else each instance's first collection would copy every page
        while control in sockets:
            caller = select.select(sockets, [], [])[0][0]
            if caller is listener:
                guest = caller.accept()[0]
                sockets += [guest] if is_own(guest) else []
            elif launched := _answer(caller, sockets, children):
                for each in sockets:
                    each.close()
                _live(launched[1], Path(root, str(launched[0])), kind, library or None, needs_seed)
    finally:
        for child in children.values():
            _end(child)
        shutil.rmtree(root, ignore_errors=True)
    os._exit(0)  # sooner than an interpreter that tidies up


def _answer(
    caller: socket.socket, sockets: list[socket.socket], children: dict[int, int]
) -> tuple[int, Channel] | None:
    """Serve one request. In an instance that this has launched, return its number and its channel."""
    try:
        request, descriptors, *_ = socket.recv_fds(caller, MESSAGE.size, 1)
        if not request:
            raise ConnectionResetError
        instance, what = MESSAGE.unpack(request)
        if what == END:
            caller.sendall(MESSAGE.pack(instance, _end(children.pop(instance)) if instance in children else 0))
        elif what == ADOPT:
            children[instance] = -instance
        elif child := os.fork():
            children[instance] = child
            os.close(descriptors[0])
        else:
            return instance, Channel(socket.socket(fileno=descriptors[0]))
    except ConnectionError:
        sockets.remove(caller)
        caller.close()
    return None


def _preload(kind: str, library: str | None) -> bool:
    """Load the simulator once for all instances. Returns whether that left NumPy's global generator unseeded."""
    before = None if library else _global_generator()
    _prctl(_SET_PDEATHSIG, signal.SIGKILL)  # loading may hang, and then nothing here would notice pda's end
    with suppress(Exception, SystemExit):  # each instance meets the error again, and can report it
        load(kind, library)
    if not library:
        import_module("numpy.ma")  # or else each instance would
    _prctl(_SET_PDEATHSIG, 0)
    return before is not None and before == _global_generator()


def _global_generator() -> bytes:
    state: Any = np.random.get_state()  # noqa: NPY002
    return state[1].tobytes()


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        _C.prctl(option, int(value), 0, 0, 0)


def _end(child: int) -> int:
    """End an instance and whatever it started. One that has ended by itself keeps its own status."""
    for kill in (os.kill, os.killpg):
        with suppress(ProcessLookupError, PermissionError):
            kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    with suppress(ChildProcessError):
        while True:  # its programs, which are now this process's children
            os.waitpid(-child, 0)
    return status


def _live(pda: Channel, folder: Path, kind: str, library: str | None, needs_seed: bool) -> NoReturn:
    """Answer requests, as ("done", value) or ("failed", error), with ("ask", arguments) on the way.

    Bare bytes are a library's usual leg, and are answered so.
    """

    def ask(*arguments: Any) -> Any:
        pda.send(("ask", arguments))
        return pda.receive()

    try:
        os.setpgid(0, 0)
        pda.socket.set_inheritable(False)
        pda.socket.settimeout(_FOREVER)
        _prctl(_SET_PDEATHSIG, signal.SIGKILL)
        _write_to(folder / LOG)
        if needs_seed:
            np.random.seed()  # noqa: NPY002  # or else all instances would draw the same numbers
        session = Session(lambda: load(kind, library)())
        while True:
            request = pda.receive()
            try:
                if type(request) is bytes:
                    pda.send(session.bare_leg(request))
                    continue
                method, arguments, asks = request
                if method == "fork":
                    _fork(pda, session, *arguments)
                elif method == "enter":
                    os.chdir(*arguments)
                    pda.send(("done", None))
                else:
                    pda.send(("done", getattr(session, method)(*arguments, *[ask] * asks)))
            except (Exception, SystemExit) as error:
                pda.send(("failed", reported(error)))
    finally:
        os._exit(1)


def _fork(pda: Channel, session: Session, old: Path, new: Path) -> None:
    """The original answers with its clone's process id and address. In the clone, ``pda`` is who connects to that."""
    server, (listener, address) = os.getppid(), listening()
    with listener:
        if child := forking.fork(old, new, (pda.socket.fileno(), listener.fileno()), session.is_modflow()):
            return pda.send(("done", (child, address)))
        try:
            _prctl(_SET_PDEATHSIG, signal.SIGKILL)
            pda.socket.close()
            if os.getppid() != server:
                raise ConnectionResetError
            while not is_own(caller := listener.accept()[0]):
                caller.close()
            caller.settimeout(_FOREVER)
            pda.socket = caller
            session.move(old, new)
        except BaseException:
            os._exit(1)


def _write_to(log: Path) -> None:
    """Send all output to the log a line at a time, so that a crash loses none."""
    with log.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    with suppress(ValueError):  # the C library has no such symbol on some systems
        _C.setvbuf(ctypes.c_void_p.in_dll(_C, "stdout"), None, 1, 0)  # _IOLBF


def reported(error: BaseException) -> Exception:
    """An error of the simulator's as one of pda's own, which needs none of its classes."""
    if type(error) in (InputError, RunError):
        return error  # type: ignore[return-value]
    if isinstance(error, SystemExit):
        return RunError(f"asked to exit with {error.code!r}.")
    return RunError(f"raised {one_line(error)}")
