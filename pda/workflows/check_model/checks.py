"""Whether a model's methods give what the engine relies on."""

from time import perf_counter

import numpy as np

from pda.engine.simulator import LiveSimulator, simulator_of
from pda.models.couplings.live.copies import Sample, fault_of
from pda.models.couplings.live.protocol import Way
from pda.parallel.streams import Streams
from pda.workflows.check_model.trial import MEMBERS, Outcome, Trial, rms

_SPLIT_TOLERANCE = 0.1  # of the change over the interval: room for a time step that depends on the interval
_NOISE_FROM_RNG = "Draw all random numbers from `rng`, and keep nothing in the model from one call to the next."


def initial(trial: Trial) -> Outcome:
    trial.before = trial.drawn()
    trial.require_finite(trial.before, "initial", "Put 0 in cells that hold no state, and give the field a mask.")
    if not np.array_equal(trial.before, trial.drawn()):
        return "FAILED", f"the same `rng` gave two different members. {_NOISE_FROM_RNG}"
    return (
        "ok",
        f"{trial.layout.size:,} finite values in {', '.join(trial.layout.names)}, the same for the same seed.",
    )


def advance(trial: Trial) -> Outcome:
    seconds, rows = [], []
    for member in range(MEMBERS):
        began = perf_counter()
        rows.append(trial.advanced(member))
        seconds.append(perf_counter() - began)
    trial.after, span = np.array(rows), f"from the time {trial.start:g} to {trial.start + trial.interval:g}"
    if np.array_equal(trial.before, trial.after):
        return "warning", f"nothing changed {span}. Does it return the new state? Try a longer --interval."
    return "ok", f"the right shape and finite {span}, in {min(seconds):.2g} s a member."


def repeatability(trial: Trial) -> Outcome:
    mend = "Seed its random numbers in its configuration." if trial.is_live else _NOISE_FROM_RNG
    if not np.array_equal(trial.advanced(0), trial.after[0]):
        return "FAILED", f"the same state, times and `rng` gave another result. {mend}"
    if trial.is_live:
        return "ok", "the same bits again, from a new instance."
    if (factory := trial.simulator.factory) is not None:
        fresh = simulator_of(factory.build(), factory, trial.setup.settings.parameters)
        fresh.use_forcing(trial.simulator.driver.forcing)
        if not np.array_equal(trial.advanced(1, simulator=fresh), trial.after[1]):
            return "FAILED", (
                "a newly built model gave another result, as it would on another rank or after a restart. "
                "Seed what the constructor draws, and put what `initial` sets into the state."
            )
    return "ok", "the same bits again, after other members and from a newly built model."


def replay(trial: Trial) -> Outcome | None:
    """A member that was moved at the start goes on in a new instance, as a restart would make it."""
    simulator, size = trial.simulator, trial.layout.size
    if not isinstance(simulator, LiveSimulator) or len(trial.ends) < 2:
        return None
    moved, results = trial.before[0].copy(), []
    moved[:size] = (moved[:size] + trial.before[1, :size]) / 2
    for is_replayed in (False, True):
        legs = trial.legs(simulator, moved, 0, trial.ends[:2])
        next(legs)
        if is_replayed:
            simulator.instances.close()
        results.append(next(legs))
    if not np.array_equal(results[0], results[1]):
        cause = "Seed its random numbers." if simulator.model.replays else "It has hidden state: remove model.replay."
        return "FAILED", f"a new instance did not go on as the first did, so a restart would be wrong. {cause}"
    return "ok", "a new instance goes on as the first did, so restarts are exact."


def copies(trial: Trial) -> Outcome | None:
    """Each way to copy a live simulator is tried over all the intervals, beside an instance that is never copied."""
    simulator = trial.simulator
    if not isinstance(simulator, LiveSimulator) or len(trial.ends) < 2:
        return None
    model, row = simulator.model, trial.before[0]
    sample = Sample(row[: trial.layout.size], simulator.settings.of(row[None])[0], 0, simulator.driver, trial.interval)
    faults = {way: fault_of(way, model, sample, trial.ends.tolist(), control=True) for way in model.ways}
    found = " ".join(f"By {way.value}: {fault}" for way, fault in faults.items() if fault)
    for way, fault in faults.items():
        if fault and simulator.instances.copier.works(way):
            return "FAILED", f"a run's own, shorter trial would not notice this, so its copies would be wrong. {found}"
    if not (sound := " and by ".join(way.value for way, fault in faults.items() if not fault)):
        return "warning", (
            f"it cannot be copied. {found} Forecasts at leads, iterations and copies of particles will each replay the "
            "run so far. Give it a save_state and a load_state that hold all of its state."
        )
    text = f"by {sound}, a copy goes on as its original does, and does not disturb it. {found}".strip()
    if Way.SAVE not in faults and model.replays:
        text += " It has no save_state, so a resume replays the run so far."
    return "warning" if faults.get(Way.SAVE) else "ok", text


def splitting(trial: Trial) -> Outcome | None:
    size = trial.layout.size
    if trial.is_live:  # it takes its own steps
        return None
    if not np.array_equal(trial.advanced(0, noise=1)[:size], trial.after[0, :size]):
        return _splitting_with_noise(trial)
    split = np.array([trial.advanced(member, (0.4,)) for member in range(MEMBERS)])
    share, name = trial.worst(split - trial.after, trial.after - trial.before)
    if share > _SPLIT_TOLERANCE:
        return "FAILED", _disagreement(trial, share, name)
    if share < 1e-9:
        return "ok", "they agree to rounding."
    return "ok", f"they agree to {share:.1g} of the change, as a time step that fits the interval would."


