"""A cache of compiled kernels that many ranks can share, and that can never end a run.

numba's own cache numbers its files through an index. Ranks that compile at once, for two signatures or two kinds of
CPU, can take the same number and then load each other's code. It also raises where it cannot write. Here a file is
named by all that its code depends on, so there is no index, and a cache that fails only costs a compilation.
One rank compiles a function while the others sleep, and they then load its file.
"""

import pickle
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import IO, Any

import numba
import numpy as np
from numba.core import caching

from pda.version import __version__

_PATIENCE = 120.0  # seconds that a rank waits for another's compilation, before it starts its own

try:
    import fcntl
except ImportError:  # as on Windows, where each process then compiles for itself
    _CAN_LOCK = False
else:
    _CAN_LOCK = True


@lru_cache
def _stamp(source: Path) -> str:
    """A checksum of a file and of what it imports from ``numerics`` and from its own folder, where its kernels' kernels
    and constants are. Unlike a date, it survives a copy of the package.
    """
    text, numerics = source.read_bytes(), Path(__file__).parent
    imported = re.findall(r"^from pda\.([\w.]+) import", text.decode(), re.MULTILINE)
    paths = [numerics.parent / f"{name.replace('.', '/')}.py" for name in imported]
    paths = [path for path in paths if path.parent in (numerics, source.parent)]
    return sha256(text + "".join(_stamp(path) for path in paths if path.is_file()).encode()).hexdigest()


class _ReadOnly(caching.InTreeCacheLocator):
    """The last resort: whatever was compiled when pda was installed."""

    def ensure_cache_path(self) -> None:
        """It need not be writable."""


class _Places(caching.CompileResultCacheImpl):
    _locator_classes = [*caching.CompileResultCacheImpl._locator_classes, _ReadOnly]


class _Files(caching.IndexDataCacheFile):
    """Each file is renamed into place whole, and carries a checksum against later damage."""

    _lock: IO[bytes] | None = None

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(self._path(key)) as file:
            file.write(sha256(content).digest() + content)

    def load(self, key: Any) -> Any:
        """On a miss the caller compiles, and holds the lock until ``unlock``."""
        if (data := self._read(key)) is None and _CAN_LOCK:
            self._wait_for_lock(key)
            if (data := self._read(key)) is not None:
                self.unlock()
        return data

    def unlock(self) -> None:
        if self._lock is not None:
            self._lock.close()

    def _wait_for_lock(self, key: Any) -> None:
        self.unlock()
        self._lock = open(f"{self._path(key)}.lock", "ab")  # noqa: SIM115
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self._read(key) is not None:
                return
            time.sleep(0.1)

    def _read(self, key: Any) -> Any:
        with suppress(OSError), open(self._path(key), "rb") as file:
            checksum, content = file.read(32), file.read()
            return pickle.loads(content) if sha256(content).digest() == checksum else None

    def _path(self, key: Any) -> str:
        described = repr((key, self._source_stamp, numba.__version__, np.__version__, __version__))
        return self._data_path(self._data_name(int(sha256(described.encode()).hexdigest()[:16], 16)))


class KernelCache(caching.FunctionCache):
    _impl_class = _Places

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _stamp(Path(function.__code__.co_filename))
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)
        self._cache_file.unlock()
