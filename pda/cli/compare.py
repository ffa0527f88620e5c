"""``pda compare``."""

import argparse
import logging
import tomllib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

from pda.cli.common import Parser, join_world, read_experiment
from pda.cli.main import DONE
from pda.errors import InputError, RunError

if TYPE_CHECKING:
    from pda.report.comparison import Comparison
    from pda.workflows.compare import Case

_COMPARISONS = Path("comparisons")
_LINE_SECONDS = 10.0


def _parser() -> Parser:
    parser = Parser("compare", "Run filters, settings and seeds side by side, spread over the ranks.")
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE.toml", help="the experiment")
    add("--filters", action="extend", nargs="+", default=[], metavar="NAME", help="the filters to compare")
    about = "values to try, such as filter.inflation=1.0,1.02,1.05; with several, all combinations run"
    add("--vary", action="extend", nargs="+", default=[], metavar="KEY=A,B", help=about)
    add("--seeds", type=int, default=5, metavar="N", help="runs of each case (default: 5)")
    add("--score", metavar="KEY", help="a score of summary.json, such as withheld.crps")
    about = "a run that ends this many times more wrong than it claims has diverged (default: 5; inf: never)"
    add("--divergence", type=float, default=5.0, metavar="LIMIT", help=about)
    parser.add_set()
    add("--out", type=Path, metavar="DIR", help="the output folder (default: a new one under comparisons/)")
    add("--overwrite", action="store_true", help="replace the folder's comparison")
    add("--quiet", action="store_true", help="print only errors")
    return parser


def _arguments(argv: list[str]) -> argparse.Namespace:
    parser = _parser()
    arguments = parser.parse_with_file(argv)
    for words in (arguments.filters, arguments.vary):
        if arguments.file is None and words and words[-1].endswith(".toml") and "=" not in words[-1]:
            arguments.file = Path(words.pop())
    if arguments.file is None:
        parser.error("give an experiment file")
    if arguments.seeds < 1:
        parser.error(f"--seeds {arguments.seeds}: it is the number of runs of each case, at least 1")
    if not arguments.divergence > 1:
        parser.error(f"--divergence {arguments.divergence:g}: it must be above 1, which a sound filter has")
    return arguments


def parse_varied(filters: list[str], assignments: list[str]) -> dict[str, list[Any]]:
    """Each key's values. They are a TOML list without its brackets, or else are split at commas."""
    from pda.config.document import parse_assignment

    varied: dict[str, list[Any]] = {}
    for text in [f"filter.name={','.join(filters)}"] * bool(filters) + assignments:
        key, _, listed = (part.strip() for part in text.partition("="))
        try:
            values = tomllib.loads(f"values = [{listed}]")["values"]
        except (ValueError, RecursionError):
            values = [parse_assignment(f"value={word}")[1] for word in listed.split(",") if word.strip()]
        if not key or not values:
            raise InputError(f"--vary {text}: it should read KEY=A,B,..., such as filter.inflation=1.0,1.02.")
        if key in varied:
            raise InputError(f"--vary {text}: {key} is varied twice; list all its values once.")
        varied[key] = values
    return varied


def main(argv: list[str]) -> int:
    arguments = _arguments(argv)
    world = join_world()

    from pda.cli.display import printable
    from pda.workflows.compare import check, compare, plan

    def say(text: str) -> None:
        if world.is_root and not arguments.quiet:
            print(printable(text), flush=True)

    logging.getLogger("pda").setLevel(logging.ERROR)  # one run's warnings would come from any rank, and often
    with world.all_or_abort(), ExitStack() as held:
        document = read_experiment(arguments.file, arguments.set, world)
        cases = plan(document, parse_varied(arguments.filters, arguments.vary), arguments.seeds)
        score = check(cases, arguments.score, world)
        folder = world.on_root(lambda: _claim(arguments.out, arguments.overwrite, held))
        say(f"{len(cases)} case(s) with {arguments.seeds} seed(s) each, on {world.size} rank(s).")
        for line in _set_aside(cases):
            say(line)
        comparison = compare(cases, arguments.seeds, score, arguments.divergence, world, progress(say))
        world.on_root(lambda: comparison.write(folder))
        say("\n".join(["", comparison.table(), "", *_remarks(comparison), f"Tables and figures are in {folder}"]))
        if all(trial.status == "failed" for trial in comparison.trials):
            raise RunError(f"every run failed. The first: {printable(comparison.trials[0].cause)}")
    return DONE


def _claim(out: Path | None, overwrite: bool, held: ExitStack) -> Path:
    from pda.report.comparison import FILES
    from pda.storage.folder import Lock, numbered_folder

    folder = out or numbered_folder(_COMPARISONS, latest=False)
    held.callback(Lock(folder).release)
    if not overwrite and any((folder / name).exists() for name in FILES):
        raise InputError(f"{folder} already holds a comparison. Give --overwrite to replace it, or another --out.")
    return folder


def _set_aside(cases: "list[Case]") -> Iterator[str]:
    from pda.filters.registry import stored_abilities

    for name, keys in {case.settings.get("filter.name"): case.set_aside for case in cases}.items():
        if keys and not stored_abilities({"name": name}).open_loop:
            yield f"{name} runs without {', '.join(f'filter.{key}' for key in keys)}, which it does not have."


def progress(say: Callable[[str], None]) -> Callable[[int, int], None]:
    began = shown = monotonic()

    def on_start(number: int, count: int) -> None:
        nonlocal shown
        if number and (now := monotonic()) - shown > _LINE_SECONDS:
            shown = now
            say(f"run {number + 1} of {count}, about {(now - began) * (count - number) / number:.0f} s left")

    return on_start


def _remarks(comparison: "Comparison") -> Iterator[str]:
    yield "+- is the 95% interval over seeds. Runs that diverged or failed are counted, and not averaged."
    for status in ("diverged", "failed"):
        if first := next((trial for trial in comparison.trials if trial.status == status), None):
            label = comparison.label(comparison.rows[first.case])
            yield f"The first that {status} ({label}, seed {first.seed}): {first.cause}"
    if comparison.best is None:
        yield "No run was sound. If the readings' errors are only guessed, raise --divergence."
    elif len(comparison.rows) > 1:
        yield f"Best, by fewest lost runs and then by score: {comparison.label(comparison.best)}"
