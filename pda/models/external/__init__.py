"""Any executable as a model. docs/external-models.md describes the keys and what the program must do."""

from pda.models.external.model import External

__all__ = ["External"]
