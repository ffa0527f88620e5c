"""A time limit on one member's forecast.

An alarm raises in the model's Python code, and the member is replaced. Compiled code that never returns hears
no alarm, and may hold the interpreter's lock. So a small second process names the member, and faulthandler,
which needs no lock, then prints where it is stuck and ends this rank; the launcher ends the others.
"""

import faulthandler
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from pda.errors import InputError

_SENTINEL = """
import os, select, signal, sys
for name in ("SIGINT", "SIGTERM", "SIGUSR1"):
    signal.signal(getattr(signal, name), signal.SIG_IGN)
message = b""
while True:
    if not select.select([0], [], [], float(sys.argv[1]) if message else None)[0]:
        os.write(2, message + b"\\n")
        break
    if not (news := os.read(0, 65536)):
        break
    message = news.split(b"\\n")[-2]
"""
_UNWATCHED = nullcontext()


class MemberTimeout(BaseException):
    """Not an Exception, so that a model's own ``except Exception`` cannot swallow it."""


class Watchdog:
    def __init__(self, timeout: float | None) -> None:
        if timeout is not None and threading.current_thread() is not threading.main_thread():
            raise InputError("a timeout needs the run to be in the main thread.", "failures.timeout")
        self.timeout = timeout
        self._sentinel: subprocess.Popen[bytes] | None = None

    def watching(self, member: int) -> AbstractContextManager[None]:
        return _UNWATCHED if self.timeout is None else self._timing(member, self.timeout)

    @contextmanager
    def _timing(self, member: int, timeout: float) -> Iterator[None]:
        last_chance = timeout + max(timeout, 5.0)
        self._tell(
            f"pda: error: member {member} has been stuck for {last_chance:g} s in code that cannot be interrupted "
            f"(failures.timeout is {self.timeout:g} s). The job ends here; --resume continues from a checkpoint.",
            last_chance,
        )
        faulthandler.dump_traceback_later(last_chance + 1, exit=True, file=2)
        previous = signal.signal(signal.SIGALRM, self._ring)
        try:
            signal.setitimer(signal.ITIMER_REAL, timeout)
            yield
        finally:
            try:
                signal.setitimer(signal.ITIMER_REAL, 0)
            finally:
                signal.signal(signal.SIGALRM, previous)
                faulthandler.cancel_dump_traceback_later()
                self._tell("", last_chance)

    def _ring(self, *_: object) -> None:
        raise MemberTimeout(f"it took longer than the timeout of {self.timeout:g} s")

    def _tell(self, message: str, patience: float) -> None:
        if self._sentinel is None:
            command = [sys.executable, "-I", "-S", "-c", _SENTINEL, str(patience)]
            self._sentinel = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0)
        assert self._sentinel.stdin is not None
        self._sentinel.stdin.write(message.encode() + b"\n")

    def close(self) -> None:
        if self._sentinel is not None:
            self._sentinel.communicate()
            self._sentinel = None
