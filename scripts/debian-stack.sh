# Sourced by build-stack.sh: Hypre and PETSc from source, on Debian's MPI, HDF5 and direct solvers.
HYPRE_VERSION=2.32.0  # Debian 12's own 2.26 does not compile with this PETSc
HYPRE_SHA256=2277b6f01de4a7d0b01cfe12615255d9640eaa02268565a7ce1a769beab25fa1
SYSTEM_PACKAGES=(
  build-essential gfortran cmake ninja-build pkg-config bison flex git debian-archive-keyring
  openmpi-bin libopenmpi-dev libhwloc-dev libopenblas-dev libhdf5-openmpi-dev zlib1g-dev
  libmumps-dev libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev
  libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1  # Gmsh links to these
)
STEPS=(environment hypre petsc bindings firedrake)
PLAN="building Hypre, PETSc and Firedrake into $prefix; this happens once and takes about twenty minutes"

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

build_environment() { make_venv python3; }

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

use_petsc() { export PETSC_DIR=$prefix/petsc HDF5_PKGCONFIG_NAME=hdf5-openmpi; }

prepare() {
  mapfile -t missing < <(missing_packages)
  ((${#missing[@]})) || return 0
  say "these system packages will be installed with apt-get: ${missing[*]}"
  as_root=()
  if ((EUID != 0)); then
    as_root=(sudo)
    sudo true || { say "step 'system' needs sudo: install the packages above as root, then call ./run again."; exit 1; }
  fi
  run_step system "system packages"
}
