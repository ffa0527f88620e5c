"""Running variants of one experiment over the ranks, several seeds each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from pda.config.build import Configured, read_settings
from pda.config.document import Document, split_key
from pda.engine.loop import Control
from pda.errors import InputError, suggest
from pda.filters.registry import keys_of, stored_abilities
from pda.filters.tables import DEFAULT
from pda.numerics.arrays import Floats
from pda.observations.readings import Fate
from pda.parallel.communicator import Communicator, describe
from pda.parallel.groups import arrange
from pda.report.comparison import Comparison, Trial
from pda.report.outcome import Result
from pda.workflows.run import prepared, run_in_memory

MAX_RUNS = 100_000
_NAME = "filter.name"
_LEAN = {"output.fields": [], "output.free_run": False}
_ERRORS = ("forecast_rmse", "analysis_rmse")
_FIXED = {
    "seed": "it is varied already; choose the number with --seeds, and the first with --set seed=N.",
    "parallel": "it cannot be varied within one comparison; use --set.",
    "output": "it changes no score, so there is nothing to compare.",
    "checkpoint": "it changes no score, so there is nothing to compare.",
}


@dataclass(frozen=True)
class Case:
    """``settings`` are the varied keys that apply to this case; ``set_aside`` the [filter] keys that do not."""

    settings: dict[str, Any]
    document: Document
    set_aside: tuple[str, ...] = ()


def plan(document: Document, varied: Mapping[str, Sequence[Any]], seeds: int) -> list[Case]:
    """Every combination of the varied values. Where filters are compared, each takes the keys that it knows."""
    if (runs := seeds * prod(map(len, varied.values()))) > MAX_RUNS:
        raise InputError(f"this comparison has {runs:,} runs, over the limit of {MAX_RUNS:,}. Vary less.")
    for key in varied:
        if reason := _FIXED.get(split_key(key)[0]):
            raise InputError(reason, key)
    named = [_filter_table(document).get("name", DEFAULT), *varied[_NAME]] if _NAME in varied else []
    optional = {key for name in named for key in keys_of(name) or ()}
    cases: dict[str, Case] = {}
    for values in product(*varied.values()):
        settings = dict(sorted(zip(varied, values, strict=True), key=lambda pair: len(split_key(pair[0]))))
        changed = document.overriding(settings)
        table = _filter_table(changed)
        known = keys_of(table.get("name"))
        aside = tuple(key for key in table if known is not None and key in optional - known)
        dropped = [["filter", key] for key in aside]
        applied = {key: settings[key] for key in varied if split_key(key)[:2] not in dropped}
        changed = changed.overriding(dict.fromkeys(f"filter.{key}" for key in aside))
        cases.setdefault(repr(applied), Case(applied, changed, aside))
    for key in varied:
        if not any(key in case.settings for case in cases.values()):
            raise InputError("none of the compared filters has this key.", key)
    return list(cases.values())


def _filter_table(document: Document) -> Mapping[str, Any]:
    table = document.tables.get("filter")
    return table if isinstance(table, Mapping) else {}


def check(cases: list[Case], score: str | None, world: Communicator) -> str:
    """Collective: refuse a comparison in which any case has a mistake, and return the score to compare by."""
    for case in cases:
        try:
            settings = read_settings(case.document)
        except InputError as error:
            raise _in_case(case, error) from None
    with arrange(world, settings.parallel.ranks_per_member):
        pass  # it refuses groups that do not divide the ranks

    def scores(number: int, group: Communicator) -> list[str] | InputError:
        try:
            with prepared(cases[number].document, group) as setup:
                return _scores_of(setup)
        except InputError as error:
            return _in_case(cases[number], error)

    offers = []
    for case, found in zip(cases, deal(scores, len(cases), cases[0], world), strict=True):
        if isinstance(found, InputError):
            raise found
        if not found:
            raise _in_case(case, InputError("there are no readings and no truth to score a run by."))
        offers.append(found)
    shared = [name for name in offers[0] if all(name in found for found in offers)]
    if score is not None and score not in shared:
        raise InputError(f"--score {score}: these runs have no such score. {suggest(score, shared)}")
    return score or shared[0]


def _in_case(case: Case, error: InputError) -> InputError:
    text = str(case.document.locate(error)).removeprefix("--set ")
    given = " ".join(f"{key}={value}" for key, value in case.settings.items())
    return InputError(f"with {given}: {text}" if given else text)


def _scores_of(setup: Configured) -> list[str]:
    """The keys of summary.json that can be compared, the best choice first."""
    names = []
    if setup.settings.twin:
        names += [*_ERRORS[::-1], *(f"fields.{f}.{error}" for f in setup.simulator.own.names for error in _ERRORS)]
    if setup.source.most:
        uses = ["withheld", "assimilated"] if setup.settings.observations.withhold else ["assimilated"]
        uses += [f"stations.{name}" for name in setup.source.names.stations]
        names += [*(f"{use}.{name}" for use in uses for name in (*_ERRORS, "crps")), "log_likelihood"]
    return names


def compare(
    cases: list[Case],
    seeds: int,
    score: str,
    divergence: float,
    world: Communicator,
    on_start: Callable[[int, int], None] = lambda number, count: None,
) -> Comparison:
    """Collective. Every case meets the same seeds, counted from the experiment's own."""
    first = read_settings(cases[0].document).seed
    jobs = list(product(range(len(cases)), range(first, first + seeds)))

    def run(number: int, group: Communicator) -> Trial:
        case, seed = jobs[number]
        on_start(number, len(jobs))
        document = cases[case].document
        changes = {**_LEAN, "output.readings": "twin" not in document.tables, "seed": seed}
        try:
            with prepared(document.overriding(changes), group) as setup:
                result = run_in_memory(setup, Control())
        except Exception as error:
            return Trial(case, seed, "failed", cause=describe(error).splitlines()[-1])
        return group.on_root(lambda: _judge(case, seed, result, score, divergence))

    return Comparison([case.settings for case in cases], score, deal(run, len(jobs), cases[0], world))


