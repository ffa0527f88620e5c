"""Grids shared between ranks, sparse solves and transport, on an embedded back end or on PETSc."""
