"""What the release a5f4c8b had learnt, in today's terms.

Its widths, sites and correlations are kept as they are, and its error factors are moved. The model's error, which it
sized by other rules, is learnt anew.
"""

from collections.abc import Mapping

import numpy as np

from pda.filters.auto import likelihood
from pda.numerics.arrays import Floats

_SITES, _KIND, _NEED = "auto/sites/errors", "auto/kind/", "auto/need/whole"
_GONE = (_SITES, _KIND, "auto/need/", "auto/misses/", "auto/lasting/", "auto/events/", "auto/sites/lasting")


def upgraded(memory: Mapping[str, Floats]) -> Mapping[str, Floats]:
    """The memory itself if it is today's, and else a new one."""
    if _SITES not in memory and _NEED not in memory:
        return memory
    found = {key: value for key, value in memory.items() if not key.startswith((*_GONE, "auto/values/"))}
    for key in (key for key in memory if key.startswith(_KIND)):
        kind = found[likelihood.KINDS + key.removeprefix(_KIND)] = likelihood.new_kind()
        kind[likelihood.ERROR], kind[likelihood.AVERAGE] = memory[key][0], np.exp(memory[key][4])
    if _SITES in memory:
        found[likelihood.STATIONS] = np.pad(memory[_SITES][:, :1], ((0, 0), (0, likelihood.WIDTH - 1)))
    return found
