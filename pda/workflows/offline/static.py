"""The static members of an offline analysis: a .npy file of rows, or netCDF files like the members'."""

from copy import copy

from pda.engine.static import given_members
from pda.errors import InputError, blaming
from pda.filters.static.members import StaticMembers, empty_rows
from pda.filters.static.settings import KEY, StaticCovariance
from pda.io.netcdf.variables import open_variables
from pda.parallel.groups import Ranks
from pda.state.fields import Layout
from pda.workflows.offline.members import MemberFiles
from pda.workflows.offline.sources import Member, along, matching

_KEY = f"{KEY}.file"


def static_members(
    settings: StaticCovariance | None, files: MemberFiles, layout: Layout, ranks: Ranks
) -> StaticMembers | None:
    """Collective, once the members have been read."""
    if settings is None or settings.file is None or str(settings.file).lower().endswith(".npy"):
        return given_members(settings, layout, ranks)
    patterns = [settings.file] if isinstance(settings.file, str) else settings.file
    with blaming(_KEY):
        paths = ranks.world.on_root(lambda: _states(patterns, files))
        rows, reader = empty_rows(len(paths), files.size, ranks), copy(files)
        reader.active, reader.gaps, reader.notes = files.active.copy(), {}, []
        with ranks.world.together():
            for row, path in enumerate(paths[rows.owned]):
                reader.read(path, rows.local, row)
                if lacking := int((files.active & ~reader.active).sum()):
                    raise InputError(f"{path} has no value at {lacking:,} cell(s) where the members have one.")
    return StaticMembers.of(settings, rows, files.active, "these files", _KEY)


def _states(patterns: list[str], files: MemberFiles) -> list[Member]:
    """A file holds several along the dimension that the members lack, or of which they have one entry."""
    states, stack = [], files.stacks[0]
    for path in matching(patterns, _KEY):
        with open_variables(path) as variables:
            dims = variables[stack.variable].long_dims
        further = [dim for dim in dims if stack.sizes.get(dim, 1) == 1]
        is_one = len(further) != 1 or len(dims) == sum(size > 1 for size in stack.sizes.values())
        states += [Member(path)] if is_one else along(path, further[0], further[0] in stack.sizes)
    if len(states) < 2:
        raise InputError(f"a covariance needs at least 2 states; this names {len(states)}.")
    return states
