"""Sparse operators and solvers; the only importer of petsc4py."""
