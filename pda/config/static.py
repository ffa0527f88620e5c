"""What a run asks of a static covariance, and of an ensemble of one member."""

from pda.abilities import Abilities
from pda.config.schema import Experiment
from pda.engine.simulator import Simulator
from pda.engine.static import given_states, sampled_times
from pda.errors import InputError
from pda.filters.base import Filter
from pda.filters.static.settings import KEY, StaticCovariance
from pda.forcing import Forcing

_COPIES = 3  # the static members, their stack with the live ones, and their predictions or posterior


def check_size(members: int, can: Abilities, settings: Experiment) -> None:
    if members == 1 and not (can.needs_one_member or can.open_loop):
        raise InputError(
            f"1 is not allowed: an ensemble needs at least 2 members, unless a filter such as letkf has a {KEY} with "
            "a weight of 1, which is EnOI.",
            "ensemble.file" if settings.ensemble.size is None else "ensemble.size",
        )


def check_static(method: Filter, settings: Experiment, simulator: Simulator, members: int) -> int:
    """Returns how many copies of the live members the static ones take."""
    static = method.static_covariance()
    if static is None or static.key != KEY:
        return 0
    joint = {"smoother": settings.smoother, "parameters": simulator.parameters and not settings.calibration}
    for key in (key for key, given in joint.items() if given and static.weight == 1):
        raise InputError(f"only the live members' covariance updates this, and a {KEY}.weight of 1 leaves none.", key)
    given = given_states(static, simulator.own)
    return -(-_COPIES * (len(given[0]) if given else static.count) // members)


def check_forcing(static: StaticCovariance | None, forcing: Forcing, start: float, members: int) -> None:
    if static is not None and static.every is not None:
        try:
            forcing.check_covers(start, float(sampled_times(static, start, members)[-1]))
        except InputError as error:
            mend = "Sample fewer members, or more often."
            raise InputError(f"the free run outlasts the forcing: {error.message} {mend}", f"{KEY}.every") from None