def deal(work: Callable[[int, Communicator], Any], count: int, case: Case, world: Communicator) -> list[Any]:
    """Jobs go in turn to groups of ranks, which are as small as leaves no rank idle. All ranks get all outcomes."""
    width = read_settings(case.document).parallel.ranks_per_member
    groups = min(count, world.size // width)
    mine = world.rank // width * groups // (world.size // width)
    with world.split(mine) as group:
        done = {number: work(number, group) for number in range(mine, count, groups)}
        shares = world.allgather(done if group.is_root else {})
    outcomes = {number: outcome for share in shares for number, outcome in share.items()}
    return [outcomes[number] for number in range(count)]


def _judge(case: int, seed: int, result: Result, score: str, divergence: float) -> Trial:
    summary = value = result.summary
    head, _, rest = score.partition(".")
    for step in filter(None, (head, *rest.rpartition(".")[::2])):  # a station's name may have dots
        value = value[step]
    numbers: dict[str, Any] = {"score": value, "spread": summary["analysis_spread"], "chi2": summary["chi2"]}
    numbers["failed_members"] = summary["failed_members"]
    if cause := _divergence(result, divergence):
        return Trial(case, seed, "diverged", cause, **numbers)
    if value is None:
        return Trial(case, seed, "failed", f"its {score} is empty or not finite; is twin.burn_in too long?", **numbers)
    return Trial(case, seed, "ok", **numbers)


def _divergence(result: Result, limit: float) -> str:
    """Why a filter counts as lost: at the end it is far more wrong than it claims. Empty if it is not."""
    if stored_abilities({"name": result.summary["filter"]}).open_loop or not result.summary["assimilated"]["count"]:
        return ""
    with np.errstate(all="ignore"):
        if result.summary.get("analysis_rmse") is None:
            name, values = "squared misfit", _misfits(result)
        else:
            ratios = result["diagnostics/analysis_rmse"] / result["diagnostics/analysis_spread"]
            name, values = "error over spread", ratios[np.isfinite(result["diagnostics/chi2"])]
    typical = float(np.median(values[2 * len(values) // 3 :]))
    return f"its typical {name} in the last third is {typical:.3g}" if typical > limit else ""


def _misfits(result: Result) -> Floats:
    """Chi-square by cycle, of readings taken one by one: a small ensemble's correlations would inflate it.

    Readings rejected as far from the forecast count too, since a lost filter rejects good ones.
    """
    names = ("fate", "cycle", "value", "error", "forecast_mean", "forecast_spread")
    fate, cycle, value, error, mean, spread = (result[f"observations/{name}"] for name in names)
    rows = np.isin(fate, (Fate.USED, Fate.FAR_FROM_FORECAST))
    counts = np.bincount(cycle[rows])
    return (np.bincount(cycle[rows], ((value - mean) ** 2 / (spread**2 + error**2))[rows]) / counts)[counts > 0]
