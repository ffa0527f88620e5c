"""Turning what a cycle found into rows of the result's tables."""

from dataclasses import replace
from math import isfinite
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pda.engine.leads.outlook import mapped
from pda.engine.readings.comparison import SCORES
from pda.engine.readings.twin import TwinSource
from pda.engine.setup import Setup
from pda.errors import InputError, RunError, suggest
from pda.numerics.arrays import Floats, Ints
from pda.observations.readings import Fate, Readings
from pda.parallel.ensemble import Ensemble
from pda.parallel.slabs import Slabs
from pda.settings import plain
from pda.state.fields import Field
from pda.storage.header import Header, describe_fields
from pda.storage.history import History
from pda.storage.scattered import Scattered

_MOST_GATHERED = 2**18  # values of a state
_MOMENTS = "_mean", "_spread"
_Cut: TypeAlias = tuple[str, slice, tuple[int, ...]]  # a field's name, columns and shape


class Estimate(NamedTuple):
    """An ensemble's statistics, with parameters in their own units.

    ``moments`` are the mean and the spread in this rank's slab. ``parameters`` are the same two rows for all of those.
    """

    moments: Floats
    parameters: Floats | None
    shares: dict[str, Floats]

    @property
    def mean(self) -> Floats:
        return self.moments[0]

    @property
    def spread(self) -> Floats:
        return self.moments[1]


