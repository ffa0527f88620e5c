"""The members' variables on a network: that of a table of reaches, or of their own UGRID mesh."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.variables import Variables
from pda.io.tables.header import fold
from pda.state.cf import Placer
from pda.state.cf.horizontal import Horizontal
from pda.state.network import Network
from pda.state.reaches import HEADINGS
from pda.workflows.offline.settings import NetworkSettings

KEY = "members.network"


class NetworkPlacer(Placer):
    """It places as ``network`` asks. With a table, a variable that has an entry for each reach lies on that."""

    def __init__(self, network: NetworkSettings, variables: Variables, *given: Any) -> None:
        super().__init__(variables, *given)
        self._network, self._changed = network, dict[Any, Horizontal]()
        self._table = None if network.file is None else network.network(network.file, KEY, self._crs)

    def _horizontal(self, name: str, picked: Mapping[str, int]) -> Horizontal | None:
        if self._table is not None:
            own = self.variables[name]
            dims = [dim for dim, size in own.long_dims.items() if size == self._table.size and dim not in picked]
            if dims and dims[-1] not in self._changed:
                self._changed[dims[-1]] = self._on_table(self._table, dims[-1])
            return self._changed[dims[-1]] if dims else super()._horizontal(name, picked)
        if (flat := super()._horizontal(name, picked)) is None or flat.channels is None:
            return flat
        along = None if self._network.straight else replace(flat.channels, flow_connected=self._network.flow_connected)
        return self._changed.setdefault(flat, replace(flat, channels=along))

    def refuse_unused(self) -> None:
        if self._changed:
            return
        if self._table is None:
            raise InputError(
                f"no variable to update lies on a UGRID mesh of edges in {self.variables.path}. Name a table of "
                "reaches as `file`, or remove this.",
                KEY,
            )
        raise InputError(
            f"{self._network.file} has {self._table.size:,} reaches, and no variable to update has a dimension of that "
            f"size in {self.variables.path}.",
            f"{KEY}.file",
        )

    def _on_table(self, table: Network, dim: str) -> Horizontal:
        """In the members' order, if they name their reaches."""
        if (nodes := self._order(table, dim)) is not None:
            names, edges = list(table.names or ()), np.argsort(nodes)[table.edges]
            coordinates = None if table.coordinates is None else table.coordinates[nodes]
            table = replace(table, edges=edges, coordinates=coordinates, names=[names[node] for node in nodes])
        places = tuple(table.positions(np.arange(table.place_count)).T)
        return Horizontal({dim: table.place_count}, places, table.spherical, table.place, network=table)

    def _order(self, table: Network, dim: str) -> Any:
        """The table's row of each entry along ``dim``; None if the members do not say."""
        headings = {*HEADINGS["reach"], fold(self._network.reach or dim), fold(dim)} - {"from"}
        every = self.variables.every
        refusal = None
        for name in (name for name, each in every.items() if fold(name) in headings and each.dims[:1] == (dim,)):
            names = np.ravel(every[name].labels()[1]).tolist()
            nodes = table.nodes_named(names)
            if len(nodes) == table.size and np.array_equal(np.sort(nodes), np.arange(len(nodes))):
                self.fixed.update({name} & self.variables.keys())
                return nodes
            counts = any(names == [str(first + k) for k in range(len(names))] for first in (0, 1))
            if not counts and table.names != [str(k + 1) for k in range(table.place_count)]:
                lacking = f"names {names[nodes.argmin()]!r}, which is not" if nodes.min() < 0 else "repeats a reach"
                refusal = InputError(f"{every[name].what} {lacking} in {self._network.file}.", f"{KEY}.file")
        if refusal:
            raise refusal
        return None
