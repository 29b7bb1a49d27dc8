# Sourced by build-stack.sh: PETSc, Hypre, MPI, HDF5 and the compilers come built from conda-forge. It needs no root.
CONDA_PACKAGES=(
  "petsc=${PETSC_VERSION%.*}.*=real_*" openmpi cmake make ninja pkg-config
  # From GCC 15 on, Firedrake compiles its kernels with -O2 to avoid a fault, and they take twice as long.
  gcc=14 gxx=14 gfortran=14
  # Gmsh's wheel links to these.
  patchelf libgomp libglu libgl xorg-libxrender xorg-libxcursor xorg-libxfixes xorg-libxft xorg-libxinerama
)
FALLBACK_PYTHON=3.12
STEPS=(native environment gmsh bindings firedrake)
PLAN="setting Firedrake up on conda-forge's PETSc in $prefix; this happens once and takes five to ten minutes"

# It must make a venv, compile extensions, and be a version for which all the wheels exist.
has_suitable_python() {
  python3 - 2>/dev/null <<'END'
import ctypes, ensurepip, os, ssl, sys, sysconfig, venv
has_headers = os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
is_usual = sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
# Another conda environment's Python would load that environment's libraries.
is_condas = os.path.isdir(os.path.join(sys.base_prefix, "conda-meta"))
sys.exit(not (has_headers and is_usual and not is_condas and (3, 11) <= sys.version_info[:2] <= (3, 13)))
END
}

prepare() {
  if [[ $prefix == *[[:space:]:]* ]]; then
    say "conda's compilers cannot work in '$prefix'; set FEM_OCP_PREFIX to a folder without spaces or colons."
    exit 1
  fi
}

build_native() {
  local packages=("${CONDA_PACKAGES[@]}")
  has_suitable_python || packages+=("python=$FALLBACK_PYTHON" pip)
  rm -rf "$prefix/native"
  "$conda" create --yes --prefix "$prefix/native" --override-channels --channel conda-forge "${packages[@]}"
}

build_environment() {
  if has_suitable_python; then make_venv python3; else make_venv "$prefix/native/bin/python3"; fi
}

# A bare machine lacks X and GL. Only Gmsh is pointed to conda's: LD_LIBRARY_PATH would reach every other program too.
build_gmsh() {
  [ "$(uname -m)" = x86_64 ] || return 0
  "$python" -m pip install gmsh
  "$prefix/native/bin/patchelf" --force-rpath --set-rpath "$prefix/native/lib" "$prefix"/venv/lib/libgmsh.so.*
}

use_petsc() {
  . "$scripts/conda-activate.sh"
  export PATH=$prefix/venv/bin:$PATH HDF5_DIR=$prefix/native
  # Compiling is most of the wait, and the bindings only pass calls on.
  export BINDING_FLAGS=-O0 CFLAGS=-O1 CXXFLAGS=-O1
}
