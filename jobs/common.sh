# What the jobs share. It takes --out from a job's arguments into $out, and leaves the rest in $arguments.
set -euo pipefail
PDA_JOBS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
source "$PDA_JOBS/site.sh"

fail() {
    echo "pda job: $*" >&2
    exit 2
}

[ -n "${SLURM_JOB_ID:-}" ] || fail "this is a job script: give it to sbatch, or to jobs/submit."
python=$(command -v "$PDA_PYTHON") || fail "there is no Python at $PDA_PYTHON: set PDA_PYTHON in $PDA_JOBS/site.sh."
PATH=$(dirname "$python"):$PATH

out=$PDA_RUNS/job-${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}
arguments=()
while (($#)); do
    case $1 in
    --out) out=${2:?--out needs a folder} && shift ;;
    --out=*) out=${1#--out=} ;;
    --overwrite) fail "a job that is restarted would discard its own work with --overwrite: give another --out." ;;
    *) arguments+=("$1") ;;
    esac
    shift
done

# Sets $pda to the command that starts pda on so many ranks, on as few of the job's nodes as will hold them.
use_ranks() {
    local nodes=$((($1 * SLURM_JOB_NUM_NODES + SLURM_NTASKS - 1) / SLURM_NTASKS))
    if [ "$PDA_LAUNCHER" = mpiexec ]; then
        pda=(mpiexec -n "$1")
    else
        # --kill-on-bad-exit would turn status 75 into a kill. --wait still ends a job that has lost a rank.
        pda=(srun --mpi="$PDA_LAUNCHER" --ntasks="$1" --nodes="$nodes" --kill-on-bad-exit=0 --wait=60)
    fi
    pda+=("$python" -m pda)
}

use_ranks "$SLURM_NTASKS"

# The srun of SLURM 22.05 does not take --cpus-per-task from the job.
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK

# A requeued job counts its steps from 0 again. MPICH 5 names its shared memory by job and step, and fails on what a
# killed start left under that name. So pass over the numbers that earlier starts may have used.
for ((step = 0; step < 2 * ${SLURM_RESTART_COUNT:-0}; step++)); do
    srun --nodes=1 --ntasks=1 true
done
