#!/usr/bin/env bash
# A run for each seed:     sbatch --array=1-10 jobs/array.sbatch FILE.toml [arguments of pda run]
# or for each line of a file, such as "filter.name=enkf filter.inflation=1.05":
#         CASES=cases.txt sbatch --array=1-LINES jobs/array.sbatch FILE.toml [arguments of pda run]
# Task N writes the folder N in the output folder.
#SBATCH --job-name=pda-array
#SBATCH --array=1-10
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --open-mode=append
source "${PDA_JOBS:-jobs}/common.sh" || exit 2  # sbatch runs a copy of this file, so $0 is of no use

task=$SLURM_ARRAY_TASK_ID
settings=("seed=$task")
if [ -n "${CASES:-}" ]; then
    [ -r "$CASES" ] || fail "CASES names $CASES, which cannot be read."
    read -ra settings <<<"$(awk -v line="$task" 'NR == line { sub(/\r$/, ""); print }' <"$CASES")"
    ((${#settings[@]})) || fail "$CASES has no settings on line $task: give --array=1-N for its N lines."
fi
echo "Task $task: ${settings[*]}"
"${pda[@]}" run --out "$out/$task" --resume "${arguments[@]}" --set "${settings[@]}"
