"""The parameters that are estimated: their columns after the model's state, their prior, and their values."""

from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from pda.errors import InputError, blaming, suggest
from pda.models.realizations import read_realizations
from pda.numerics.arrays import Floats, Ints
from pda.parallel.streams import Streams
from pda.state.anamorphosis import Anamorphosis
from pda.state.fields import Field, Layout
from pda.state.parameters import Parameter, ParameterField, within
from pda.state.smooth import SmoothField

Values = dict[str, Any]  # a number, or an array in its field's shape
_MOST_OUTSIDE = 5.0  # spreads by which a normal prior's mean may lie outside its bounds
_KEPT_MEMBERS = 4096  # whose numbers are kept decoded, since between analyses they seldom change


class Estimated:
    """``layout`` is the model's ``own`` with a field for each parameter after it, and ``transform`` maps those columns.

    ``setting`` gives the model's own value of a parameter, and ``home`` the field on whose grid the model says that
    it lies, if it says. ``drifts`` is whether the parameters that have a drift take it.
    """

    def __init__(
        self,
        priors: Mapping[str, Parameter],
        own: Layout,
        setting: Callable[[str], Any],
        home: Callable[[str], Field | None],
    ) -> None:
        self.priors: dict[str, Parameter] = {}
        self._realizations = {name: read_realizations(name, prior) for name, prior in priors.items() if prior.file}
        self._smooth: dict[str, SmoothField] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self.pinned: tuple[Ints, Floats] | None = None  # columns, and what the model gets in the place of their values
        self._decoded: dict[bytes, Values] = {}
        fields, moments = [], [np.empty((2, 0))]
        for name, prior in priors.items():
            value, given = setting(name), self._realizations.get(name)
            like = value if given is None else given[0] if given.shape[1] > 1 else 0.0
            fields.append(field := _field_of(name, prior, like, own, home(name)))
            moments.append(_moments(value if prior.mean is None else prior.mean, field, prior, given))
            self._adopt(field, prior, value)
        self.layout = Layout([*own, *fields])
        self.width, sizes = self.layout.size - own.size, [each.shape[1] for each in moments[1:]]
        self._cuts = {name: slice(cut.start - own.size, cut.stop - own.size) for name, cut in self._slices()}
        self.drifts = any(prior.drift for prior in priors.values())
        traits = [(*prior.bounds, prior.log, prior.is_uniform) for prior in priors.values()]
        lower, upper, log, uniform = np.repeat(np.reshape(traits, (-1, 4)), np.array(sizes, dtype=int), axis=0).T
        centre, scale = np.hstack(moments)
        self.transform = Anamorphosis(centre, scale, lower, upper, log > 0, uniform > 0)

    def _slices(self) -> Iterator[tuple[str, slice]]:
        return ((name, self.layout.slices[name]) for name in self.priors)

    def _adopt(self, field: Field, prior: Parameter, own_value: Any) -> None:
        name, centred = field.name, prior.spread is not None and prior.mean is None and isinstance(own_value, Real)
        self.priors[name] = prior.model_copy(update={"mean": float(own_value)}) if centred else prior
        fits = field.shape and np.ndim(own_value) and np.size(own_value) == np.prod(field.shape)
        self._shapes[name] = np.shape(own_value) if fits else field.shape
        if field.grid is not None and prior.length is not None:
            with blaming(f"parameters.{name}.length"):
                self._smooth[name] = SmoothField(field.grid, prior.length, vertical=prior.vertical)

    def check_members(self, members: int) -> None:
        for name, rows in self._realizations.items():
            if len(rows) < members:
                message = f"it has {len(rows)} realizations for {members} members. Add some, or lower ensemble.size."
                raise InputError(message, f"parameters.{name}.file")

    def draw(self, rows: Floats, members: Ints, streams: Streams) -> None:
        stored, transform = rows[:, self.layout.size - self.width : self.layout.size], self.transform
        for name, cut in self._cuts.items():
            purpose = f"parameter {name}"
            if (given := self._realizations.get(name)) is not None:
                stored[:, cut] = transform[cut].encode(given[members % len(given)])
                continue
            if self.layout[name].shape:
                noise = np.array([self._noise(name, streams.generator(purpose, member)) for member in members])
            else:
                noise = streams.members(purpose, members).standard_normal(1)
            stored[:, cut] = transform.centre[cut] + transform.scale[cut] * noise.reshape(stored[:, cut].shape)

    def independent(self) -> Ints:
        """The columns, counted from the first parameter's, whose priors are independent of all others."""
        free = [name for name in self.priors if name not in self._realizations and not self.layout[name].grid]
        return np.array([column for name in free for column in range(self.width)[self._cuts[name]]], dtype=int)

    def drift(self, rows: Floats, members: Ints, duration: float, streams: Streams) -> None:
        if not self.drifts:
            return
        stored = rows[:, self.layout.size - self.width : self.layout.size]
        steps = np.zeros(stored.shape)
        for name, prior in self.priors.items():
            for row, member in zip(steps, members, strict=True) if prior.drift else ():
                noise = self._noise(name, streams.generator(f"drift {name}", member))
                row[self._cuts[name]] = prior.drift * np.sqrt(duration) * noise
        stored[...] = self.transform.moved(stored, steps)

    def _noise(self, name: str, rng: np.random.Generator) -> Floats:
        smooth, active = self._smooth.get(name), self.layout.active[self.layout.slices[name]]
        return active * (np.ravel(smooth.draw(rng)) if smooth else rng.standard_normal(len(active)))

    def _stored(self, rows: Floats) -> Floats:
        stored = rows[..., rows.shape[-1] - self.width :]
        if self.pinned is not None:
            stored = stored.copy()
            stored[..., self.pinned[0]] = self.pinned[1]
        return stored

    def values(self, row: Floats) -> Values:
        """The parameters as the model takes them, of a row that ends with them."""
        stored = self._stored(row)
        if any(self._shapes.values()):
            return {
                name: each[0] if each.ndim > 1 else float(each[0]) for name, each in self.of_rows(row[None]).items()
            }
        if (values := self._decoded.get(key := stored.tobytes())) is None:
            if len(self._decoded) >= _KEPT_MEMBERS:
                self._decoded.clear()
            values = self._decoded[key] = dict(zip(self.priors, self.transform.decode(stored).tolist(), strict=True))
        return values.copy()

    def of_rows(self, rows: Floats) -> dict[str, Floats]:
        """The same of several rows, each parameter with a first axis of members."""
        return self.decoded(self._stored(rows))

    def as_given(self, rows: Floats) -> Floats:
        """A copy of rows that end with the parameters, with those that are pinned as the model gets them."""
        rows = rows.copy()
        if self.pinned is not None:
            rows[:, rows.shape[1] - self.width :] = self._stored(rows)
        return rows

    def decoded(self, rows: Floats) -> dict[str, Floats]:
        """The same as ``of_rows``, whatever is pinned now."""
        values = self.transform.decode(rows[:, rows.shape[1] - self.width :])
        return {name: values[:, cut].reshape(len(rows), *self._shapes[name]).copy() for name, cut in self._cuts.items()}

    def in_own_units(self, rows: Floats) -> Floats:
        if self.priors:
            rows = rows.copy()
            rows[:, -self.width :] = self.transform.decode(rows[:, -self.width :])
        return rows

    def on_grid(self, name: str, value: Any) -> Floats | None:
        """Another model's value of a parameter field, in the field's shape; None if it has none that fits."""
        shape, array = self.layout[name].shape, np.asarray(value)
        if array.dtype.kind not in "fiu" or array.size not in (1, np.prod(shape)):
            return None
        return np.resize(array.astype(float), shape)

    def summary(self, latest: Floats, true_value: Callable[[str], Any] | None) -> dict[str, Any]:
        """``latest`` holds the mean and the spread of the parameters' columns, in their own units."""
        found = {}
        for name, prior in self.priors.items():
            mean, spread = latest[:, -self.width :][:, self._cuts[name]]
            if self.layout[name].shape:
                truth = self.on_grid(name, true_value(name)) if true_value else None
                found[name] = self._field_summary(name, mean, spread, truth)
            else:
                centre = float(self._centre(name)[0]) if prior.mean is None else prior.mean
                found[name] = {"prior": centre, "mean": mean[0], "spread": spread[0]}
                found[name] |= {"truth": true_value(name)} if true_value else {}
        return found

    def _centre(self, name: str) -> Floats:
        """The middle of the prior, in its own units."""
        return self.priors[name].decode(self.transform.centre[self._cuts[name]])

    def _field_summary(self, name: str, mean: Floats, spread: Floats, truth: Floats | None) -> dict[str, Any]:
        prior, active = self.priors[name], self.layout.active[self.layout.slices[name]]
        centre = self._centre(name)
        found = {"field": True, "prior": centre[active].mean()}
        found |= {"mean": mean[active].mean(), "spread": spread[active].mean()}
        if truth is not None:
            true, scale = truth.ravel()[active], np.log if prior.log else np.asarray
            with np.errstate(all="ignore"):
                for key, values in (("rmse", mean), ("prior_rmse", centre)):
                    found[key] = np.sqrt(np.mean((scale(values[active]) - scale(true)) ** 2))
            found["truth"] = true.mean()
        return found


