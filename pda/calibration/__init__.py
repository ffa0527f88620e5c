"""The mathematics of a calibration that needs no settings: arrays in, arrays out.

docs/reference/calibration.md derives it. ``pda.engine.calibration`` runs the model for it.
"""
