#!/usr/bin/env bash
# Installs the committed tree as a user would, in a clean environment outside the checkout, and runs the demo and
# the examples. usage: scripts/check_install.sh wheel|git
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv env
export PATH="$work/env/bin:$PATH"
unset PYTHONPATH

case "${1:-wheel}" in
wheel)
    git clone -q "$checkout" source
    pip wheel -q --no-deps -w wheels ./source
    rm -rf source
    pip install -q "$(echo wheels/pda_mpi-*.whl)[mpich]"
    ;;
git) pip install -q "pda-mpi[mpich] @ git+file://$checkout" ;;
*) echo "usage: $0 wheel|git" >&2 && exit 2 ;;
esac

mpiexec -n 2 python -m pda.run
test -s runs/001/report.html
examples=$(python -c 'from pda.cli.init import examples; print(*examples())')
for example in $examples; do
    pda init "$example" "$example" >/dev/null
    (cd "$example" && sed -n "s/^# First: //p" experiment.toml | sh -e)
    echo "Example $example"
    pda run "$example" --out "$example/out" --quiet --set output.report=false
done
echo "The installed package runs the demo and $(wc -w <<<"$examples") examples."
