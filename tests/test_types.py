"""What a user's type checker makes of pda: the manual's examples pass, and mistakes do not."""

import re
import subprocess
import sys

import pytest

import pda
from tests.support import ROOT
from tests.test_docs import BLOCK, PAGES

#: mypy must report each line that ends in an error's code, with that code, and no other line.
PROGRAM = """
from collections.abc import Mapping
from typing import Any, assert_type

import numpy as np
import pda
from numpy.random import Generator
from numpy.typing import NDArray
from pda import no_such_import  # attr-defined

Array = NDArray[np.float64]


class NoAdvance:
    size = 1

    def initial(self, rng: Generator) -> Array:
        return rng.normal(size=1)


class Plain(NoAdvance):
    def advance(self, x: Array, start: float, end: float, rng: Generator) -> Array:
        return x


class Driven(NoAdvance):
    def advance(self, x: Array, t0: float, t1: float, rng: Generator, forcing: Mapping[str, Any]) -> list[float]:
        return [1.0]


class NoRng(NoAdvance):
    def advance(self, x: Array, t0: float, t1: float) -> Array:
        return x


class NoResult(NoAdvance):
    def advance(self, x: Array, t0: float, t1: float, rng: Generator) -> None: ...


class NoInitial:
    def advance_batch(self, states, t0, t1, rngs): ...


class Batched(NoInitial):
    def initial_batch(self, rngs): ...


class Timeless:
    def forward(self, rng: Generator) -> Array:
        return np.ones(1)


models: list[pda.Model] = [Plain(), Driven(), Batched(), Timeless()]
no_advance: pda.Model = NoAdvance()  # assignment
no_initial: pda.Model = NoInitial()  # assignment
no_rng: pda.Model = NoRng()  # assignment
no_result: pda.Model = NoResult()  # assignment

pda.Grid(nx="seven")  # arg-type
pda.Field("depth", grid=7)  # arg-type
pda.Parameter(sprad=1.0)  # call-arg
pda.no_such_thing  # attr-defined
pda.analyze([[1.0], [2.0]], [1.0], 0.1, seed="one")  # arg-type
pda.run_experiment(7)  # arg-type
pda.run_experiment({"model": Plain(), "seed": 1, "time": {"end": 1}}).sumary  # attr-defined
pda.run_experiment({"model": NoAdvance()})  # dict-item
built_before = {"model": Plain(), "seed": 1}
pda.run_experiment(built_before)
pda.run_experiment(built_before | {"seed": 2})
assert_type(pda.run_experiment("experiment.toml"), pda.Result)
assert_type(pda.__version__, str)
"""


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    """mypy's lines, from one call. It has the project's settings and cache, less the demand for annotations."""
    pytest.importorskip("mypy")
    folder = tmp_path_factory.mktemp("typed")
    sources = {
        "program.py": PROGRAM,
        "names.py": "import pda\n" + "".join(f"reveal_type(pda.{n})\n" for n in pda.__all__),
    }
    for page in PAGES:
        own = "page_" + re.sub(r"\W", "_", page.relative_to(ROOT).with_suffix("").as_posix()) + ".py"
        for number, (note, language, text) in enumerate(BLOCK.findall(page.read_text())):
            if language == "python":
                name = note.removeprefix("file: ") if note.startswith("file: ") else own
                name = name if name == own or name not in sources else f"again_{number}_{name}"
                sources[name] = sources.get(name, "") + text
    for name, text in sources.items():
        (folder / name).write_text(f"# mypy: allow-untyped-defs\n{text}")
    command = [sys.executable, "-m", "mypy", "--no-error-summary", "--follow-imports=silent"]
    done = subprocess.run([*command, *(folder / name for name in sources)], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1, done.stdout + done.stderr
    assert len(sources) > 10
    return [line.rpartition(f"{folder.name}/")[2] for line in done.stdout.splitlines()]


def test_the_manuals_examples_pass(said):
    assert not [line for line in said if ": error:" in line and not line.startswith(("program.py", "names.py"))]


def test_mistakes_are_found_and_nothing_else(said):
    lines = enumerate(PROGRAM.splitlines(), 2)
    wanted = {(str(number), line.rpartition("  # ")[2]) for number, line in lines if "  # " in line}
    assert set(re.findall(r"(?m)^program.py:(\d+): error: .*\[([\w-]+)\]$", "\n".join(said))) == wanted


def test_every_public_name_has_a_type(said):
    revealed = [line for line in said if line.startswith("names.py")]
    assert len(revealed) == len(pda.__all__)
    assert not [line for line in revealed if "note: Revealed" not in line or line.endswith('is "Any"')]
