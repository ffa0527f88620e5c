"""Measured records, a plain model of each, and the forecast that a careful user would build by hand."""
