#!/usr/bin/env bash
# Usage: build-stack.sh PREFIX
# Builds Hypre, PETSc and Firedrake on Debian. A finished step leaves a stamp, so a second call resumes.
set -euo pipefail

HYPRE_VERSION=2.32.0  # Debian 12's own 2.26 does not compile with this PETSc
HYPRE_SHA256=2277b6f01de4a7d0b01cfe12615255d9640eaa02268565a7ce1a769beab25fa1
PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0
SYSTEM_PACKAGES=(
  build-essential gfortran cmake ninja-build pkg-config bison flex git debian-archive-keyring
  openmpi-bin libopenmpi-dev libhwloc-dev libopenblas-dev libhdf5-openmpi-dev zlib1g-dev
  libmumps-dev libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev
  libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1  # Gmsh links to these
)
STEPS=(environment hypre petsc bindings firedrake)

prefix=${1:?usage: build-stack.sh PREFIX}
sources=$prefix/sources
python=$prefix/venv/bin/python

say() { printf 'fem_ocp: %s\n' "$*" >&2; }

require_debian() {
  if [ "$(. /etc/os-release 2>/dev/null && echo "${ID:-}")" != debian ]; then
    say "Firedrake is not active, and it is built automatically on Debian only."
    say "Install it as https://www.firedrakeproject.org/install.html says, activate it, and call ./run again."
    exit 1
  fi
}

missing_packages() {
  local wanted=("${SYSTEM_PACKAGES[@]}") name
  # Debian's own Python comes without venv and headers; other Pythons bring theirs.
  if [[ $(readlink -f "$(command -v python3)") == /usr/bin/* ]]; then
    wanted+=(python3-venv python3-dev)
  fi
  for name in "${wanted[@]}"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null)" = installed ] || echo "$name"
  done
}

build_system() {
  "${as_root[@]}" apt-get update
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install --yes "${missing[@]}"
}

build_environment() {
  python3 -m venv --clear "$prefix/venv"
  "$python" -m pip install --upgrade pip setuptools wheel
}

build_hypre() {
  # Debian 13's source tarball, through a private apt state that leaves the system's alone.
  local state=$sources/apt mirror
  mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | awk '!/security/ && /debian/ && !seen++')
  mkdir -p "$state/lists/partial" "$state/cache" "$state/empty"
  echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >"$state/sources.list"
  local apt=(apt-get -o "Dir::Etc::SourceList=$state/sources.list" -o "Dir::Etc::SourceParts=$state/empty"
    -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state/cache")
  "${apt[@]}" update
  "${apt[@]}" source --download-only --tar-only hypre
  sha256sum --check <<<"$HYPRE_SHA256  hypre_$HYPRE_VERSION.orig.tar.gz"
  tar xf "hypre_$HYPRE_VERSION.orig.tar.gz"
  cmake -G Ninja -S "hypre-$HYPRE_VERSION/src" -B hypre-build -DCMAKE_BUILD_TYPE=Release \
    -DHYPRE_ENABLE_SHARED=ON -DCMAKE_INSTALL_PREFIX="$prefix/hypre" -DCMAKE_INSTALL_LIBDIR=lib
  cmake --build hypre-build --target install
}

build_petsc() {
  local libraries
  libraries=/usr/lib/$(gcc -print-multiarch)
  "$python" -m pip download --no-deps --no-build-isolation --no-binary petsc "petsc==$PETSC_VERSION"
  rm -rf "petsc-$PETSC_VERSION"
  tar xf "petsc-$PETSC_VERSION.tar.gz"
  cd "petsc-$PETSC_VERSION"
  "$python" configure --prefix="$prefix/petsc" \
    --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
    --with-debugging=0 --with-shared-libraries=1 --with-fortran-bindings=0 --with-c2html=0 --with-x=0 \
    --with-zlib=1 --with-hypre-dir="$prefix/hypre" --with-scalapack-lib=-lscalapack-openmpi \
    --with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib="-L$libraries/hdf5/openmpi -lhdf5_hl -lhdf5" \
    --with-mumps=1 --with-mumps-include=/usr/include \
    --with-mumps-lib="-ldmumps -lzmumps -lsmumps -lcmumps -lmumps_common -lpord" \
    --with-ptscotch-include=/usr/include/scotch --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lscotch" \
    --with-suitesparse-include=/usr/include/suitesparse \
    --with-suitesparse-lib="-lspqr -lumfpack -lamd -lcholmod -lklu -lbtf -lcolamd -lccolamd -lcamd -lsuitesparseconfig"
  make PETSC_DIR="$PWD" MAKE_NP="$(nproc)" all
  make PETSC_DIR="$PWD" install
}

# Without build isolation, which would compile petsc4py and h5py a second time for Firedrake.
pip_against_petsc() {
  PETSC_DIR=$prefix/petsc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CC=mpicc CXX=mpicxx \
    "$python" -m pip install --no-build-isolation "$@"
}

build_bindings() {
  CC=mpicc CXX=mpicxx "$python" -m pip install \
    numpy cython mpi4py pkgconfig pybind11 hatchling petsctools libsupermesh firedrake-rtree
  # No cache: a wheel kept from another prefix is linked to that prefix's PETSc.
  CFLAGS=-O1 pip_against_petsc --no-cache-dir "petsc4py==$PETSC_VERSION" &
  local petsc4py=$!
  CFLAGS=-O1 pip_against_petsc --no-cache-dir --no-binary h5py h5py
  wait "$petsc4py"
}

build_firedrake() {
  pip_against_petsc --no-cache-dir "firedrake[check]==$FIREDRAKE_VERSION"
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

require_debian
mkdir -p "$sources" "$prefix/logs" "$prefix/stamps"
exec 9>"$prefix/lock"
flock --nonblock 9 || { say "waiting for another build in $prefix"; flock 9; }
unset PETSC_DIR PETSC_ARCH PYTHONPATH
say "building Hypre, PETSc and Firedrake into $prefix; this happens once and takes about twenty minutes"

mapfile -t missing < <(missing_packages)
if ((${#missing[@]})); then
  say "these system packages will be installed with apt-get: ${missing[*]}"
  as_root=()
  if ((EUID != 0)); then
    as_root=(sudo)
    sudo true || { say "step 'system' needs sudo: install the packages above as root, then call ./run again."; exit 1; }
  fi
  run_step system "system packages"
fi

for index in "${!STEPS[@]}"; do
  name=${STEPS[index]}
  [ ! -e "$prefix/stamps/$name" ] || continue
  run_step "$name" "step $((index + 1)) of ${#STEPS[@]}: $name"
  touch "$prefix/stamps/$name"
done
rm -rf "$sources"
