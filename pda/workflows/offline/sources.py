"""Where each member is stored: in a file of its own, or at one index of a dimension of a file."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pda.errors import InputError, suggest
from pda.io.netcdf.variables import Variables, open_variables
from pda.io.netcdf.views import at_index, member_dimensions


@dataclass(frozen=True)
class Member:
    """With ``keeps``, the dimension stays, with a size of 1."""

    path: str
    dim: str | None = None
    index: int = 0
    keeps: bool = False

    def __str__(self) -> str:
        return self.path if self.dim is None else f"{self.path} ({self.dim} {self.index})"

    def within(self, variables: Variables) -> Variables:
        """Its part of an open file."""
        if self.dim is None:
            return variables
        view = at_index(variables, self.dim, self.index, self.keeps)
        view.path = str(self)
        return view

    @contextmanager
    def open(self) -> Iterator[Variables]:
        with open_variables(self.path) as variables:
            yield self.within(variables)


def matching(patterns: list[str], key: str) -> list[str]:
    """The files in the order given; those of one pattern with member 2 before member 10."""
    paths = []
    for pattern in patterns:
        found = [pattern] if os.path.exists(pattern) else glob.glob(pattern.replace("[", "[[]"))
        if not found:
            raise InputError(f"no file matches {pattern}. Check the path.", key)
        paths += sorted(found, key=lambda path: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), path), path))
    if len(set(paths)) < len(paths):
        twice = next(path for path in paths if paths.count(path) > 1)
        raise InputError(f"{twice} is named twice; name each member once.", key)
    return paths


def find_members(patterns: list[str], dimension: str | None, one_is_enough: bool = False) -> list[Member]:
    """A lone file is looked into for a dimension of members, unless ``dimension`` names one, or is ""."""
    paths, hint = matching(patterns, "members.file"), ""
    if dimension is None and len(paths) == 1:
        with open_variables(paths[0]) as variables:
            found, known = member_dimensions(variables), ", ".join(variables.sizes)
        if len(found) > 1:
            raise InputError(f"{paths[0]} has both {found[0]!r} and {found[1]!r}; name one.", "members.dimension")
        dimension = found[0] if found else None
        hint = "" if found else f" If they lie along one of its dimensions ({known}), set members.dimension to that."
    members = [member for path in paths for member in along(path, dimension)]
    if len(members) < 2 - one_is_enough:
        raise InputError(f"an ensemble needs at least 2 members; this names {len(members)}.{hint}", "members.file")
    return members


def along(path: str, dimension: str | None, keeps: bool = False) -> list[Member]:
    if not dimension:
        return [Member(path)]
    with open_variables(path) as variables:
        sizes = variables.sizes
    if dimension not in sizes:
        raise InputError(f"{path} has no dimension {dimension!r}. {suggest(dimension, sizes)}", "members.dimension")
    return [Member(path, dimension, index, keeps) for index in range(sizes[dimension])]


def refuse_shared(members: list[Member], names: list[str]) -> None:
    """A variable that all members of a file share cannot hold an analysis for each."""
    for member in (each for each in members if each.dim is not None and each.index == 0):
        with open_variables(member.path) as variables:
            for name in (name for name in names if member.dim not in variables[name].dims):
                raise InputError(
                    f"{variables[name].what} does not lie along {member.dim!r}, so it is the same in all members. "
                    "Leave it out.",
                    "members.variables",
                )
