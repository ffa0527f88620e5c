#!/usr/bin/env bash
# Installs the committed tree as a user would, in a clean environment outside the checkout, and runs the demo and
# the examples. usage: scripts/check_install.sh wheel|git
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv env
export PATH="$work/env/bin:$PATH" PDA_DATA=${PDA_DATA:-$checkout/../shared/data}
unset PYTHONPATH PYTHONDONTWRITEBYTECODE # only what is imported gets byte-compiled, and only once

case "${1:-wheel}" in
wheel)
    git clone -q "$checkout" source
    pip wheel -q --no-deps -w wheels ./source
    rm -rf source
    pip install -q --no-compile "$(echo wheels/pda_mpi-*.whl)[mpich]"
    ;;
git) pip install -q --no-compile "pda-mpi[mpich] @ git+file://localhost$checkout" ;; # older pips need the host
*) echo "usage: $0 wheel|git" >&2 && exit 2 ;;
esac

bash "$checkout/scripts/keep_kernels.sh" python bash -ec '
    mpiexec -n 2 python -m pda.run
    test -s runs/001/report.html
    python "$0"' "$checkout/scripts/run_examples.py"
echo "The installed package runs the demo and the examples."
