"""Ensemble layout, collectives and random streams; the only importer of mpi4py."""
