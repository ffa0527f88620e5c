"""``pda tune``."""

import json
import logging
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pda.cli.common import Parser, join_world, read_experiment
from pda.cli.compare import parse_varied, progress
from pda.cli.main import DONE

if TYPE_CHECKING:
    from pda.workflows.tune import Tuning

_SHOWN = 10
_FROM = {
    "stations": "at stations left out in turn, each with the settings that the others chose",
    "time": "in the last 30% of the record, which had no part in the choice",
}


def _parser() -> Parser:
    parser = Parser("tune", "Search a filter's settings on the readings alone, and print the best as TOML.")
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE.toml", help="the experiment")
    about = "values to try, in all combinations (default: the filter's usual ones)"
    add("--vary", action="extend", nargs="+", default=[], metavar="KEY=A,B", help=about)
    add("--by", choices=list(_FROM), help="what is left out to score (default: stations, if there are 3)")
    add("--folds", type=int, default=5, metavar="N", help="groups of stations to leave out in turn (default: 5)")
    add("--seeds", type=int, default=1, metavar="N", help="runs of each case and fold (default: 1)")
    parser.add_set()
    add("--quiet", action="store_true", help="print only the TOML")
    return parser


def main(argv: list[str]) -> int:
    arguments = (parser := _parser()).parse_with_file(argv)
    if arguments.file is None and arguments.vary and "=" not in arguments.vary[-1]:
        arguments.file = Path(arguments.vary.pop())
    if arguments.file is None:
        parser.error("give an experiment file")
    if arguments.folds < 2 or arguments.seeds < 1:
        parser.error("--folds must be at least 2, and --seeds at least 1")
    world = join_world()

    from pda.cli.display import printable
    from pda.workflows.tune import tune

    def say(text: str) -> None:
        if world.is_root and not arguments.quiet:
            print(printable(text), file=sys.stderr, flush=True)

    logging.getLogger("pda").setLevel(logging.ERROR)  # one run's warnings would come from any rank, and often
    document, varied = read_experiment(arguments.file, arguments.set, world), parse_varied([], arguments.vary)
    say(f"Tuning {arguments.file} on {world.size} rank(s).")
    found = tune(document, varied, arguments.by, arguments.folds, arguments.seeds, world, progress(say))
    say("\n".join(["CRPS on the data that choose:", *_ranking(found), ""]))
    if world.is_root:
        print(printable(as_toml(found)))
    return DONE


def _ranking(found: "Tuning") -> list[str]:
    ranked = sorted(zip(found.choosing, range(len(found.cases)), strict=True))[:_SHOWN]
    return [f"  {_score(score):<10}{_case(found.cases[case])}" for score, case in ranked]


def _case(settings: dict[str, Any]) -> str:
    """Its keys are dotted already."""
    return "{ " + ", ".join(f"{key} = {_inline(value)}" for key, value in settings.items()) + " }"


def as_toml(found: "Tuning") -> str:
    from pda.config.document import split_key

    tables: dict[str, list[str]] = {}
    for key, value in found.winner.items():
        table, *rest = map(_key, split_key(key))
        tables.setdefault(f"[{table}]" if rest else "", []).append(f"{'.'.join(rest or [table])} = {_inline(value)}")
    lines = [
        f"# CRPS {_score(found.score)} {_FROM[found.by]}.",
        f"# The experiment as it stands: {_score(found.as_given)}.",
    ]
    return "\n".join([*lines, *(line for table in sorted(tables) for line in (table, *tables[table]) if line)])


def _score(score: float) -> str:
    return f"{score:.4g}" if score < float("inf") else "failed"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_inline(inner)}" for key, inner in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return value.isoformat() if hasattr(value, "isoformat") else json.dumps(value, ensure_ascii=False)
