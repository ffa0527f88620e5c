"""The result file, checkpoints and the report."""
