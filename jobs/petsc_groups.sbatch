#!/usr/bin/env bash
# Groups of ranks share each member's grid, through PETSc:
#   [RANKS_PER_MEMBER=4] sbatch jobs/petsc_groups.sbatch FILE.toml [arguments of pda run] [PETSc options]
# A group is neighbouring ranks, so let its size divide the ranks of a node.
#SBATCH --job-name=pda-petsc
#SBATCH --nodes=4
#SBATCH --ntasks=64
#SBATCH --distribution=block
#SBATCH --time=04:00:00
#SBATCH --open-mode=append
source "${PDA_JOBS:-jobs}/common.sh" || exit 2  # sbatch runs a copy of this file, so $0 is of no use

"${pda[@]}" run --set parallel.backend=petsc "parallel.ranks_per_member=${RANKS_PER_MEMBER:-4}" \
    --out "$out" --resume "${arguments[@]}"
