"""numba's ``njit``, with pda's own cache, and parts of kernels that are compiled only once.

Both build on numba's internals. Where those differ, kernels are compiled in numba's own way, and in every run.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba


def njit(function: Callable[..., Any] | None = None, *, cache: bool = False, **options: Any) -> Any:
    """``@njit(cache=True, ...)`` for what Python calls, and ``@njit`` for what only other kernels do."""

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**options)(function)
        with suppress(Exception):  # no source file, or a numba whose internals differ
            if cache:
                from pda.numerics.kernel_cache import KernelCache

                dispatcher._cache = KernelCache(function)
            else:
                _link_as_part(dispatcher, options)
        return dispatcher

    return compiled if function is None else compiled(function)


def _link_as_part(dispatcher: Any, options: dict[str, Any]) -> None:
    """Other kernels call a twin that has no wrapper for Python, and is not compiled again for each constant."""

    @cache
    def twin() -> Any:
        unwrapped: dict[str, Any] = {**options, "no_cpython_wrapper": True}
        return numba.njit(**unwrapped)(dispatcher.py_func)

    def template(arguments: Any, keywords: Any) -> Any:
        return twin().get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = template
    dispatcher.get_overload = lambda signature: twin().get_overload(signature)
