"""Reading a user's model: its file, and what it declares."""

import subprocess
import sys

import numpy as np
import pytest

import pda
from pda.loading import load_object
from pda.models.description import describe

CACHED = """
import numba

@numba.njit(cache=True)
def halved(x):
    return x / 2
"""


def test_what_numba_cached_in_a_run_does_not_reach_the_files_owner(tmp_path):
    (tmp_path / "pack").mkdir()
    (tmp_path / "pack/wave.py").write_text(CACHED)
    assert load_object(f"{tmp_path}/pack/wave.py:halved", "model.name")(np.ones(1)) == 0.5
    assert list(tmp_path.glob("pack/__pycache__/*.nbc"))
    program = "import numpy; from pack.wave import halved; assert halved(numpy.ones(1)) == 0.5"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def model(**declared):
    methods = {"initial": lambda self, rng: [0.0], "advance": lambda self, state, t0, t1, rng: state}
    return type("Mine", (), {"size": 1, **methods, **declared})()


def test_common_names_that_hold_other_things_are_the_models_own():
    found = describe(model(parameters=np.ones(3), time_step=lambda self: 1, backend=np, identity=lambda self, x: x))
    assert (found.parameters, found.time_step, found.backend, found.identity) == ({}, None, None, None)


def test_one_name_stands_for_a_list_of_it():
    found = describe(model(tunable="speed", read_only="flow", reads_forcing="rain"))
    assert (found.tunable, found.read_only, found.reads_forcing) == ({"speed"}, {"flow"}, {"rain"})


@pytest.mark.parametrize("declared", [{"derived": ["level"]}, {"tunable": 3}, {"exceedance": {"flooded": 2.0}}])
def test_a_declaration_of_the_wrong_kind_is_named(declared):
    with pytest.raises(pda.InputError, match=f"Mine.{next(iter(declared))} should"):
        describe(model(**declared))


@pytest.mark.parametrize("mask", [None, np.array([True, False])])
def test_a_masked_first_state_needs_its_field_to_be_masked(mask, caplog):
    fields = [pda.Field("h", size=2, mask=mask)]
    masked = model(fields=fields, initial=lambda self, rng: np.ma.array(rng.random(2), mask=[0, 1]))
    pda.run_experiment({"model": masked, "ensemble": {"size": 2}, "time": {"end": 1.0}})
    assert caplog.text.count("masked array") == (mask is None)