def _field_of(name: str, prior: Parameter, value: Any, own: Layout, home: Field | None) -> Field:
    keys: dict[str, Any] = {"name": name, "units": prior.units or (home.units if home else "")}
    if not prior.is_field and (prior.mean is not None or not _is_array(value)):
        return ParameterField(**keys)
    if not prior.is_field and not (home and home.grid) and not any(_fits(field, value) for field in own):
        return ParameterField(size=int(np.size(value)), **keys)
    if not prior.is_field and prior.file is None:
        mend = "Give a length to estimate a field (0 for independent values), or else a mean."
        raise InputError(f"the model's own value is an array. {mend}", f"parameters.{name}")
    if prior.field is not None:
        if prior.field not in own.names:
            hint = suggest(prior.field, own.names)
            raise InputError(f"the model has no field {prior.field!r}. {hint}", f"parameters.{name}.field")
        home = own[prior.field]
    elif home is None or home.grid is None:
        home = _fitting_field(name, value, own)
    if prior.length is not None and home.grid is None:
        raise InputError(f"{home.name!r} has no grid to be smooth on; remove this.", f"parameters.{name}.length")
    if prior.vertical is not None and getattr(home.grid, "z", None) is None:
        raise InputError(f"{home.name!r} has no levels; remove this.", f"parameters.{name}.vertical")
    if home.local_shape != home.shape:
        raise InputError("a parameter field needs whole members; set it to 1.", "parallel.ranks_per_member")
    return ParameterField(grid=home.grid, size=home.size, mask=home.mask, part=home.part, **keys)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | list | tuple) and bool(np.ndim(value))


