"""How the reference of the Python interface is written: short names for array types, and no inner methods."""

from typing import Any

from numpy.typing import ArrayLike, NDArray
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.typing import stringify_annotation

import pda
from pda.numerics.arrays import Floats

ALIASES = {"ArrayLike": [ArrayLike], "ndarray": [Floats, NDArray[Any]]}
#: A user builds these and hands them over. Their methods are the engine's.
DESCRIPTIONS = ("Field", "Grid", "Mesh", "Network", "Parameter", "Points")


def shortened(text: str | None) -> str | None:
    for name, kinds in ALIASES.items():
        for kind in kinds:
            text = text and text.replace(stringify_annotation(kind, "smart"), name)
    return text


def short_signature(app: Sphinx, what: str, name: str, thing: Any, options: Any, *parts: str | None) -> Any:
    return tuple(map(shortened, parts))


def is_inner(app: Sphinx, what: str, name: str, thing: Any, skip: bool, options: Any) -> bool | None:
    return True if what == "class" and app.env.current_document.autodoc_class in DESCRIPTIONS else None


def check_complete(app: Sphinx, environment: BuildEnvironment) -> None:
    """autodoc passes over a name that is neither a class nor a function."""
    described = environment.domains.python_domain.objects
    for name in (name for name in pda.__all__ if f"pda.{name}" not in described):
        logging.getLogger(__name__).warning(f"pda.{name} is missing from docs/reference/api.md")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-signature", short_signature)
    app.connect("autodoc-skip-member", is_inner)
    app.connect("env-check-consistency", check_complete)
    return {"parallel_read_safe": True}
