# Builds Firedrake on conda-forge's PETSc, MPI and compilers, which needs no root.
# The stages resume as those of firedrake.sh do, and use its helpers.

# The Python is conda's own: under another one, conda's HDF5 clashes with the system's OpenSSL.
CONDA_PACKAGES=(
  python=3.11 pip "setuptools>=77" cython pkgconfig pybind11 scikit-build-core
  gcc gxx gfortran conda-gcc-specs binutils cmake ninja
  openmpi mpi4py "petsc=$PETSC_VERSION=real_*" "petsc4py=$PETSC_VERSION" "numpy>=2.1" "scipy>=1.15"
)

# Sets `conda_prefix`, and `host` to its Python.
find_or_build_conda_firedrake() {
  local prefix=$cache/firedrake-$FIREDRAKE_VERSION-conda conda
  conda_prefix=$prefix/env
  host=$conda_prefix/bin/python
  # What a cluster's modules or the user's own packages set must not reach this environment.
  unset PYTHONPATH PYTHONHOME PETSC_DIR PETSC_ARCH
  export PYTHONNOUSERSITE=1 PIP_USER=0
  [ ! -e "$prefix/finished/conda_extras" ] || return 0

  [ "$(uname -s)" = Linux ] || fail "--conda works on Linux only."
  [[ $prefix != *[[:space:],:\'\"]* ]] || fail "conda's compilers cannot work in '$cache'.
Set DBC_CACHE to a directory whose path has no space, comma, colon or quote."
  [ -e "$prefix/finished/conda_packages" ] || conda=$(conda_program)
  mkdir -p "$prefix/finished" 2>/dev/null && [ -w "$prefix" ] || fail "cannot write to $cache.
Set DBC_CACHE to a directory of yours with 4 GB free."
  say "Building Firedrake once, in $prefix. This takes about 4 minutes on 2 cores."
  (
    lock_build
    local python=$host
    unset CC CXX FC CPPFLAGS CFLAGS CXXFLAGS FFLAGS LDFLAGS HDF5_LIBDIR HDF5_INCLUDEDIR HDF5_PKGCONFIG_NAME
    export PATH=$conda_prefix/bin:$PATH OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran PIP_REQUIRE_VIRTUALENV=0
    # Downloads stay out of the home directory, which on a cluster is often small or read-only.
    export XDG_CACHE_HOME=$prefix/downloads CONDA_PKGS_DIRS=${CONDA_PKGS_DIRS:-$prefix/downloads/conda}
    build_once conda_packages "1/5 PETSc $PETSC_VERSION, MPI and compilers from conda-forge" "30 seconds"
    build_once conda_tools "2/5 Build tools" "5 seconds"
    # The pipe carries nothing. It runs both at once, waits for both, and lets Ctrl-C stop both.
    build_once conda_h5py "3/5 h5py, beside the next stage" "2 minutes" |
      build_once conda_core "4/5 Firedrake $FIREDRAKE_VERSION" "2 minutes"
    build_once conda_extras "5/5 Plotting and file formats" "30 seconds"
  ) 9>"$prefix/lock"
}

# Prints the program's path. Where it is only a function of the user's shell, a variable names the file.
conda_program() {
  local name
  for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
    if type -P "$name"; then return; fi
  done
  fail "--conda needs micromamba, mamba or conda on the PATH, and found none.
On a cluster, look for one with 'module avail'. Or install micromamba, a single file that needs no root:
  https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html"
}

build_conda_packages() {
  rm -rf "$conda_prefix"  # what an interrupted run left
  if [ ! -w "$HOME" ]; then
    # micromamba stops if it cannot list the new environment under the home directory.
    [ ! -e "$HOME/.condarc" ] || export CONDARC=${CONDARC:-$HOME/.condarc}
    export HOME=$prefix/downloads
    mkdir -p "$HOME"
  fi
  "$conda" create --yes --prefix "$conda_prefix" --override-channels --channel conda-forge "${CONDA_PACKAGES[@]}"
}

build_conda_tools() {
  "$python" -m pip install petsctools rtree firedrake-rtree
}

# conda-forge has no h5py for the parallel HDF5 of this PETSc.
build_conda_h5py() {
  CC=mpicc CFLAGS="-O1 -g0" HDF5_MPI=ON HDF5_DIR=$conda_prefix compile --no-build-isolation --no-binary h5py h5py
}

build_conda_core() {
  CC=gcc CXX=g++ FC=gfortran compile --no-build-isolation libsupermesh
  # Firedrake ships C files that were made for a newer NumPy. Cython writes them again
  # only if a header is newer than they are, and conda keeps the headers' old dates.
  find "$conda_prefix"/lib/python*/site-packages/{numpy,petsc4py} -name '*.pxd' -exec touch {} +
  CC=mpicc CXX=mpicxx CFLAGS="-O2 -g0" CXXFLAGS="-O1 -g0" compile --no-build-isolation "firedrake==$FIREDRAKE_VERSION"
}

build_conda_extras() {
  "$python" -m pip install "firedrake==$FIREDRAKE_VERSION"
  build_extras
  rm -rf "$prefix/downloads"
}

# Lets .venv use conda's MPI and compilers. The settings live in its Python and not in the
# shell, so they also hold in a batch job or a notebook that never activates it.
connect_to_conda() {
  local launcher
  for launcher in mpiexec mpirun; do
    cat >"$venv/bin/$launcher" <<SCRIPT
#!/usr/bin/env bash
# In a container, root is often the only user.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
exec $(printf %q "$conda_prefix/bin/$launcher") "\$@"
SCRIPT
    chmod +x "$venv/bin/$launcher"
  done
  "$venv/bin/python" - "$conda_prefix/bin" <<'PYTHON'
import pathlib, site, sys

programs = [f"{sys.prefix}/bin", sys.argv[1]]
statements = [
    "import os",
    f"os.environ['PATH'] = os.pathsep.join(dict.fromkeys({programs!a} + os.get_exec_path()))",
    # PyOP2 knows a compiler by its name. Under conda's long names, it would link without -shared.
    "os.environ.update(OMPI_CC='gcc', OMPI_CXX='g++')",
    "os.environ.pop('PETSC_DIR', None)",
    "os.environ.pop('PETSC_ARCH', None)",
]
pathlib.Path(site.getsitepackages()[0], "conda-compilers.pth").write_text("; ".join(statements) + "\n")
PYTHON
}
