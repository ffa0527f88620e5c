"""Fitting the first members to a record, before the run's cycles.

A filter that tunes itself gets the calibration of ``automatic``, and any other makes the analyses of ``esmda``.
"""
