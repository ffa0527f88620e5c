"""Each model here has one known fault, which the check must name, or none."""

import numpy as np
import pytest

import pda
from pda.cli.init import examples
from pda.cli.main import main


class Sound:
    size = 2

    def initial(self, rng):
        return rng.normal([1.0, 0.0], 0.5)

    def matrix(self, angle):
        return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def advance(self, state, t0, t1, rng):
        return self.matrix(t1 - t0) @ state

    def jacobian(self, state, t0, t1):
        return self.matrix(t1 - t0)


class Noisy(Sound):
    def advance(self, state, t0, t1, rng):
        return self.matrix(t1 - t0) @ state + 0.1 * np.sqrt(t1 - t0) * rng.standard_normal(2)


class NoisyByCall(Sound):
    def advance(self, state, t0, t1, rng):
        return self.matrix(t1 - t0) @ state + 0.01 * rng.standard_normal(2)


class WrongShape(Sound):
    def advance(self, state, t0, t1, rng):
        return state[:, None]


class ReturnsNothing(Sound):
    def advance(self, state, t0, t1, rng):
        state += 1


class Overflows(Sound):
    def advance(self, state, t0, t1, rng):
        return state / 0


class Raises(Sound):
    def advance(self, state, t0, t1, rng):
        return state[5]


class OwnGenerator(Sound):
    def initial(self, rng):
        return np.random.default_rng().standard_normal(2)


class Remembers(Sound):
    calls = 0

    def advance(self, state, t0, t1, rng):
        self.calls += 1
        return state + self.calls


class RandomConstructor(Sound):
    def __init__(self):
        self.rate = np.random.default_rng().random()

    def advance(self, state, t0, t1, rng):
        return state + self.rate * (t1 - t0)


class IgnoresTheTimes(Sound):
    def advance(self, state, t0, t1, rng):
        return self.matrix(0.1) @ state


class NoisyAndIgnoresTheTimes(Sound):
    def advance(self, state, t0, t1, rng):
        return state + 1 + 0.1 * rng.standard_normal(2)


class NoSpread(Sound):
    def initial(self, rng):
        return np.ones(2)


class Transposed(Sound):
    def jacobian(self, state, t0, t1):
        return self.matrix(t1 - t0).T


class MixesRows(Sound):
    def advance_batch(self, states, t0, t1, rngs):
        return states + len(states) * (t1 - t0)


class LeavesBounds(Sound):
    fields = [pda.Field("depth", size=2, lower=0.0)]


class Forgets(Sound):
    fields = [pda.Field("position", size=2), pda.Field("speed")]

    def initial(self, rng):
        return rng.standard_normal(3)

    def advance(self, state, t0, t1, rng):
        return np.append(self.matrix(t1 - t0) @ state[:2], np.hypot(*state[:2]))

    jacobian = None


class SaysSo(Forgets):
    read_only = ["speed"]


class Resets(Forgets):
    def advance(self, state, t0, t1, rng):
        return np.append(self.matrix(t1 - t0) @ state[:2], 0)


class Carries(Forgets):
    def advance(self, state, t0, t1, rng):
        return np.append(self.matrix(t1 - t0) @ state[:2], state[2])


class IgnoresAParameter(Sound):
    parameters = {"rate": pda.Parameter(spread=0.1)}
    rate = 1.0


class StartsByAParameter(IgnoresAParameter):
    def initial(self, rng):
        return self.rate * super().initial(rng)


class UsesAParameterLate(IgnoresAParameter):
    def advance(self, state, t0, t1, rng):
        return self.matrix(t1 - t0) @ state * np.exp(-self.rate * (max(t1, 3) - max(t0, 3)))


def check(name, capsys, *arguments):
    status = main(["check-model", f"{__file__}:{name}", *arguments])
    return status, [line for line in capsys.readouterr().out.splitlines() if line.startswith(("FAILED", "warning"))]


@pytest.mark.parametrize("name", ["Sound", "Noisy", "SaysSo", "StartsByAParameter", "UsesAParameterLate"])
@pytest.mark.parametrize("seed", range(5))
def test_a_sound_model_passes(name, seed, capsys):
    assert check(name, capsys, "--set", f"seed={seed}") == (0, [])


@pytest.mark.parametrize(
    ("name", "status", "words"),
    [
        ("WrongShape", 1, "the shape (2, 1); it must be (2,)"),
        ("ReturnsNothing", 1, "returned None"),
        ("Overflows", 1, "2 values of 'state' that are not finite"),
        ("Raises", 1, "test_check_model.py, line"),
        ("OwnGenerator", 1, "Draw all random numbers from `rng`"),
        ("Remembers", 1, "keep nothing in the model"),
        ("RandomConstructor", 1, "a newly built model gave another result"),
        ("IgnoresTheTimes", 1, "end exactly at t1"),
        ("NoisyAndIgnoresTheTimes", 1, "end exactly at t1"),
        ("NoSpread", 1, "all members are the same"),
        ("Transposed", 1, "jacobian"),
        ("MixesRows", 1, "depends on the others"),
        ("Forgets", 0, "ignores the field 'speed', and overwrites it"),
        ("Resets", 1, "ignores the field 'speed': a change to it is lost"),
        ("Carries", 1, "ignores the field 'speed': it keeps a change"),
        ("IgnoresAParameter", 1, "ignores the parameter 'rate'"),
        ("NoisyByCall", 0, "square root of t1 - t0"),
        ("LeavesBounds", 0, "outside its bounds"),
    ],
)
def test_a_fault_is_named_with_its_mend(name, status, words, capsys):
    found, lines = check(name, capsys)
    assert found == status
    assert words in lines[0]


@pytest.mark.parametrize("name", ["own_model", "lorenz63", "lorenz96", "ks"])
def test_shipped_models_pass(name):
    assert main(["check-model", str(examples()[name])]) == 0


class Observes(Sound):
    def observe(self, state, readings):
        return np.log(-np.ones(len(readings)))


def test_an_observation_function_is_tried_on_the_experiments_readings(tmp_path, capsys):
    (tmp_path / "r.csv").write_text("time,value\n1,\n2,3\n")
    experiment = f"[model]\nname = '{__file__}:Observes'\n[observations]\nfile = 'r.csv'\nerror = 1\n"
    (tmp_path / "e.toml").write_text(experiment)
    assert main(["check-model", str(tmp_path / "e.toml")]) == 1
    assert "observe returned values that are not finite" in capsys.readouterr().out


def test_a_long_spin_up_does_not_stretch_the_interval(tmp_path, capsys):
    (tmp_path / "r.csv").write_text("time,index,value\n100,0,1\n101,0,1\n102,0,1\n")
    (tmp_path / "e.toml").write_text(f'model.name = "{__name__}:Sound"\nobservations = {{ file = "r.csv", error = 1 }}')
    assert main(["check-model", str(tmp_path / "e.toml")]) == 0
    assert "from the time 0 to 1," in capsys.readouterr().out