def _fits(field: Field, value: Any) -> bool:
    return field.grid is not None and (not np.ndim(value) or np.size(value) == np.prod(field.shape))


def _fitting_field(name: str, value: Any, own: Layout) -> Field:
    """The first field with a grid, and with as many values as the model's own array, if it has one."""
    for field in own:
        if _fits(field, value):
            return field
    size = f" of its {np.size(value)} values" if np.ndim(value) else ""
    raise InputError(f"no field of the model has a grid{size} for it to lie on.", f"parameters.{name}.length")


def _moments(value: Any, field: Field, prior: Parameter, realizations: Floats | None) -> Floats:
    """(2, values): the centre and the scale of the stored numbers."""
    key, size = f"parameters.{field.name}", int(np.prod(field.shape))
    low, high = prior.encode(prior.lower), prior.encode(prior.upper)
    centre: Any
    if realizations is not None:
        if realizations.shape[1] != size:
            raise InputError(f"a realization has {realizations.shape[1]} values, and its grid {size}.", f"{key}.file")
        plain = np.log(realizations) if prior.log else realizations
        centre, scale = plain.mean(axis=0), np.sqrt(plain.var(axis=0, ddof=1).mean())
    elif prior.spread is None:
        assert low is not None and high is not None
        centre, scale = low / 2 + high / 2, (high - low) / np.sqrt(2 * np.pi)  # so the map's slope is 1 in the middle
    else:
        centre, scale = _centre(value, field, prior), prior.spread
        outside = np.abs(centre - within(centre, low, high)) * (True if field.mask is None else np.ravel(field.mask))
        if (outside > _MOST_OUTSIDE * scale).any():
            raise InputError("the model's own value lies far outside the bounds; give a mean between them.", key)
        if field.mask is not None:
            centre = np.where(np.ravel(field.mask), centre, within(centre, low, high))
    return np.array([np.broadcast_to(centre, size), np.full(size, scale)])


def _centre(value: Any, field: Field, prior: Parameter) -> Floats:
    """The prior's mean as it is stored, flat."""
    key, size = f"parameters.{field.name}", int(np.prod(field.shape))
    is_array = isinstance(value, np.ndarray | list | tuple)
    if is_array and np.size(value) != size:
        raise InputError(f"the model's own array has {np.size(value)} values, and its grid {size}; give a mean.", key)
    if is_array or isinstance(value, Real):
        with np.errstate(all="ignore"):
            centre = np.resize(np.asarray(value, dtype=float), size)
            centre = np.log(centre) if prior.log else centre
        if field.mask is not None:
            centre[~np.ravel(field.mask) & ~np.isfinite(centre)] = 0.0
        if np.isfinite(centre).all():
            return centre
    shown = "an array that is not finite, or with log not positive" if is_array else repr(value)
    raise InputError(f"the model's own value, {shown}, cannot be the prior's mean; give a mean.", key)
