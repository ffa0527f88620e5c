"""How the reference of the Python interface is written: short names for array types, and no inner methods."""

from typing import Any

from numpy.typing import ArrayLike, NDArray
from sphinx.application import Sphinx
from sphinx.util.typing import stringify_annotation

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


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-signature", short_signature)
    app.connect("autodoc-skip-member", is_inner)
    return {"parallel_read_safe": True}