class Recorder:
    """Every rank takes part in the collectives, and makes rows only for the tables that its history keeps."""

    def __init__(self, setup: Setup, slabs: Slabs, to_disk: bool, first_cycle: int) -> None:
        self._slabs = slabs
        self._setup, self._simulator, self._settings = setup, setup.simulator, setup.output
        self._layout = layout = setup.simulator.layout
        chosen = layout.names if self._settings.fields is None else self._settings.fields
        self._fields = [field for field in layout if field.name in chosen]
        self._cuts = [(field.name, layout.slices[field.name], field.local_shape) for field in self._fields]
        self._true_cuts = [cut for cut in self._cuts if cut[0] not in setup.simulator.parameters]
        self._exceedance = setup.simulator.description.exceedance
        self._shares = [replace(self._exceeded(name), name=name, units="1") for name in self._exceedance]
        corners = {
            field.name + suffix: [cut.start for cut in field.box]
            for field in (*self._fields, *self._shares)
            for suffix in ("", *_MOMENTS)
            if field.shape and setup.ranks.within.size > 1
        }
        self.history = History(setup.ranks, setup.problem.members, corners, first_cycle, to_disk)

    def _exceeded(self, name: str) -> Field:
        variable, known = self._exceedance[name][0], self._simulator.observable
        if variable not in known:
            raise InputError(f"the model's exceedance names no field: {variable!r}. {suggest(variable, known)}")
        return known[variable]

    def stores(self, cycle: int) -> bool:
        return (cycle + 1) % self._settings.every == 0

    def estimate(self, ensemble: Ensemble, cycle: int, time: float, after: str) -> Estimate:
        """Collective. ``after`` names what made the ensemble, for the message if it is not finite."""
        slabs, size = self._slabs, self._simulator.own.size
        moments, parameters = ensemble.moments_in(slabs), None
        if self._simulator.parameters:
            values = ensemble.alongside(self._simulator.in_own_units(ensemble.local[:, size:]))
            parameters = np.array(values.moments(ensemble.weights))
            first, last = max(slabs.columns.start - size, 0), max(slabs.columns.stop - size, 0)
            moments[:, slabs.held(size) :] = parameters[:, first:last]
        if slabs.anyone(not isfinite(np.vdot(moments[0], moments[1]))):
            raise RunError(
                f"the {after} at the time {time:g} left values that are too large or not finite. "
                "Lower the inflation, give the fields bounds, or check the readings' units and errors."
            )
        maps = self._exceedance and self.stores(cycle)
        shares = {name: self._share(ensemble, name) for name in self._exceedance} if maps else {}
        return Estimate(moments, parameters, shares)

    def _share(self, ensemble: Ensemble, name: str) -> Floats:
        variable, threshold = self._exceedance[name]
        with ensemble.ranks.world.together():
            if variable in self._simulator.derived:
                values = self._simulator.derive(ensemble.local, variable)
            else:
                values = ensemble.local[:, self._layout.slices[variable]]
        above = ensemble.alongside((values > threshold).astype(float))
        share = above.collect(lambda block, _: (ensemble.weights @ block)[None], 1)[0]
        return np.clip(share, 0, 1).reshape(self._exceeded(name).local_shape)

    def add_estimate(self, table: str, cycle: int, time: float, estimate: Estimate) -> None:
        """Collective."""
        row, size = {"cycle": cycle, "time": time, **estimate.shares}, self._layout.size
        for number, suffix in enumerate(_MOMENTS) if self._cuts else ():
            self._fill(row, table, self._cuts, suffix, estimate.moments[number], size)
        if table in self.history.keeps:
            self.history.add(table, row, 16 * size + 500)

    def add_truth(self, cycle: int, time: float, truth: Floats) -> None:
        """Collective."""
        row: dict[str, Any] = {"cycle": cycle, "time": time}
        if self._true_cuts:
            self._fill(row, "truth", self._true_cuts, "", truth, self._simulator.own.size)
        if "truth" in self.history.keeps:
            if self._simulator.parameters and isinstance(source := self._setup.source, TwinSource):
                row.update(self._simulator.true_parameter_fields(source.truth))
            self.history.add("truth", row, 8 * self._simulator.own.size + 500)

    def _fill(self, row: dict[str, Any], table: str, cuts: list[_Cut], suffix: str, slab: Floats, size: int) -> None:
        """A vector's fields. Small slabs come together on the table's ranks; large ones wait to be written."""
        slabs, keeper, across = self._slabs, self.history.keepers[table], self._setup.ranks.across
        if keeper is not None and slabs.are_spread and size > _MOST_GATHERED:
            parts = {name + suffix: Scattered(across, slabs.edges, slab, shape, cut.start) for name, cut, shape in cuts}
            return self.history.add_scattered(table, keeper, parts)
        whole = slabs.gather(slab, size, keeper)
        for name, cut, shape in cuts if table in self.history.keeps else ():
            row[name + suffix] = whole[cut].reshape(shape)

    def add_diagnostics(self, cycle: int, time: float, row: dict[str, Any]) -> None:
        if "diagnostics" in self.history.keeps:
            row["cycle"], row["time"] = cycle, time
            self.history.add("diagnostics", row, 1000 + 8 * len(row.get("weight", ())))

    def add_readings(
        self,
        cycle: int,
        readings: Readings,
        live: Ints,
        scores: Floats,
        errors: Floats | None = None,
        open_loop: Floats | None = None,
        influence: Floats | None = None,
    ) -> None:
        """``scores`` has a row for each of SCORES. It and the learnt ``errors`` have the ``live`` readings' columns."""
        if not ("observations" in self.history.keeps and self._settings.readings and (count := len(readings))):
            return
        if len(live) < count:
            some, scores = scores, np.full((len(SCORES), count), np.nan)
            scores[:, live] = some
        row = {
            "cycle": np.array(cycle).repeat(count),
            "value": readings.value,
            "error": readings.error,
            "index": readings.index,
            "variable": readings.variable,
            "station": readings.station,
            "fate": readings.fate,
            "source": readings.source,
            "line": readings.line,
            "reading_time": readings.time,  # the root has time, x, y and z
            "reading_x": readings.x,
            "reading_y": readings.y,
        }
        for number, name in enumerate(SCORES):
            row[name] = scores[number]
        for name, column in readings.optional().items():
            if name not in ("vertical", "z_unit"):
                row["reading_z" if name == "z" else name] = column
        if errors is not None:
            row["learnt_error"] = readings.error.copy()
            row["learnt_error"][live] = errors
        if open_loop is not None:
            row["open_loop"] = open_loop
        if self._settings.impact:
            row["influence"] = np.full(count, np.nan) if influence is None else influence
        self.history.add("observations", row, 140 * count + 2000)

    def add_forcing(self, cycle: int, start: float, end: float) -> None:
        if (forcing := self._setup.forcing) and "forcing" in self.history.keeps:
            row = {"cycle": cycle, "time": end}
            for name, values in forcing.summary(start, end).items():
                row.update(zip((f"{name}_measured", f"{name}_mean", f"{name}_spread"), values, strict=True))
            self.history.add("forcing", row)

    def add_leads(self, tables: dict[str, dict[str, Any]]) -> None:
        for table, rows in tables.items():
            if self._settings.readings and table in self.history.keeps:
                self.history.add(table, rows, 8 * len(rows) * len(rows["lead"]) + 2000)

    def header(self) -> Header:
        setup, names = self._setup, self._setup.source.names
        derived = [field for field in mapped(setup) if field.name not in self._layout.names] if setup.leads else []
        fields, arrays = describe_fields([*self._layout, *self._shares, *derived])
        for name in self._simulator.parameters:
            fields[name]["parameter"] = True
        facts = {
            "experiment": setup.description,
            "fields": fields,
            "state_fields": list(self._layout.names),
            "members": setup.problem.members,
            "metadata": plain(self._simulator.description.metadata),
            "time_units": setup.source.clock.cf_units,
            "names": {"station": names.stations, "variable": names.variables, "source": names.sources},
            "fates": [fate.name.lower() for fate in Fate],
        }
        if setup.forcing:
            facts["forcing_units"] = setup.forcing.units
        return Header(facts, arrays)
