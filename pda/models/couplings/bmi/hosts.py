"""Where sessions run: each in a process of its own, or all in this one. Either way each has its own folder."""

import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack, chdir, nullcontext, suppress
from copy import deepcopy
from functools import cache, partial
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

from pda.errors import RunError
from pda.models.couplings.bmi.channel import Channel, connected_to, listening
from pda.models.couplings.bmi.server import ADOPT, END, LAUNCH, MESSAGE, reported
from pda.models.couplings.bmi.session import Ask, Session
from pda.models.couplings.processes import JOB_SIGNALS, LOG, ending, last_words, new_folder
from pda.parallel.turns import others_turn

_PATIENCE = 10.0  # seconds for a process to tidy up
_LONG, _KEEPING_TURN = ("start", "settle", "load", "advance"), nullcontext()
_PDA_FOLDER = str(Path(__file__).parents[4])
_SERVE = (
    "import sys; sys.path[:] = sys.argv[6:]; from pda.models.couplings.bmi.server import serve; serve(*sys.argv[1:6])"
)


class Refusal(RunError):
    """An instance cannot be copied, and is itself unharmed."""


class Parked(NamedTuple):
    """A clone that waits for someone to connect to its ``address``. Guests reach its server at ``door``."""

    number: int
    address: str
    door: str


@cache
def place() -> str:
    """Equal for processes that can reach each other's clones; empty where none can be made."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text() + "".join(
            os.readlink(f"/proc/self/ns/{kind}") for kind in ("net", "mnt")
        )
    except OSError:
        return ""


class Nearby:
    """Sessions in this process."""

    def __init__(self, make: Callable[[], Any], work_folder: Path | None) -> None:
        self._make, self.root = make, new_folder(work_folder, "pda-live-").resolve()
        self._numbers = count()
        self.close = weakref.finalize(self, shutil.rmtree, self.root, ignore_errors=True)

    @property
    def is_open(self) -> bool:
        return self.close.alive

    def next_folder(self) -> Path:
        return self.root / str(next(self._numbers))

    def open(self, folder: Path, inside: Path) -> "Direct":
        return Direct(Session(self._make), inside)


class Direct:
    def __init__(self, session: Session, inside: Path) -> None:
        self._session, self._inside = session, inside

    def call(self, method: str, *arguments: Any, ask: Ask | None = None) -> Any:
        try:
            with chdir(self._inside):
                return getattr(self._session, method)(*arguments, *[ask] * (ask is not None))
        except (Exception, SystemExit) as error:
            raise Refusal(str(reported(error))) if method == "save" else reported(error) from None

    def clone(self, old: Path, new: Path) -> "Direct":
        try:
            session = deepcopy(self._session)
            shutil.copytree(old, new, symlinks=True)
        except Exception as error:
            raise Refusal(f"cannot be given to copy.deepcopy, which {reported(error)}") from None
        session.move(old, new)
        return Direct(session, new / self._inside.relative_to(old))

    def limit(self, seconds: float) -> None:
        """Nothing can stop code in this process."""

    def end(self, tidily: bool = False) -> None:
        if tidily:
            with suppress(RunError):
                self.call("finish")


class Server:
    """Sessions in processes that ``server`` forks. It ends them, and removes ``root``, once this process lets go."""

    def __init__(
        self, kind: str, library: str, work_folder: Path | None, environment: Mapping[str, str], timeout: float
    ) -> None:
        self.root, self.timeout, self._numbers = new_folder(work_folder, "pda-live-").resolve(), timeout, count()
        control, theirs = socket.socketpair()
        listener, door = listening() if place() else (None, "")
        passed = [theirs, *filter(None, [listener])]
        arguments = [str(theirs.fileno()), str(listener.fileno()) if listener else "", str(self.root), kind, library]
        options = "-uSc" if library else "-uc"  # a library needs nothing that the module site would add
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, JOB_SIGNALS)  # until it has set its handlers
        try:
            with ExitStack() as closing, (self.root / LOG).open("wb") as log:
                self._process = subprocess.Popen(
                    [sys.executable, options, _SERVE, *arguments, *map(os.path.abspath, [*sys.path, _PDA_FOLDER])],
                    env={"GFORTRAN_UNBUFFERED_PRECONNECTED": "y", **environment},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    pass_fds=[closing.enter_context(each).fileno() for each in passed],
                    start_new_session=True,  # so that it is left to tidy up when pda's whole group is killed
                )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        self._own = _Control(control, door, partial(_killed, self._process, self.root))
        self._controls = {door: self._own}
        self.close = weakref.finalize(self, _shut_down, self._controls, self._process, self.root)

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
                socket.send_fds(self._own.socket, [MESSAGE.pack(int(folder.name), LAUNCH)], [theirs.fileno()])
        except OSError as error:
            raise RunError(f"could not be given a process: {error}.{last_words(self.root)}") from None
        remote = Remote(self, self._own, int(folder.name), ours)
        remote.call("enter", inside)
        return remote

    def collect(self, parked: Parked) -> "Remote":
        """A clone of any server on this node."""
        try:
            if parked.door not in self._controls:
                lost = "was lost with the rank that had started it."
                self._controls[parked.door] = _Control(connected_to(parked.door), parked.door, lambda: lost)
            _make_room_above((connected := connected_to(parked.address)).fileno())
        except OSError as error:
            raise Refusal(f"was forked, and its copy cannot be reached: {error}.") from None
        return Remote(self, self._controls[parked.door], parked.number, connected)


class _Control:
    """The line to a server. If that does not answer, ``give_up`` says why."""

    def __init__(self, connected: socket.socket, door: str, give_up: Callable[[], str]) -> None:
        self.socket, self.door, self._give_up = connected, door, give_up
        connected.settimeout(_PATIENCE)

    def end(self, instance: int) -> str:
        """End an instance's process, and say how it ended."""
        with suppress(OSError):
            self.socket.sendall(MESSAGE.pack(instance, END))
            while answer := self.socket.recv(MESSAGE.size):  # a timeout may have left an earlier answer unread
                number, status = MESSAGE.unpack(answer)
                if number == instance:
                    return ending(status) if status else "ended its process with exit status 0, as a STOP does."
        return self._give_up()


