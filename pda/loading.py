"""Finding a user's class or function by its name."""

import re
import sys
import traceback
from contextlib import suppress
from functools import cache
from hashlib import blake2b
from importlib import import_module
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path
from types import ModuleType
from typing import Any

from pda.errors import InputError, suggest

_PREFIX = "pda_user_"
_USES_NUMBA = re.compile(rb"numba|jit\b|vectorize\b")


def load_object(name: str, key: str) -> Any:
    """The object that "file.py:Name" or "package.module:Name" stands for."""
    place, _, attribute = name.rpartition(":")
    if not place or not attribute:
        raise InputError(f'{name!r} should read "file.py:Name" or "package.module:Name".', key)
    if place.endswith(".py") and not Path(place).is_file():
        raise InputError(f"the file {place} does not exist.", key)
    try:
        module = _run_file(Path(place)) if place.endswith(".py") else import_module(place)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot load {place}: {one_line(error)}", key) from None
    if not hasattr(module, attribute):
        own = [n for n, thing in vars(module).items() if getattr(thing, "__module__", "") == module.__name__]
        raise InputError(f"{place} has no {attribute!r}. {suggest(attribute, own)}", key)
    return getattr(module, attribute)


def _run_file(path: Path) -> ModuleType:
    """Import a file under a name of its own, so that a model in random.py hides no library."""
    source = path.read_bytes()
    name = f"{_PREFIX}{path.stem}_{blake2b(bytes(path), digest_size=4).hexdigest()}"
    if getattr(sys.modules.get(name), "__pda_source__", None) == source:
        return sys.modules[name]
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    if _USES_NUMBA.search(source):
        _keep_compiled_code_apart()
    spec = spec_from_loader(name, SourceFileLoader(name, str(path)))
    assert spec is not None
    sys.modules[name] = module = module_from_spec(spec)
    exec(compile(source, path, "exec"), vars(module))  # the user's program; no stale bytecode is consulted
    vars(module)["__pda_source__"] = source
    return module


@cache
def _keep_compiled_code_apart() -> None:
    """Have numba cache the functions of users' files under their modules' names.

    A cached function names its module, and numba imports that on loading it. Its cache is named by the file alone, so
    the file's owner would load what was compiled here, and have no such module.
    """
    with suppress(ImportError, AttributeError):
        from numba.core.caching import CacheImpl

        locators: list[Any] = CacheImpl._locator_classes
        usual = list(locators)

        class Apart:
            @staticmethod
            def from_function(function: Any, path: str) -> Any:
                if not (module := str(function.__module__)).startswith(_PREFIX):
                    return None
                if found := next(filter(None, (kind.from_function(function, path) for kind in usual)), None):
                    mark = f"{found.get_disambiguator()}-pda-{module.rpartition('_')[2]}"
                    found.get_disambiguator = lambda: mark
                return found

        locators.insert(0, Apart)


def one_line(error: BaseException) -> str:
    """An exception of the user's code with the place that raised it."""
    if isinstance(error, SyntaxError):
        return f"{type(error).__name__}: {error.msg} ({error.filename}, line {error.lineno})."
    frames = [f for f in traceback.extract_tb(error.__traceback__)[1:] if not f.filename.startswith("<")]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}."
