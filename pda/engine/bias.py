"""Online correction of a model's drift b, from the analyses' increments δ (Dee 2005, section 3)::

    b ← b − γ δ / Δt,        x(t + τ) ← M(x(t)) − b τ,

where γ is monitor.bias_correction and Δt the recent mean time between analyses.
"""

import numpy as np

from pda.numerics.arrays import Floats

_BIAS = "monitor/bias"


def learn_bias(memory: dict[str, Floats], gain: float, increment: Floats) -> None:
    """``gain`` is γ / Δt, and ``increment`` that of the model's own state."""
    bias = memory.setdefault(_BIAS, np.zeros(len(increment)))
    bias -= gain * increment


def remove_bias(states: Floats, memory: dict[str, Floats], time: float) -> bool:
    """Take the learnt drift over this much time off rows of states, in place. Whether there is one."""
    if (bias := memory.get(_BIAS)) is None:
        return False
    states[:, : len(bias)] -= time * bias
    return True
