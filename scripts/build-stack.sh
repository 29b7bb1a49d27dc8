#!/usr/bin/env bash
# Usage: build-stack.sh PREFIX
# Sets Firedrake up on conda-forge's PETSc, or on one built on Debian. A finished step leaves a stamp, so a second call
# resumes. Each route defines STEPS, PLAN, prepare, use_petsc, and build_NAME for the steps that are its own.
set -euo pipefail

PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0

prefix=${1:?usage: build-stack.sh PREFIX}
scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
sources=$prefix/sources
python=$prefix/venv/bin/python
# A shell that has run `conda init` has the program's path in one of these variables, and only a function of its name.
conda=$(type -P micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}" | head -n 1 || true)

say() { printf 'fem_ocp: %s\n' "$*" >&2; }

choose_route() {
  # A prefix that is half built goes on as it began.
  if [ -e "$prefix/stamps/native" ]; then
    echo conda
  elif [ -e "$prefix/stamps/environment" ]; then
    echo debian
  elif [ -n "$conda" ] && [ "$(uname -s)" = Linux ]; then
    echo conda
  elif [ "$(. /etc/os-release 2>/dev/null && echo "${ID:-}")" = debian ]; then
    echo debian
  else
    say "Firedrake is not active, and this system is not Debian. There are two ways forward:"
    say "  1. On Linux, put micromamba, mamba or conda on the PATH (https://conda-forge.org/download/). It needs no root."
    say "  2. Install Firedrake as https://www.firedrakeproject.org/install.html says, and activate it."
    say "Then call ./run again."
    return 1
  fi
}

make_venv() {
  "$1" -m venv --clear "$prefix/venv"
  "$python" -m pip install --upgrade pip setuptools wheel
}

# Without build isolation, which would compile petsc4py and h5py a second time for Firedrake.
# No cache: a wheel kept from another prefix is linked to that prefix's PETSc.
pip_against_petsc() {
  HDF5_MPI=ON CC=mpicc CXX=mpicxx "$python" -m pip install --no-build-isolation --no-cache-dir "$@"
}

build_bindings() {
  use_petsc
  CC=mpicc CXX=mpicxx "$python" -m pip install --no-cache-dir \
    numpy cython mpi4py pkgconfig pybind11 hatchling petsctools libsupermesh firedrake-rtree
  CFLAGS=${BINDING_FLAGS:--O1} pip_against_petsc "petsc4py==$PETSC_VERSION" &
  local petsc4py=$!
  CFLAGS=${BINDING_FLAGS:--O1} pip_against_petsc --no-binary h5py h5py
  wait "$petsc4py"
}

build_firedrake() {
  use_petsc
  pip_against_petsc "firedrake[check]==$FIREDRAKE_VERSION"
}

# Runs build_NAME into its log, with a sign of life: every second on a terminal, every minute in a pipe.
run_step() {
  local name=$1 title=$2 log=$prefix/logs/$1.log started=$SECONDS status=0
  say "$title (log: $log)"
  (
    while sleep 1 && kill -0 $$ 2>/dev/null; do
      if [ -t 2 ]; then
        printf '\r\033[K  %4d s  %.65s' $((SECONDS - started)) "$(tail -n 1 "$log" | tr -cd '[:print:]')" >&2
      elif (((SECONDS - started) % 60 == 0)); then
        say "  $name: $((SECONDS - started)) s"
      fi
    done
  ) 9>&- &
  local ticker=$!
  # Not `( … ) || status=$?`: bash would then ignore errors inside the step.
  set +e
  (set -e; cd "$sources"; "build_$name") >"$log" 2>&1 </dev/null
  status=$?
  set -e
  kill "$ticker" 2>/dev/null || true
  [ ! -t 2 ] || printf '\r\033[K' >&2
  if ((status != 0)); then
    tail -n 15 "$log" >&2
    say "step '$name' failed; its log is $log. Call ./run again to resume from this step."
    exit "$status"
  fi
  say "  $name: done in $((SECONDS - started)) s"
}

route=$(choose_route)
mkdir -p "$sources" "$prefix/logs" "$prefix/stamps"
exec 9>"$prefix/lock"
flock --nonblock 9 || { say "waiting for another build in $prefix"; flock 9; }
unset PETSC_DIR PETSC_ARCH PYTHONPATH
. "$scripts/$route-stack.sh"
say "$PLAN"
prepare

for index in "${!STEPS[@]}"; do
  name=${STEPS[index]}
  [ ! -e "$prefix/stamps/$name" ] || continue
  run_step "$name" "step $((index + 1)) of ${#STEPS[@]}: $name"
  touch "$prefix/stamps/$name"
done
rm -rf "$sources"
