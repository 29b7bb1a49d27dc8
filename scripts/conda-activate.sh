# Sourced, with $prefix set: the environment in which Firedrake runs on conda-forge's PETSc.
native=$prefix/native
export PATH=$native/bin:$PATH PETSC_DIR=$native
# PyOP2 knows a compiler only if its --version starts with "gcc".
export OMPI_CC=gcc OMPI_CXX=g++
# mpi4py's wheel would otherwise load any MPI that the system has.
export MPI4PY_LIBMPI=$native/lib/libmpi.so.40
# Python and its wheels would load the system's older copies of these first, and PETSc and HDF5 could then not load.
for library in libssl.so.3 libcrypto.so.3 libgcc_s.so.1 libstdc++.so.6; do
  [[ :${LD_PRELOAD:-}: == *:$native/lib/$library:* ]] || export LD_PRELOAD=$native/lib/$library${LD_PRELOAD:+:$LD_PRELOAD}
done
