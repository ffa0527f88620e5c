"""numba's ``njit``, with pda's own cache. That builds on numba's internals; where they differ, nothing is cached."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def njit(function: Callable[..., Any] | None = None, *, cache: bool = False, **options: Any) -> Any:
    """Use it as ``@njit`` or ``@njit(cache=True, ...)``."""

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**options)(function)
        if cache:
            with suppress(Exception):  # no source file, or a numba whose internals differ
                from pda.numerics.kernel_cache import KernelCache

                dispatcher._cache = KernelCache(function)
        return dispatcher

    return compiled if function is None else compiled(function)
