#!/usr/bin/env bash
# Strong and weak scaling of an experiment, on FIRST_RANKS, twice that, ... up to all ranks of the job:
#   [MEMBERS_PER_RANK=2] [FIRST_RANKS=1] sbatch jobs/scaling.sbatch FILE.toml [--set time.end=...]
# Strong scaling keeps the ensemble of the largest run; weak scaling keeps the members of a rank.
#SBATCH --job-name=pda-scaling
#SBATCH --nodes=4
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=02:00:00
source "${PDA_JOBS:-jobs}/common.sh" || exit 2  # sbatch runs a copy of this file, so $0 is of no use

each=${MEMBERS_PER_RANK:-2} first=${FIRST_RANKS:-1}
[[ $each =~ ^[1-9][0-9]*$ && $first =~ ^[1-9][0-9]*$ ]] && ((first <= SLURM_NTASKS)) ||
    fail "MEMBERS_PER_RANK and FIRST_RANKS must be whole numbers from 1, and FIRST_RANKS at most $SLURM_NTASKS."
[ ! -e "$out" ] || fail "$out exists; give another --out."

measure() {
    use_ranks "$2"
    echo "$1: $3 members on $2 rank(s)"
    "${pda[@]}" run --out "$out/$1-$2" --quiet "${arguments[@]}" --set "ensemble.size=$3" \
        output.report=false output.free_run=false output.ensemble=false checkpoint.final=false
}

measure warm-up "$SLURM_NTASKS" $((each * SLURM_NTASKS))  # compiles the model, and fills the nodes' file caches
for ((ranks = first; ranks < SLURM_NTASKS; ranks *= 2)); do
    measure weak "$ranks" $((each * ranks))
    measure strong "$ranks" $((each * SLURM_NTASKS))
done
measure both "$SLURM_NTASKS" $((each * SLURM_NTASKS))
"$python" "$PDA_JOBS/scaling_curve.py" "$out"
