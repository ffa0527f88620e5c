"""Whether fields differ by where a feature lies, rather than by its amplitude.

A picture has a *feature* if most of it is level: f is what stands out from that background. Two features have the
mismatch  μ = 1 − ⟨f, g⟩ / (‖f‖ ‖g‖),  which no change of amplitude affects. Two Gaussian bumps of width w that lie d
apart have μ = 1 − exp(−d² / 4w²). A sum of members can stand for a shift only while d is less than about w, so the
features are *displaced* if μ is larger than that, and registration takes most of it away.
"""

from collections.abc import Sequence

import numpy as np

from pda.numerics.arrays import Floats
from pda.state.grids import Grid

_LEVEL = 0.05  # of a picture's range: what differs less from its median is background
_BACKGROUND = 0.6  # the least share of it. A Gaussian random field has a quarter.
APART = 0.22  # μ at d = w
EXPLAINED = 0.5  # the share of μ that registration must take away


def is_level(picture: Floats) -> bool:
    """Whether nothing but rounding stands out."""
    return not np.ptp(picture) > 1e-9 * np.abs(picture).max()


def feature(picture: Floats) -> Floats | None:
    """f, scaled to a norm of 1; None if the picture is level, or has too little background."""
    if is_level(picture):
        return None
    deviations, least = picture - np.median(picture), _LEVEL * np.ptp(picture)
    stands_out = (deviations > least) | (deviations < -least)
    if stands_out.mean() > 1 - _BACKGROUND:
        return None
    deviations = np.where(stands_out, deviations / np.abs(deviations).max(), 0.0)
    return deviations / np.sqrt((deviations**2).sum())


def mismatch(template: Floats, others: Sequence[Floats]) -> float:
    """The mean μ of features with a template's."""
    norms = [np.sqrt((other**2).sum()) or 1.0 for other in others]
    return float(np.mean([1 - (template * other).sum() / norm for other, norm in zip(others, norms, strict=True)]))


def aligned_mismatch(template: Floats, others: Sequence[Floats], grid: Grid) -> float:
    """The same once each is registered to the template."""
    from pda.state.registration import register

    top = np.abs(template).max()
    warps = (register(template / top, other / np.abs(other).max(), grid) for other in others)
    return mismatch(template, [warp.apply(other) for warp, other in zip(warps, others, strict=True)])
