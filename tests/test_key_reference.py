"""The reference of keys is what the settings classes say."""

import re

import pytest
from pydantic import Field, PositiveFloat

from pda.settings import Settings
from scripts.key_reference import Reference, pages
from tests.interface import current_keys


class Pump(Settings):
    rate: PositiveFloat
    """Litres a second, as in [Units](docs/units.md)."""
    share: float = Field(0.5, ge=0, le=1)
    """Of |rate|."""
    depth: float | None = None
    """Of its
    inlet. Default: the floor."""


class Well(Settings):
    pumps: list[Pump] = []
    """From the top."""
    spare: Pump | None = None
    """For a drought."""


class Unexplained(Pump):
    colour: str = "red"


def written(table):
    reference = Reference()
    reference.begin("page", "Title", "")
    reference.add("page", table, "`[well]`", "well")
    return "\n".join(reference.pages["page"])


def test_a_key_has_its_type_bounds_default_and_meaning_and_a_table_is_written_once():
    text = written(Well).replace("\u00a0", " ")
    assert "| `pumps` | list of [tables](page.md#wellpumps) |  | From the top. |" in text
    assert "| `spare` | [table](page.md#wellpumps) |  | For a drought. |" in text
    assert "### `[[well.pumps]]`" in text and text.count("`rate`") == 1
    assert "| `rate` | number > 0 | required | Litres a second, as in [Units](../units.md). |" in text
    assert r"| `share` | number ≥ 0, ≤ 1 | `0.5` | Of \|rate\|. |" in text
    assert "| `depth` | number | the floor | Of its inlet. |" in text


def test_a_key_with_no_docstring_is_refused():
    with pytest.raises(ValueError, match="the key colour of .*Unexplained needs a docstring"):
        written(Unexplained)


def test_every_key_has_a_row():
    text = "\n".join(pages().values())
    described = set(re.findall(r"^(?:\||##) `(\w+)`", text, re.MULTILINE)) | {"kind"}  # bmi's field for the key `class`
    assert not sorted(key for key in current_keys() if re.findall(r"\w+", key)[-1] not in described)


def test_the_stored_pages_are_current():
    stale = [path.name for path, text in pages().items() if path.read_text("utf-8") != text]
    assert not stale, "run make docs, or python scripts/key_reference.py"
