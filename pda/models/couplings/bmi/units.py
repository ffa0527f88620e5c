"""The units of a simulator's variables, reconciled with those of fields, forcing and parameters."""

from contextlib import suppress
from dataclasses import replace

from pda.errors import InputError, blaming
from pda.io.quantity import WATER, Conversion, Quantity, Span, names_a_flux, reconcile
from pda.io.units import is_known, linear_map


def of_variable(name: str, units: str) -> Quantity:
    return Quantity(f"the simulator's {name!r}", units, standard_name=WATER * names_a_flux(name))


def for_field(name: str, variable: Quantity, label: str, convert_to: str | None) -> Conversion:
    """From the variable to its field. ``label`` corrects what the simulator says, and changes no number."""
    key = f"model.fields.{name}"
    if convert_to is None:
        if not label or linear_map(variable.units, label) in (None, (1, 0)):
            return Conversion()
        note = f"{variable.what} is in {variable.units!r}, and {key}.units only renames that to {label!r}."
        return Conversion(note=f"{note} To convert, write convert_to in place of units.", doubtful=True)
    variable = replace(variable, units=label or variable.units)
    for units, where in ((variable.units, "units"), (convert_to, "convert_to")):
        if not is_known(units):
            raise InputError(f"{units!r} is no known unit, so the field cannot be converted.", f"{key}.{where}")
    with blaming(f"{key}.convert_to"):
        return reconcile(variable, Quantity(key, convert_to))


def for_forcing(
    name: str, units: str, variable: Quantity, time_unit: str, steps: tuple[float | None, float | None]
) -> tuple[Conversion, bool]:
    """From a series to its variable, and whether that takes totals over a step.

    ``steps`` are those of the series and of the simulator, in seconds, where they are known.
    """
    key, series = f"model.forcing.{name}.factor", Quantity(f"[forcing.{name}]", units, span=Span(step=steps[0]))
    is_flux = bool(variable.standard_name or names_a_flux(name))
    if is_flux and time_unit and is_known(units) and is_known(variable.units):
        rate = replace(variable, units=f"({variable.units})/{time_unit.removesuffix('s')}")
        with suppress(InputError):
            found = reconcile(replace(series, span=Span(), standard_name=WATER), rate)
            if not found.doubtful:
                note = f"{variable.what} gets the total of {series.what} over each step, in {variable.units}."
                return replace(found, note=note), True
    found = reconcile(replace(series, standard_name=WATER * is_flux), variable, key)
    is_amount = is_flux and (linear_map(units, "m") or linear_map(units, "kg m-2"))
    if (
        is_amount
        and steps[0]
        and steps[1]
        and abs(steps[0] / steps[1] - 1) > 1e-6
        and linear_map(units, variable.units)
    ):
        raise InputError(
            f"{series.what} has an amount in {units} for every {steps[0]:g} s, and {variable.what} takes one for "
            f'every {steps[1]:g} s. Give the series a rate, as in units = "mm/day", or set this key.',
            key,
        )
    return found, False
