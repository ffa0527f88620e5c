#!/usr/bin/env bash
# A run on one node:  sbatch jobs/one_node.sbatch FILE.toml [arguments of pda run]
#SBATCH --job-name=pda
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
#SBATCH --open-mode=append
source "${PDA_JOBS:-jobs}/common.sh" || exit 2  # sbatch runs a copy of this file, so $0 is of no use

"${pda[@]}" run --out "$out" --resume "${arguments[@]}"
