import re
import tomllib

import numpy as np
import pytest

from pda.cli.main import main
from pda.cli.tune import as_toml
from pda.workflows.tune import Tuning, _crps, _judged
from tests.own_models import as_arguments, twin
from tests.support import launch


class Walk:
    size = 4

    def __init__(self, noise=1.0):
        self.noise = noise

    def initial(self, rng):
        return np.full(4, rng.standard_normal())

    def advance(self, state, t0, t1, rng):
        return state + self.noise * rng.standard_normal()


@pytest.fixture
def experiment(tmp_path):
    tables = {**twin(end=40.0, members=16, method="etkf"), "model": {"name": f"{__file__}:Walk", "noise": 0.05}}
    tables["twin"].update(model={"noise": 1.0}, stations={name: {"index": i} for i, name in enumerate("ABCD")})
    return str(as_arguments(tables, tmp_path)[-1])


@pytest.mark.parametrize("by", ["stations", "time"])
def test_the_true_noise_wins_and_scores_better_on_other_data(experiment, by, capsys):
    assert main(["tune", experiment, "--by", by, "--folds", "2", "--vary", "model.noise=0.1,1.0,10.0"]) == 0
    printed = capsys.readouterr().out
    assert tomllib.loads(printed) == {"model": {"noise": 1.0}}
    chosen, as_given = map(float, re.findall(r"\d\.\d+", printed)[:2])
    assert chosen < 0.8 * as_given


def test_the_usual_settings_give_one_answer_on_any_ranks(experiment, capsys):
    words = ["tune", experiment, "--folds", "2", "--set", "time.end=12"]
    assert main(words) == 0
    printed = capsys.readouterr().out
    assert tomllib.loads(printed)["filter"]["inflation"] > 1 and launch("-m", "pda", *words, ranks=2).stdout == printed


def test_a_fold_is_scored_with_what_the_others_chose():
    scores = np.array([[1.0, 5.0], [4.0, 3.0], [9.0, 9.0]])
    found = _judged(np.stack([scores, np.ones((3, 2))], axis=-1)[:, :, None].repeat(2, axis=2), [{"a": 1}, {"a": 2}])
    assert (found.winner, found.score, found.as_given) == ({"a": 1}, 4.5, 9)


def test_the_crps_is_that_of_a_large_sample():
    sample = np.sort(2 * np.random.default_rng(0).standard_normal(200_000))
    pairs = (2 * np.arange(len(sample)) - len(sample) + 1) @ sample / len(sample) ** 2
    assert _crps(np.array(1.5), np.array(2.0)) == pytest.approx(np.abs(sample - 1.5).mean() - pairs, rel=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "filter.name=sis"], "Name some with --vary"),
        (["--vary", "time.end=3,4"], "cannot be tuned"),
        (["--by", "time", "--set", "time.end=4"], "at 10 times or more"),
        (["--vary", "filter.inflaton=1,2"], "Did you mean 'inflation'"),
    ],
)
def test_a_mistake_is_named(experiment, words, message, capsys):
    assert main(["tune", experiment, *words]) == 2 and message in capsys.readouterr().err


def test_a_name_with_a_dot_is_printed_as_one_key():
    case = {'observations.stations."St.1".error': 0.5, "model.table": {"a.b": 1}}
    printed = tomllib.loads(as_toml(Tuning([case], [1.0], "time", 1.0, 1.0)))
    assert printed == {"observations": {"stations": {"St.1": {"error": 0.5}}}, "model": {"table": {"a.b": 1}}}
