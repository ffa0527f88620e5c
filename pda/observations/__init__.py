"""Readings, observation operators, error models, quality control and readers."""
