# All that depends on your cluster. Every job reads this file, and so does jobs/submit.

# The modules that pda was installed with:
# module load gcc openmpi python/3.11

# The Python that has pda. By default, that of the .venv beside this folder.
: "${PDA_PYTHON:=$PDA_JOBS/../.venv/bin/python}"

# How ranks are started: pmi2 (srun, with MPICH and its relatives), pmix (srun, with Open MPI), or mpiexec.
# `srun --mpi=list` shows what your SLURM has.
: "${PDA_LAUNCHER:=pmi2}"

# Where a job without --out writes. All nodes must see it.
: "${PDA_RUNS:=runs}"

# requeue.sbatch gives up after this many restarts.
: "${PDA_MAX_REQUEUES:=50}"

# For sbatch itself, so they count only through jobs/submit:
# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute
