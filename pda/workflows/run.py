"""A whole run: from a document to a result, with its free run and report if it asks for them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from time import monotonic

from pda.config.build import Configured, build, freed, member_count, read_settings
from pda.config.document import Document
from pda.config.identity import identity
from pda.engine.loop import Control, run_cycles, start
from pda.engine.record.resume import find_checkpoint
from pda.engine.record.store import Store, add_last_rows, whole_groups
from pda.engine.record.summary import summarize
from pda.engine.static import static_members
from pda.errors import InputError
from pda.io.files import write_json
from pda.io.quantity import conversions_told
from pda.parallel.allocator import keep_freed_memory
from pda.parallel.communicator import Communicator
from pda.parallel.groups import arrange
from pda.parallel.last_word import last_word
from pda.parallel.threads import one_blas_thread
from pda.report.outcome import Kept, Result
from pda.storage.folder import Folder, Lock, latest_folder, numbered_folder
from pda.workflows.present import present

RUNS = Path("runs")
_COMPARED = ("forecast_rmse", "analysis_rmse", "assimilated", "withheld", "stations", "fields")


@contextmanager
def prepared(document: Document, world: Communicator) -> Iterator[Configured]:
    """The checked run. Whatever goes wrong inside, on any rank, ends all ranks."""
    keep_freed_memory()
    with world.all_or_abort(), one_blas_thread():
        try:
            settings = read_settings(document)
            with world.together():
                members = member_count(settings)
            with arrange(world, settings.parallel.ranks_per_member, members) as ranks, ExitStack() as closing:
                with conversions_told() as told:
                    setup = build(document, settings, ranks, closing)
                yield replace(setup, conversions=world.broadcast(tuple(told)))
        except InputError as error:
            raise document.locate(error) from None


def run_in_memory(setup: Configured, control: Control) -> Result:
    return _run_and_judge(setup, None, False, control)


def run_in_folder(setup: Configured, out: Path | None, resume: bool, overwrite: bool, control: Control) -> Result:
    """Without ``out``, in a numbered folder under runs/."""
    world = setup.ranks.world
    folder = Folder(world.on_root(lambda: out or numbered_folder(RUNS, latest=resume)))
    if_killed = (
        "pda: the run was cut short. Unless a cause is given above, a rank was killed or crashed, as for want of "
        f"memory. The checkpoints in {folder.path} are whole, and --resume goes on from the last."
    )
    with _locked(folder, world, resume, overwrite), last_word(world, if_killed):
        return _run_and_judge(setup, folder, resume, control)


def check_folder(setup: Configured, out: Path | None, resume: bool, overwrite: bool) -> None:
    """Refuse what ``run_in_folder`` would, and write nothing."""
    world = setup.ranks.world
    if (path := world.on_root(lambda: out or (latest_folder(RUNS) if resume else None))) is None:
        return
    world.on_root(lambda: Folder(path).check_free(resume, overwrite))
    if resume:
        find_checkpoint(setup, Folder(path), world.on_root(lambda: identity(setup)))


@contextmanager
def _locked(folder: Folder, world: Communicator, resume: bool, overwrite: bool) -> Iterator[None]:
    lock = None
    try:
        with world.together():
            if world.is_root:
                lock = Lock(folder.path)
                folder.check_free(resume, overwrite)
                if not resume and folder.free_run.path.is_dir():
                    folder.free_run.clear()
        yield
    finally:
        if lock is not None:
            lock.release()


def _run_and_judge(setup: Configured, folder: Folder | None, resume: bool, control: Control) -> Result:
    result, free = _run(setup, folder, resume, control), None
    if result.finished and setup.output.free_run and not setup.is_free:
        free = _run(freed(setup), folder and folder.free_run, resume, control)
        _compare(result, free)
    present(result, free, setup.description, setup.simulator.description.reports, setup.ranks.world)
    return result


def _run(setup: Configured, folder: Folder | None, resume: bool, control: Control) -> Result:
    store = Store(setup, folder, setup.ranks.world.on_root(lambda: identity(setup))) if folder else None
    cycler = (store and store.open(resume)) or start(setup, to_disk=store is not None)
    cycler.static = static_members(setup, cycler.opening(), folder.static if folder else None)
    cycler.seconds["setup"] = monotonic() - control.began
    finished, kept = run_cycles(cycler, store, control), None
    if store is None:
        add_last_rows(cycler)
        header = cycler.recorder.header()
        kept = Kept(header, cycler.recorder.history.tables(), whole_groups(cycler, header))
    elif finished:
        store.write_result(cycler)
        cycler.lap("result")
    summary = setup.ranks.world.on_root(lambda: summarize(cycler, "finished" if finished else "stopped"))
    with setup.ranks.world.together() if folder else nullcontext():
        if folder and setup.ranks.world.is_root:
            write_json(folder.summary, summary)
    members = setup.simulator.in_own_units(cycler.ensemble.local)
    return Result(summary, folder.path if folder else None, members, cycler.ensemble.weights, kept)


def _compare(result: Result, free: Result) -> None:
    if free.finished:
        result.summary["free_run"] = {key: free.summary[key] for key in _COMPARED if key in free.summary}
    else:
        result.summary["status"] = "stopped"
