"""``pda init``."""

import os
import shlex
from pathlib import Path

from pda.cli.common import Parser
from pda.cli.main import DONE
from pda.errors import InputError, suggest
from pda.parallel.startup import is_first_process

EXAMPLES = Path(__file__).parents[1] / "examples"
EXPERIMENT = "experiment.toml"
_FIRST_STEP = "# First: "  # a line of an example that gives a command to run before pda
_NEEDS = "# It needs "  # and one that says what must be installed


def examples() -> dict[str, Path]:
    """Each example's experiment file: NAME.toml, or NAME/experiment.toml with other files beside it."""
    single = {path.stem: path for path in EXAMPLES.glob("*.toml")}
    return dict(sorted((single | {path.parent.name: path for path in EXAMPLES.glob(f"*/{EXPERIMENT}")}).items()))


def _parser() -> Parser:
    parser = Parser("init", "Start a project from a shipped example, or from your own files; with neither, list them.")
    parser.add_argument("example", nargs="?", metavar="EXAMPLE")
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="where it goes (default: ./EXAMPLE)")
    own = parser.add_argument_group("your own files, in place of EXAMPLE; DIR is then the current folder by default")
    source = own.add_mutually_exclusive_group()
    source.add_argument("--model", metavar="FILE.py:CLASS", help="a model, a BMI class, or a BMI library (.so)")
    source.add_argument("--members", nargs="+", metavar="FILE", help="netCDF members, for `pda analyze`")
    own.add_argument("--readings", "--observations", metavar="FILE", help="the readings")
    own.add_argument("--forcing", action="extend", nargs="+", default=[], metavar="NAME=FILE", help="what drives it")
    parser.add_set()
    return parser


def main(argv: list[str]) -> int:
    arguments, known = _parser().parse_args(argv), examples()
    if arguments.model or arguments.members or arguments.readings or arguments.forcing or arguments.set:
        from pda.cli.init_own import start

        return start(arguments)
    if arguments.example is not None and (name := arguments.example.replace("-", "_")) not in known:
        raise InputError(f"{arguments.example!r} is not an example. {suggest(name, known)}")
    if not is_first_process():
        return DONE
    if arguments.example is None:
        print("Start a project with `pda init EXAMPLE [DIR]`, or from your own files (see --help). The examples:\n")
        for name, path in known.items():
            print(f"  {name:<{max(map(len, known))}}  {_lines(path)[0].lstrip('# ')}")
        return DONE
    folder = arguments.folder or Path(name)
    written = _copy(known[name], folder)
    lines = _lines(known[name])
    steps = [f"cd {shlex.quote(str(folder))}"] * (not folder.samefile("."))
    steps += [line.removeprefix(_FIRST_STEP) for line in lines if line.startswith(_FIRST_STEP)]
    steps += [f"pda check-model {EXPERIMENT}"] * (len(written) > 1)
    needs = [line.removeprefix("# ") for line in lines if line.startswith(_NEEDS)]
    where = "this folder" if folder.samefile(".") else folder
    print(f"Wrote {', '.join(written)} in {where}.", *needs, "Next:\n", sep="\n")
    for step in (*steps, f"pda run {EXPERIMENT}"):
        print(f"  {step}")
    return DONE


def _lines(path: Path) -> list[str]:
    return path.read_text("utf-8").splitlines()


def _copy(experiment: Path, folder: Path) -> list[str]:
    """Copy all of an example's files, or none if any would replace a file."""
    files = {EXPERIMENT: experiment}
    if experiment.name == EXPERIMENT:
        files |= {path.name: path for path in sorted(experiment.parent.iterdir()) if path.is_file()}
    for name in files:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} already exists, and is left as it is. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, path in files.items():
            (folder / name).write_bytes(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Name another folder.") from None
    return list(files)
