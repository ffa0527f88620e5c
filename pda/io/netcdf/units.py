"""Units as CF spells them."""

from pda.io.units import factor

__all__ = ["factor"]
