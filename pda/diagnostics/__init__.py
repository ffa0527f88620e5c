"""Scores and the stability monitor."""
