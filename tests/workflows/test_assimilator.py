import numpy as np
import pytest

import pda
from tests.engine.linear import Turning, case
from tests.support import kalman_update, launch

VALUES = np.random.default_rng(4).normal(size=(6, 2))
FILTERS = [
    {"name": "enkf", "inflation": 1.2, "inflation_interval": 3.0},
    {"name": "letkf", "inflation": "adaptive", "localization": {"half_width": 1.0}},
    {"name": "sir", "resample_below": 0.2},
]


@pytest.mark.parametrize("table", FILTERS, ids=lambda table: table["name"])
def test_a_loop_of_ones_own_gives_a_runs_numbers_through_a_save(tmp_path, table):
    rows = [
        (time, index, value) for time, pair in enumerate(VALUES, 1) for index, value in zip((0, 2), pair, strict=True)
    ]
    experiment, members = case(tmp_path, Turning, "time,index,value", rows)
    run, settings = pda.run_experiment({**experiment, "filter": table, "seed": 9}), dict(table)
    name = settings.pop("name")
    for cycle, values in enumerate(VALUES):
        if cycle in (0, 3):
            assimilator = pda.Assimilator(name, fields=Turning.fields, seed=9, **settings)
        if cycle == 3:
            assimilator.restore(tmp_path / "learnt.h5")
        analysis = assimilator.analyze(members @ Turning.propagator(1).T, values, 0.5, [0, 2], elapsed=1.0)
        assimilator.save(tmp_path / "learnt.h5")
        members = analysis.members
    np.testing.assert_allclose(members, run.members, atol=1e-10)
    np.testing.assert_allclose(analysis.weights, run.weights, atol=1e-12)


_LOOP = """
import numpy as np, pda
from mpi4py import MPI
comm, members = MPI.COMM_WORLD, np.random.default_rng(0).normal(size=(7, 3))
def loop(rows, comm):
    assimilator = pda.Assimilator("sis", comm=comm)
    assimilator.analyze(rows, [0.5], 1.0, [1])
    assimilator.save(f"learnt{comm and 'all' or MPI.COMM_WORLD.rank}.h5")
    again = pda.Assimilator("sis")
    again.restore(f"learnt{comm and 'all' or MPI.COMM_WORLD.rank}.h5")
    return assimilator.analyze(rows, [0.1], 1.0, [2]).weights, again.analyze(members, [0.1], 1.0, [2]).weights
exact = np.exp(-((members[:, 1] - 0.5) ** 2 + (members[:, 2] - 0.1) ** 2) / 2)
alone, together = loop(members, None), loop(np.array_split(members, comm.size)[comm.rank], comm)
assert np.allclose(alone[0], exact / exact.sum()) and all(np.array_equal(alone[0], other) for other in together)

# auto keeps a vector in slabs, which the file must have whole.
fields, wide = [pda.Field("h", pda.Grid(600))], np.random.default_rng(1).normal(size=(7, 600))
spread, alone = pda.Assimilator("auto", fields=fields, comm=comm), pda.Assimilator("auto", fields=fields)
for value in (2.0, -2.0, 2.0):
    spread.analyze(np.array_split(wide, comm.size)[comm.rank], [value] * 3, 1.0, [50, 300, 550])
    alone.analyze(wide, [value] * 3, 1.0, [50, 300, 550])
spread.save("auto.h5")
(again := pda.Assimilator("auto", fields=fields)).restore("auto.h5")
assert np.array_equal(*(each.analyze(wide, [1.0] * 3, 1.0, [50, 300, 550]).members for each in (alone, again)))
"""


def test_weights_and_what_auto_has_learnt_carry_on_alike_on_any_ranks(tmp_path):
    assert launch("-c", _LOOP, ranks=3, cwd=tmp_path).returncode == 0


def test_readings_are_interpolated_in_named_fields_and_bounds_hold(caplog):
    grid = pda.Grid(2, z=[0.0, 10.0])
    fields = [pda.Field("heat", grid), pda.Field("salt", grid, lower=-0.5)]
    members = np.random.default_rng(1).normal(size=(30, 8))
    found = pda.Assimilator(fields=fields).analyze(
        members, [1.0, 2.0], 0.3, "interpolate", positions=[[0.5, 2.0], [9.0, 2.0]], variables="heat"
    )
    operator = np.array([[0.4, 0.4, 0.1, 0.1, 0, 0, 0, 0]])
    mean, _ = kalman_update(members.mean(axis=0), np.cov(members.T), operator, [1.0], [[0.09]])
    np.testing.assert_allclose(found.members.mean(axis=0)[:4], mean[:4])
    assert found.members[:, 4:].min() == -0.5 and "1 reading(s) lie outside" in caplog.text


def test_mistakes_are_named(tmp_path):
    assimilator = pda.Assimilator()
    assimilator.analyze(np.eye(3), [0, 0, 0], 1.0)
    with pytest.raises(pda.InputError, match="made with members = 3, and this has 2"):
        assimilator.analyze(np.eye(3)[:2], [0, 0, 0], 1.0)
    (tmp_path / "other.h5").write_text("text")
    with pytest.raises(pda.InputError, match="is damaged"):
        assimilator.restore(tmp_path / "other.h5")
    with pytest.raises(pda.InputError, match="elapsed"):
        pda.Assimilator(inflation=1.1, inflation_interval=1.0).analyze(np.eye(3), [0, 0, 0], 1.0)


def test_a_dense_r_is_factored_once_and_again_when_its_numbers_change(monkeypatch):
    rng, factored, cholesky = np.random.default_rng(0), [], np.linalg.cholesky
    members, values, covariance = rng.normal(size=(5, 8)), rng.normal(size=8), np.eye(8) + 0.3
    cases = [(values, covariance), (values, 2 * covariance), (np.append(values[:-1], np.nan), 2 * covariance)]
    expected = [pda.analyze(members, seen, covariance=matrix).members for seen, matrix in cases]
    monkeypatch.setattr(np.linalg, "cholesky", lambda matrix: factored.append(len(matrix)) or cholesky(matrix))
    assimilator, reused = pda.Assimilator("etkf"), np.empty((8, 8))
    for (seen, reused[...]), answer in zip(cases, expected, strict=True):
        for _ in range(2):
            assert np.array_equal(assimilator.analyze(members, seen, covariance=reused).members, answer)
    assert factored == [8, 8, 7]
