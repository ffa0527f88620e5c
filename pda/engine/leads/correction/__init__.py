"""Statistical post-processing of forecasts at stations: docs/reference/correction.md has the equations.

Arrays in, arrays out. What is learnt lies in structured arrays in a run's memory, which a checkpoint keeps. No number
of one series depends on any other series.
"""
