"""A run's dealings with its folder: starting in it, checkpoints, and the final files."""

import logging
from collections import deque
from dataclasses import asdict
from typing import Any

import numpy as np

from pda.diagnostics.monitor import INCREMENT
from pda.engine.calibration import record as calibration
from pda.engine.cycle import Cycler
from pda.engine.initial import empty_ensemble
from pda.engine.readings.comparison import SCORES
from pda.engine.readings.twin import TRUTH, TwinSource
from pda.engine.record.progress import Progress
from pda.engine.record.resume import SEEN, Identity, data_used, find_checkpoint
from pda.engine.record.summary import summarize
from pda.engine.setup import Setup
from pda.errors import RunError
from pda.io.files import write_json, writing
from pda.parallel.ensemble import Ensemble
from pda.parallel.pieces import with_edges_apart
from pda.storage import checkpoint, history
from pda.storage.folder import Folder, discard
from pda.storage.header import Header
from pda.storage.members import member_slabs
from pda.storage.result import write_result
from pda.storage.scattered import Scattered

log = logging.getLogger("pda")


class Store:
    """Every method is collective."""

    def __init__(self, setup: Setup, folder: Folder, identity: Identity) -> None:
        self._setup, self.folder, self._world = setup, folder, setup.ranks.world
        self._identity = identity
        self._has_header = False
        self._saved: int | None = None

    def open(self, resume: bool) -> Cycler | None:
        """The run as its checkpoint left it; or None, with the folder cleared for a fresh start."""
        folder = self.folder
        manifest = find_checkpoint(self._setup, folder, self._identity) if resume else None
        if manifest is None:
            with self._world.together(), writing(folder.path):
                if self._world.is_root:
                    folder.path.mkdir(exist_ok=True)
                    folder.clear()
            return None
        self._saved = cycles = manifest["cycles"]
        ensemble = empty_ensemble(self._setup)
        slabs, in_slabs = ensemble.slabs, {INCREMENT, TRUTH}
        with self._world.together():
            cuts = dict.fromkeys(in_slabs, slabs.columns)
            memory = checkpoint.load(folder.checkpoint(cycles), manifest, ensemble, cuts)
            for name in in_slabs & memory.keys():
                slabs.keep(memory, name, memory[name], self._setup.simulator.own.size)
            memory.pop(SEEN, None)
            if "priors" not in manifest["state"]:
                _transform_parameters(self._setup, ensemble)
        with self._world.together(), writing(folder.path):
            if self._world.is_root:
                checkpoint.prune(folder, keep=[c for c in folder.saved_cycles() if c <= cycles])
                history.rewind(folder, cycles)
                log.info(f"Resuming {folder.path} after {cycles} of {len(self._setup.source.times)} cycles.")
        return Cycler(self._setup, ensemble, Progress(**manifest["state"]["progress"]), memory, to_disk=True)

    def flush(self, cycler: Cycler, status: str = "running") -> None:
        cycler.recorder.history.flush(self.folder, cycler.progress.cycles)
        if not self._has_header:
            self._world.on_root(lambda: cycler.recorder.header().write(self.folder))
            self._has_header = True
        self._world.on_root(lambda: write_json(self.folder.summary, summarize(cycler, status)))

    def save(self, cycler: Cycler, status: str = "running") -> None:
        """A checkpoint. The two newest are kept, and the last that later readings cannot overtake."""
        self.flush(cycler, status)
        cycles, settled = cycler.progress.cycles, self._setup.settled
        if cycles and cycles == self._saved:  # each iteration of a calibration has a checkpoint at cycle 0
            return
        cycler.progress.seconds = dict(cycler.seconds)
        state: dict[str, Any] = {**self._identity, "settled": settled, "priors": "transformed"}
        self._setup.simulator.save_hidden(cycler.ensemble.attached)
        if isinstance(source := self._setup.source, TwinSource):
            source.truth.save_truth(cycler.memory, self._setup.ranks)
        memory = _memory(cycler)
        if self._world.is_root:
            facts, arrays = data_used(self._setup, cycles)
            state.update(facts, progress=asdict(cycler.progress))
            memory = {**memory, **arrays}
        checkpoint.save(self.folder, cycles, cycler.ensemble, memory, state)
        self._saved = cycles
        with self._world.together(), writing(self.folder.checkpoints):
            if self._world.is_root:
                checkpoint.prune(self.folder, keep=[*self.folder.saved_cycles()[:2], settled])

    def write_result(self, cycler: Cycler) -> None:
        """result.nc, which then stands in for the history."""
        cycles, recorder, folder = cycler.progress.cycles, cycler.recorder, self.folder
        self.flush(cycler)
        add_last_rows(cycler)
        recorder.history.flush(folder, cycles)
        with_members = self._setup.output.ensemble
        slabs = member_slabs(cycler.ensemble, self._setup.simulator.in_own_units) if with_members else iter(())
        with self._world.together():
            try:
                if self._world.is_root:
                    if not history.is_whole(pieces := history.chain(folder, cycles), cycles):
                        raise RunError(f"a file of this run's record is missing from {folder.history}; try --resume.")
                    weights = cycler.ensemble.weights if with_members else None
                    header = recorder.header()
                    write_result(folder.result, header, pieces, weights, slabs, whole_groups(cycler, header))
                    with writing(folder.history):
                        discard(folder.history)
            finally:
                deque(slabs, maxlen=0)  # the other ranks send here, and the root drains them if it failed


def _transform_parameters(setup: Setup, ensemble: Ensemble) -> None:
    """The releases stored a bounded parameter as it is, clipped: in the members, and in their earlier states."""
    estimated, width = setup.simulator.estimated, ensemble.width
    if not estimated.transform.bounded.any():
        return
    earlier = [rows for name, rows in ensemble.attached.items() if name.startswith(("smoother/past", "live/given"))]
    for rows in (ensemble.local, *earlier):
        for end in range(width, rows.shape[1] + 1, width):
            stored = rows[:, end - estimated.width : end]
            stored[...] = estimated.transform.from_clipped(stored)


def _memory(cycler: Cycler) -> checkpoint.Memory:
    """The run's memory, with the vectors that are in pieces marked as lying on several ranks."""
    (memory, edges), across = with_edges_apart(cycler.memory), cycler.ensemble.comm
    return memory | {name: Scattered(across, cut, memory[name], (int(cut[-1]),)) for name, cut in edges.items()}


def whole_groups(cycler: Cycler, header: Header) -> dict[str, Any]:
    """The result's groups that no history holds."""
    return _outlook(cycler, header) | calibration.group(cycler.setup, cycler.memory, header)


def _outlook(cycler: Cycler, header: Header) -> dict[str, Any]:
    """The latest forecast as a group of the result, with each map's dimensions filled in."""
    group: dict[str, Any] = {}
    for name, (along, values) in cycler.hindcasts.latest.items() if cycler.hindcasts else ():
        of_map = header.facts["fields"][name.rpartition("_")[0]]["dimensions"] if values.ndim > len(along) else ()
        group[name] = ((*along, *of_map), values, {})
    return {"outlook": group} if group else {}


def add_last_rows(cycler: Cycler) -> None:
    """The rows that no cycle adds: readings that were in none, and the smoother's newest states."""
    cycler.record_smoothed(-1, cycler.progress.cycles)
    nothing = np.empty(0, dtype=int)
    cycler.recorder.add_readings(-1, cycler.setup.source.unused(), nothing, np.empty((len(SCORES), 0)))
