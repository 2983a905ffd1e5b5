# Builds Firedrake into a virtual environment. The environment cannot move, because
# petsc4py records the absolute path of its PETSc.

FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0
TESTED_SERIES=${FIREDRAKE_VERSION%.*}  # setup.cfg has the same bounds

# Firedrake compiles kernels as it runs, so the compilers and headers stay needed.
FIREDRAKE_DEBIAN_PACKAGES=(
  build-essential gfortran pkg-config cmake ninja-build ca-certificates
  openmpi-bin libopenmpi-dev libhwloc-dev libhdf5-openmpi-dev zlib1g-dev
  libopenblas-dev libscalapack-openmpi-dev libmumps-dev libsuitesparse-dev
  libscotch-dev libptscotch-dev
)

# build_firedrake PYTHON DIRECTORY: a finished stage leaves a mark, so a second call resumes.
build_firedrake() {
  local base_python=$1 prefix=$2
  local python=$prefix/venv/bin/python
  mkdir -p "$prefix/finished"
  (
    lock_build
    export PATH=$prefix/venv/bin:$PATH
    unset PETSC_DIR PETSC_ARCH PYTHONPATH
    build_once tools "1/5 Build tools" "1 minute"
    build_once petsc "2/5 PETSc $PETSC_VERSION" "7 minutes"
    PETSC_DIR=$("$python" -m petsc --prefix)
    export PETSC_DIR
    build_once bindings "3/5 petsc4py and h5py" "4 minutes"
    build_once core "4/5 Firedrake $FIREDRAKE_VERSION" "3 minutes"
    build_once extras "5/5 Plotting and file formats" "1 minute"
  ) 9>"$prefix/lock"
}

lock_build() {
  flock -n 9 || { say "Waiting for another installer that is building in $prefix"; flock 9; }
}

build_once() {
  [ ! -e "$prefix/finished/$1" ] || return 0
  stage "$prefix/logs/$1.log" "$2" "$3" "build_$1"
  touch "$prefix/finished/$1"
}

build_tools() {
  "$base_python" -m venv --clear "$prefix/venv"
  "$python" -m pip install --upgrade pip setuptools wheel
  "$python" -m pip install Cython numpy pkgconfig pybind11 mpi4py petsctools rtree
}

build_petsc() {
  local cores
  cores=$(env -u OMP_NUM_THREADS nproc)  # nproc obeys that variable
  local options=(
    --with-make-np="$cores" --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
    --with-fortran-bindings=0 --with-x=0 --with-cudac=0 --with-zlib=1
    --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi
    $(debian_library mumps /usr/include dmumps smumps cmumps zmumps mumps_common pord)
    $(debian_library suitesparse /usr/include/suitesparse \
        spqr umfpack klu cholmod btf ccolamd colamd camd amd suitesparseconfig)
    $(debian_library ptscotch /usr/include/scotch ptesmumps ptscotch ptscotcherr scotch)
    $(debian_library hdf5 /usr/include/hdf5/openmpi hdf5_openmpi_hl hdf5_openmpi)
  )
  PETSC_CONFIGURE_OPTIONS="${options[*]}" compile "petsc==$PETSC_VERSION"
}

# debian_library NAME INCLUDE LIBRARY...: the two configure options for a system library.
debian_library() {
  local name=$1 include=$2 flags
  shift 2
  flags=$(printf -- '-l%s,' "$@")
  echo "--with-$name-include=$include --with-$name-lib=[${flags%,}]"
}

build_bindings() {
  export CFLAGS="-O1 -g0"
  CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi compile --no-binary h5py h5py &
  local h5py_job=$! status=0
  compile --no-build-isolation "petsc4py==$PETSC_VERSION" || status=$?
  wait "$h5py_job"
  return "$status"
}

build_core() {
  "$python" -m pip install firedrake-rtree libsupermesh
  CC=mpicc CXX=mpicxx CFLAGS="-O2 -g0" compile --no-build-isolation "firedrake==$FIREDRAKE_VERSION"
  "$python" -m pip install "firedrake==$FIREDRAKE_VERSION"
}

# The large dependencies of the project live in the cache too, so a new clone downloads little.
build_extras() {
  "$python" -m pip install matplotlib meshio vtk lxml
}

# pip's own cache could hold a wheel that is linked to another PETSc.
compile() { "$python" -m pip install --verbose --no-deps --no-cache-dir "$@"; }
