#!/usr/bin/env bash
# A run that is longer than the time limit:  sbatch jobs/requeue.sbatch FILE.toml [arguments of pda run]
# Ten minutes before the limit it writes a checkpoint and goes back into the queue, until it has finished.
# The warning must come at least one cycle and one checkpoint before the limit.
#SBATCH --job-name=pda-long
#SBATCH --nodes=4
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
source "${PDA_JOBS:-jobs}/common.sh" || exit 2  # sbatch runs a copy of this file, so $0 is of no use

# The shell hears signals only while it waits, so the run goes in the background. Its launcher passes them on.
warned=false cancelled=false
"${pda[@]}" run --out "$out" --resume "${arguments[@]}" &
launcher=$!
trap 'warned=true; kill -USR1 "$launcher" 2>/dev/null || true' USR1
trap 'cancelled=true' TERM

while kill -0 "$launcher" 2>/dev/null; do
    wait "$launcher" || true  # returns at each signal
done
status=0
wait "$launcher" || status=$?

# 75 is a stop with a checkpoint. A warning kills ranks that are still starting, and then nothing is lost either.
if $warned && ((status == 128 + $(kill -l USR1))); then
    status=75
fi
if ((status != 75)) || $cancelled; then
    exit "$status"
fi
if ((${SLURM_RESTART_COUNT:-0} >= PDA_MAX_REQUEUES)); then
    echo "pda job: unfinished after $PDA_MAX_REQUEUES restarts (PDA_MAX_REQUEUES). Submit again with --out $out" >&2
    exit 75
fi
echo "Requeueing job $SLURM_JOB_ID."
scontrol requeue "$SLURM_JOB_ID"
exit 75
