"""The morphing filter: an analysis that moves features, where a plain one would fade them in and out."""

from pda.filters.morphing.method import Morphing

__all__ = ["Morphing"]
