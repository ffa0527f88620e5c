"""Which of a netCDF variable's values count: by `where`, and by the file's own quality flags."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.features import Column, Features
from pda.io.netcdf.flags import called_bad, cells_of, flags_of, other_flags, picked
from pda.io.netcdf.variables import Variables, open_variables, variables_of
from pda.io.netcdf.views import by_valid_time, narrowed
from pda.io.tables.spelling import SpeltFile, label_of
from pda.numerics.arrays import Bools
from pda.observations.readers.source import Source, listed

_KEY = "observations.where"


@contextmanager
def opened(options: SpeltFile) -> Iterator[tuple[Variables, dict[str, Any]]]:
    """The file at the coordinates that `where` picks, and the entries of `where` that pick single values."""

    def view(variables: Variables) -> tuple[Variables, dict[str, Any]]:
        variables, where = narrowed(variables, options.where, _KEY)
        return by_valid_time(variables), where

    if isinstance(options.file, str):
        with open_variables(options.file) as variables:
            yield view(variables)
    else:
        yield view(variables_of(options.file, label_of(options.file)))


def screened(
    features: Features, name: str, coordinates: Iterable[str], where: Mapping[str, Any], source: Source
) -> tuple[Bools, Bools]:
    """For each value of ``name``, flat: whether a flag rejects it, and whether `where` leaves it out otherwise.

    The flags of its ``coordinates`` count too. A flag that `where` names is judged by `where` alone.
    """
    variables = features.variables
    every, dims = variables.every, features.dims(variables[name])
    count = prod(features.sizes[dim] for dim in dims)
    rejected, left_out = np.zeros(count, bool), np.zeros(count, bool)
    flags = dict.fromkeys(flag for each in (name, *coordinates) for flag in flags_of(variables, each))
    for other in {**flags, **where}:
        cells = cells_of(features, other)
        if features.reached(cells.dims, dims) is None:
            if other in where:
                raise InputError(f"{source.path}: {other!r} does not lie along the dimensions of {name!r}.", _KEY)
            continue
        if other in where:
            wrong = ~picked(every[other], cells.values, where[other])
            if wrong.all():
                has = listed([str(cell).removesuffix(".0") for cell in np.unique(cells.values)])
                raise InputError(f"it matches no value of {source.path}: {other!r} has only {has}.", _KEY)
        elif (wrong := called_bad(every[other], cells.values)) is None:
            mend = f"To keep only some, set where = {{ {other} = [...] }}."
            source.note(f"it does not say what the flags in {other!r} mean, so they reject nothing. {mend}")
            continue
        elif kept := other_flags(every[other], cells.values):
            source.note(f"values that {other!r} flags as {listed(kept)} are used. To leave them out, set `where`.")
        wrong = features.along(Column(cells.dims, np.asarray(wrong, float)), dims) == 1
        if other not in flags:
            left_out |= wrong
            continue
        rejected |= wrong
        if other not in where and wrong.any():
            mend = f"To choose the flags that are kept, set where = {{ {other} = [...] }}."
            source.note(
                f"{other!r} calls {wrong.sum():,} value(s) of {name!r} bad or missing; they are not used. {mend}"
            )
    return rejected, left_out


def narrowed_dims(features: Features, where: Mapping[str, Any]) -> set[str]:
    """The dimensions of which `where` leaves one index."""
    every, found = features.variables.every, set()
    for name, wanted in where.items():
        cells = cells_of(features, name)
        if len(cells.dims) == 1 and picked(every[name], cells.values, wanted).sum() == 1:
            found.add(cells.dims[0])
    return found
