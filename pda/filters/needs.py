"""What each feature needs of a filter. Every refusal of a filter with a feature follows from this table."""

from collections.abc import Callable
from dataclasses import dataclass

from pda.abilities import Abilities
from pda.errors import InputError


@dataclass(frozen=True)
class Need:
    """``reason`` follows the filter's name in the message about ``key``."""

    is_met: Callable[[Abilities], bool]
    key: str
    reason: str


_OWN_ESTIMATE = (
    "keeps an estimate of its own beside the members, so it cannot update the past. Use enkf, etkf or letkf."
)
_AT_THE_ANALYSIS = (
    "predicts readings from the state at the analysis alone, so it cannot take them over time. "
    "Use auto, etkf, letkf or a particle filter."
)

#: "calibration" is one of the whole record. With an until, any filter takes over from it.
NEEDS: dict[str, tuple[Need, ...]] = {
    "smoother": (Need(lambda can: can.augments, "smoother", _OWN_ESTIMATE),),
    "span": (Need(lambda can: can.augments, "observations.span", _AT_THE_ANALYSIS),),
    "asynchronous": (Need(lambda can: can.augments, "observations.asynchronous", _AT_THE_ANALYSIS),),
    "calibration": (
        Need(
            lambda can: can.tunes_itself or not can.learns,
            "calibration",
            "as it is set learns from cycle to cycle, and a calibration of the whole record has none. Set "
            "calibration.until, use auto, or remove filter.learn.",
        ),
        Need(
            lambda can: can.calibrates,
            "calibration",
            "as it is set works with a covariance or a warp of each cycle's forecast, and a calibration of the whole "
            "record has no cycles. Set calibration.until, after which it filters, or use auto, etkf or letkf.",
        ),
    ),
    "impact": (
        Need(
            lambda can: not can.moves_features,
            "output.impact",
            "assimilates a feature's position in place of the readings, so no reading has an influence of its own. "
            "Use auto or letkf.",
        ),
        Need(
            lambda can: can.reports_gain or can.open_loop,
            "output.impact",
            "as it is set has no gain that a reading's influence could be taken from. That is so with regularization, "
            "with a likelihood of your own, and in enkf with a formula for a static covariance.",
        ),
    ),
}


def require(feature: str, abilities: Abilities, name: str) -> None:
    """Refuse the filter of this name unless it can do all that the feature needs."""
    for need in NEEDS[feature]:
        if not need.is_met(abilities):
            raise InputError(f"{name!r} {need.reason}", need.key)
