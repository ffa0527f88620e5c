"""What every driver shares: its arguments, spreading runs over ranks, its table, figures and results.json.

Import this before NumPy, so that each rank gets one BLAS thread.
"""

import argparse
import json
import logging
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from math import isfinite
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from pda.parallel.startup import check_launcher, prepare_process

prepare_process()

from pda.errors import InputError  # noqa: E402
from pda.numerics.arrays import Bools as Bools  # noqa: E402
from pda.numerics.arrays import Floats as Floats  # noqa: E402
from pda.numerics.arrays import Ints as Ints  # noqa: E402
from pda.parallel.communicator import Communicator, describe, mpi  # noqa: E402

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "pda" / "examples"
DATA = Path(os.environ.get("PDA_DATA") or ROOT.parent / "shared" / "data")
#: For a figure that depends on keeping the truth. A loss in one run of seven then shows with a chance of 95%.
TRUTH_SEEDS = 20
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


class Study:
    """``world`` holds all ranks (``world.raw`` is mpi4py's); ``alone`` is the ``comm`` for a run on this rank only.

    ``add_arguments`` may add to the parser; all arguments are then in ``arguments``.
    """

    def __init__(self, description: str | None, add_arguments: Callable[[Any], Any] | None = None) -> None:
        name = Path(sys.argv[0]).stem
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--seed", type=int, default=1, help="the first seed")
        parser.add_argument("--out", type=Path, default=Path("runs") / name, help="where results and figures go")
        parser.add_argument("--quick", action="store_true", help="a small version, in under a minute")
        if add_arguments is not None:
            add_arguments(parser)
        self.arguments = parser.parse_args()
        self.seed: int = self.arguments.seed
        self.out: Path = self.arguments.out
        self.quick: bool = self.arguments.quick
        self.world, self.alone = Communicator.of(None), mpi().COMM_SELF
        self.is_root = self.world.is_root
        sys.excepthook = self._end_all_ranks
        check_launcher(self.world.size)
        logging.getLogger("pda").setLevel(logging.ERROR)  # a run's warnings are in its summary
        self.out.mkdir(parents=True, exist_ok=True)

    def _end_all_ranks(self, kind: type[BaseException], error: BaseException, trace: Any) -> NoReturn:
        if self.world.size > 1:
            self.world.abort(error)
        print(f"error: {describe(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)

    def seeds(self, count: int = TRUTH_SEEDS) -> range:
        """So many from the first, or in a quick study that one alone."""
        return range(self.seed, self.seed + (1 if self.quick else count))

    def data(self, relative: str) -> Path:
        """A file of measurements. Without it the study is skipped."""
        if not (path := DATA / relative).exists():
            self.say(f"Skipped: {path} is absent. Set PDA_DATA to the folder that holds {relative}.")
            sys.exit(0)
        return path

    def map(self, work: Callable[[Job], Outcome], jobs: Iterable[Job]) -> list[Outcome]:
        """Deal independent jobs to the ranks, and give every rank all outcomes in order. Use ``comm=study.alone``."""
        jobs, size = list(jobs), self.world.size
        shares = self.world.allgather([work(job) for job in jobs[self.world.rank :: size]])
        return [shares[number % size][number // size] for number in range(len(jobs))]

    def say(self, text: str) -> None:
        if self.is_root:
            print(text, flush=True)

    def table(self, title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [list(headings), *([_cell(value) for value in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = [
            "  ".join(c.rjust(w) if i else c.ljust(w) for i, (c, w) in enumerate(zip(line, widths, strict=True)))
            for line in lines
        ]
        self.say("\n".join(["", title, *text]))

    def records(self, title: str, rows: Sequence[dict[str, Any]]) -> None:
        """A table of rows whose keys are its headings."""
        self.table(title, list(rows[0]), [list(row.values()) for row in rows])

    def subplots(self, rows: int = 1, columns: int = 1, size: tuple[float, float] = (8, 5), **options: Any) -> Any:
        """A figure and its axes, with no window system."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
        return figure, figure.subplots(rows, columns, **options)

    def save_figure(self, figure: Any, name: str) -> None:
        if self.is_root:
            figure.savefig(self.out / f"{name}.png", dpi=110)

    def save(self, results: dict[str, Any]) -> None:
        """Write results.json; a number that is not finite becomes null."""
        if self.is_root:
            (self.out / "results.json").write_text(json.dumps(_plain(results), indent=1) + "\n")
        self.say(f"\nResults and figures are in {self.out}")


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return None if isinstance(value, float) and not isfinite(value) else value
