#!/usr/bin/env bash
# A run on 64 ranks over several nodes:  sbatch jobs/multi_node.sbatch FILE.toml [arguments of pda run]
#SBATCH --job-name=pda
#SBATCH --nodes=4
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --open-mode=append
source "${PDA_JOBS:-jobs}/common.sh" || exit 2  # sbatch runs a copy of this file, so $0 is of no use

"${pda[@]}" doctor  # the log then shows what the nodes had, and whether they reach each other
"${pda[@]}" run --out "$out" --resume "${arguments[@]}"
