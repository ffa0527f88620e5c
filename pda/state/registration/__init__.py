"""Registration: the smooth one-to-one map that carries one image onto another, and warping by it."""

from pda.state.registration.multilevel import register
from pda.state.registration.warp import Warp, morph

__all__ = ["Warp", "morph", "register"]
