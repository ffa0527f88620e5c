"""A calibration's own record: the misfits and the parameters of the prior, and after each iteration."""

from typing import Any

import numpy as np

from pda.engine.setup import Setup
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble
from pda.storage.header import Header

_ROWS = "calibration/record/"
_MISFIT = "RMS over the fitted readings of a member's miss, in stated errors"


def add(setup: Setup, members: Ensemble, memory: dict[str, Floats], number: int, misfits: Floats | None = None) -> None:
    """Collective: a row for these members. ``misfits`` is None if they have not been run."""
    simulator = setup.simulator
    row = {"iteration": np.array(number), "misfit": np.full(members.size, np.nan) if misfits is None else misfits}
    if simulator.parameters:
        values = members.alongside(simulator.in_own_units(members.local[:, simulator.own.size :]))
        row["moments"] = np.array(values.moments(members.weights))
        row["numbers"] = members.alongside(values.local[:, list(_numbers(setup).values())]).gather()
    for name, found in row.items():
        memory[_ROWS + name] = np.concatenate([memory.get(_ROWS + name, np.empty((0, *found.shape))), found[None]])


def _numbers(setup: Setup) -> dict[str, int]:
    """The parameters that are single numbers, and their columns counted from the first parameter's."""
    layout, size = setup.simulator.layout, setup.simulator.own.size
    return {name: layout.slices[name].start - size for name in setup.simulator.parameters if not layout[name].shape}


def _units(setup: Setup, name: str) -> dict[str, str]:
    return {"units": units} if (units := setup.simulator.layout[name].units) else {}


def misfits(memory: dict[str, Floats]) -> list[float]:
    """The median member's, in each row that was run."""
    return [float(np.nanmedian(row)) for row in memory.get(_ROWS + "misfit", ()) if np.isfinite(row).any()]


def group(setup: Setup, memory: dict[str, Floats], header: Header) -> dict[str, Any]:
    """The group ``calibration`` of the result: each variable's dimensions, values and attributes."""
    if _ROWS + "iteration" not in memory:
        return {}
    simulator, by_member = setup.simulator, ("iteration", "member")
    numbers = {"long_name": "number of updates made; 0 is the prior", "units": "1"}
    found = {
        "iteration": (("iteration",), memory[_ROWS + "iteration"].astype(np.int32), numbers),
        "misfit": (by_member, memory[_ROWS + "misfit"], {"long_name": _MISFIT, "units": "1"}),
    }
    for name in simulator.parameters:
        cut, size = simulator.layout.slices[name], simulator.own.size
        along = ("iteration", *header.facts["fields"][name]["dimensions"])
        for row, suffix in enumerate(("_mean", "_spread")):
            values = memory[_ROWS + "moments"][:, row, cut.start - size : cut.stop - size]
            found[name + suffix] = (along, values.reshape(-1, *simulator.layout[name].shape), _units(setup, name))
    for column, name in enumerate(_numbers(setup)):
        found.setdefault(name, (by_member, memory[_ROWS + "numbers"][..., column], _units(setup, name)))
    return {"calibration": found}
