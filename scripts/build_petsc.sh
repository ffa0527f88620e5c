#!/usr/bin/env bash
# Install PETSc and petsc4py into a virtual environment, built on that environment's MPI.
# The first build takes 5 to 15 minutes. Its wheels are kept under ${PDA_CACHE:-~/.cache/pda}.
set -euo pipefail

PETSC=3.26.2
PETSC4PY=3.26.1

fail() {
    echo "build_petsc: $*" >&2
    exit 1
}

[ -x "${1:-}/bin/python" ] || fail "give the folder of a virtual environment, as in: $0 .venv"
venv=$(cd "$1" && pwd)
python=$venv/bin/python
export PATH=$venv/bin:$PATH

works() {
    "$python" - <<PY
from pda.operators.petsc_support import load
from importlib.metadata import version
assert (version("petsc"), version("petsc4py")) == ("$PETSC", "$PETSC4PY")
load().Vec().createSeq(1)
PY
}

if works 2>/dev/null; then
    echo "PETSc $PETSC is installed in $venv."
    exit 0
fi

# The wheels need a BLAS to run as well as to build.
has_blas() { echo 'int main(void) { return 0; }' | cc -x c - -o /dev/null -llapack -lblas 2>/dev/null; }
if ! has_blas || ! command -v make >/dev/null; then
    packages="build-essential libopenblas-dev"
    if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
        fail "PETSc needs a C compiler, make, BLAS and LAPACK. On Debian: sudo apt-get install $packages"
    fi
    apt-get update -q
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -y -q --no-install-recommends $packages
fi

key=$("$python" - <<'PY'
import platform, sys
import numpy
from mpi4py import MPI
name, version = MPI.get_vendor()
mpi = name.lower().replace(" ", "") + ".".join(map(str, version))
print(sys.implementation.cache_tag, f"numpy{numpy.__version__.split('.')[0]}", mpi, platform.machine(), sep="-")
PY
) || fail "numpy and mpi4py must work in $venv first: run make."
wheels=${PDA_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pda}/petsc-$PETSC-petsc4py-$PETSC4PY-$key

if [ ! -d "$wheels" ]; then
    command -v mpicc >/dev/null || fail "there is no mpicc: pip install mpich, or load your site's MPI module."
    echo "Building PETSc $PETSC, once for this machine, into $wheels"
    mkdir -p "$(dirname "$wheels")"
    partial=$(mktemp -d "$wheels.XXXXXX")
    trap 'rm -rf "$partial"' EXIT
    export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-cuda=0 --with-x=0 COPTFLAGS=-O2"
    "$python" -m pip install -q -U setuptools wheel cython patchelf
    build() { "$python" -m pip wheel --no-cache-dir --no-build-isolation --no-deps -w "$partial" "$1"; }
    build "petsc==$PETSC"
    "$python" -m pip install -q --force-reinstall --no-deps "$partial"/petsc-*.whl
    CFLAGS="-O1 -g0" build "petsc4py==$PETSC4PY" # only wrappers, and one huge file: this halves the wait
    # Only a finished build gets the name; of two at once, the first keeps it.
    [ -d "$wheels" ] || mv "$partial" "$wheels"
fi

"$python" -m pip install -q --force-reinstall --no-deps "$wheels"/*.whl
works || fail "the wheels in $wheels do not work here: delete that folder and run this again."
echo "PETSc $PETSC is installed in $venv."
