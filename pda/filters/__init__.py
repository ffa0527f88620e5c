"""The mathematics, one method a file: no I/O, no MPI calls, no time loop."""