def _splitting_with_noise(trial: Trial) -> Outcome:
    """Noise differs from leg to leg, so one member's mean and spread over many draws are compared."""
    draws = range(32 if trial.layout.size < 1000 else 6)
    long, two, eight = (
        np.array([trial.advanced(0, cuts, noise) for noise in draws])
        for cuts in ((), (0.4,), tuple(np.arange(1, 8) / 8))
    )
    chance = 4 * np.sqrt((long.var(axis=0, ddof=1) + two.var(axis=0, ddof=1)) / len(draws))
    excess = np.maximum(np.abs(long.mean(axis=0) - two.mean(axis=0)) - chance, 0)
    share, name = trial.worst(excess[None], long - trial.before[0])
    if share > _SPLIT_TOLERANCE:
        return "FAILED", _disagreement(trial, share, name)
    ratio = rms(eight.std(axis=0)[: trial.layout.size]) / max(rms(long.std(axis=0)[: trial.layout.size]), 1e-300)
    if not 0.55 < ratio < 1.8:
        return "warning", (
            f"eight short advances add {ratio:.2g} times the noise of one long one, so adding a gauge would "
            "change the model. Scale the noise by the square root of t1 - t0."
        )
    return "ok", f"the model is noisy; their mean and spread agree over {len(draws)} draws."


def _disagreement(trial: Trial, share: float, name: str) -> str:
    return (
        f"stopping on the way changes {name!r} by {share:.0%} of its change over {trial.interval:g}. Start at t0 "
        "and end exactly at t1, take forcing from the time and not from a count of calls, and keep all that "
        "evolves in the state. A model of whole steps takes those that end on the way, as in `for day in "
        "range(int(t0), int(t1))`. If the model is chaotic or its steps are long, try another --interval."
    )


def spread(trial: Trial) -> Outcome:
    if (trial.after[:, : trial.layout.size] == trial.after[0, : trial.layout.size]).all():
        mend = "Give a field a spread, or ensemble.file." if trial.is_live else "Use `rng` in `initial`."
        return "FAILED", f"all members are the same, so no reading can move them. {mend}"
    return "ok", "the members differ."


def bounds(trial: Trial) -> Outcome | None:
    if all(field.lower is None and field.upper is None for field in trial.layout):
        return None
    for method, rows in (("initial", trial.before), ("advance", trial.after)):
        clipped = rows.copy()
        trial.layout.clip(clipped)
        for name, cut in trial.layout.slices.items():
            if beyond := np.abs(clipped - rows)[:, cut][:, trial.layout.active[cut]].max(initial=0):
                return "warning", f"{method} leaves {name!r} up to {beyond:.2g} outside its bounds. Clip it."
    return "ok", "the fields stay inside them."


def batches(trial: Trial) -> Outcome | None:
    if not trial.simulator.batched:
        return None
    rows, streams = trial.before.copy(), Streams(trial.setup.settings.seed, 0, "check 0/")
    trial.simulator.advance(rows, np.arange(MEMBERS), trial.start, trial.start + trial.interval, streams)
    if np.array_equal(rows, trial.after):
        return "ok", "a member's result does not depend on the others."
    if trial.worst(rows - trial.after, trial.after - trial.before)[0] < 1e-6:
        return "warning", (
            "a member's last digits depend on its batch, so results will depend on the number of ranks. "
            "A matrix product over all rows does this; take it row by row."
        )
    return "FAILED", "a member's result depends on the others. Use rngs[i], and no step or sum shared by rows."


def constrain(trial: Trial) -> Outcome | None:
    if not trial.simulator.description.constrains:
        return None
    beyond = 2 * trial.after - trial.after[::-1]
    trial.simulator.constrain(beyond)
    trial.require_finite(beyond, "constrain", "It must cope with any state that an analysis makes.")
    return "ok", "the right shape and finite, for states beyond the members."


def observe(trial: Trial) -> Outcome | None:
    values = {f"derive({name!r})": trial.simulator.derive(trial.after, name) for name in trial.simulator.derived}
    if trial.simulator.observes:
        if not len(readings := trial.readings()):
            return "warning", "`observe` was not tried. Check an experiment file that has readings."
        values["observe"] = trial.simulator.observe(trial.after, readings)
    for method in (method for method, result in values.items() if not np.isfinite(result).all()):
        return "FAILED", f"{method} returned values that are not finite."
    return ("ok", f"{', '.join(values)}: the right shape and finite.") if values else None


def jacobian(trial: Trial) -> Outcome | None:
    """Against central differences along one direction, with the same noise on both sides."""
    state, end = trial.before[0], trial.start + trial.interval
    if (matrix := trial.simulator.jacobian(state, trial.start, end)) is None:
        return None
    streams = Streams(trial.setup.settings.seed)
    nudge = 1e-6 * max(rms(state), 1e-3) * streams.generator("direction").standard_normal(len(state))
    sides = np.array([[state + nudge], [state - nudge]])
    for side in sides:
        trial.simulator.advance(side, np.zeros(1, int), trial.start, end, streams)
    slope = (sides[0, 0] - sides[1, 0]) / 2
    if not (error := rms(matrix @ nudge - slope) / max(rms(slope), 1e-300)) < 1e-3:
        return "FAILED", f"it is {error:.1%} from the slope of `advance`. Row i must be the derivative of value i."
    return "ok", "it matches the slope of `advance`."