class Remote:
    def __init__(self, server: Server, control: _Control, number: int, connected: socket.socket) -> None:
        self._server, self._control, self._number, self._channel = server, control, number, Channel(connected)
        self._seconds, self._limit = server.timeout, "model.timeout = "
        connected.settimeout(self._seconds)

    def limit(self, seconds: float) -> None:
        if seconds < self._seconds:
            self._seconds, self._limit = seconds, "it had not answered for "
            self._channel.socket.settimeout(seconds)

    def call(self, method: str, *arguments: Any, ask: Ask | None = None) -> Any:
        self.post((method, arguments, ask is not None))
        return self.answer(ask, method in ("fork", "save"), method in _LONG)

    def post(self, request: Any) -> None:
        with suppress(OSError):  # the answer meets the same failure
            self._channel.send(request)

    def answer(self, ask: Ask | None = None, may_refuse: bool = False, is_long: bool = True) -> Any:
        """Other members take their turn while a request ``is_long``. No two of those go to one instance."""
        channel, began = self._channel, monotonic()
        try:
            while True:
                with others_turn() if is_long else _KEEPING_TURN:
                    message = channel.receive()
                if type(message) is bytes:
                    return message
                kind, content = message
                if kind == "done":
                    return content
                if kind == "failed" or ask is None:
                    raise Refusal(str(content)) if may_refuse else content
                if monotonic() - began > self._seconds:
                    raise TimeoutError
                channel.send(ask(*content))
        except TimeoutError:
            raise RunError(f"was stopped after {self._limit}{self._seconds:g} s.") from None
        except (EOFError, ConnectionError):
            channel.socket.close()
            raise RunError(self._control.end(self._number)) from None

    def park(self, old: Path, new: Path) -> Parked:
        if not place():
            raise Refusal("can be forked only on Linux.")
        child, address = self.call("fork", old, new)
        with suppress(OSError):  # a server that has ended has taken the clone with it
            self._control.socket.sendall(MESSAGE.pack(-child, ADOPT))
        return Parked(-child, address, self._control.door)

    def clone(self, old: Path, new: Path) -> "Remote":
        return self._server.collect(self.park(old, new))

    def end(self, tidily: bool = False) -> None:
        connected = self._channel.socket
        if tidily and connected.fileno() >= 0:
            self.limit(_PATIENCE)
            with suppress(RunError):
                self.call("finish")
        if connected.fileno() >= 0:
            connected.close()
            self._control.end(self._number)


def _make_room_above(descriptor: int) -> None:
    """Each instance takes one open file, and the usual limit of 1,024 is only a soft one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < descriptor + 256:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (2 * soft if hard < 0 else min(2 * soft, hard), hard))


def _killed(process: subprocess.Popen[bytes], root: Path) -> str:
    process.kill()
    return f"{ending(process.wait())}{last_words(root)}"


def _shut_down(controls: Mapping[str, _Control], process: subprocess.Popen[bytes], root: Path) -> None:
    for control in controls.values():
        control.socket.close()
    try:
        process.wait(_PATIENCE)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    shutil.rmtree(root, ignore_errors=True)
