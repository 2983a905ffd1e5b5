#!/usr/bin/env bash
# Installs dbc-reduced into .venv, building Firedrake first if there is none.
set -euo pipefail

usage() {
  cat <<'TEXT'
usage: ./install.sh [--conda] [--demo | --test [PYTEST ARGUMENTS]]

  (nothing)  install dbc-reduced into .venv
  --demo     install, then solve the paper's bounded problem both ways and draw it
  --test     install, then run the tests
  --conda    take Python, PETSc, MPI and the compilers from conda-forge: no root is needed,
             but micromamba, mamba or conda must be on the PATH

PYTHON        the interpreter to use without --conda (default: python3)
DBC_CACHE     where Firedrake is built (default: ~/.cache/dbc-reduced)
DBC_SKIP_APT  set to 1 if you have installed the system libraries yourself
TEXT
}

# --conda may stand anywhere among the arguments.
route=default
arguments=()
for argument in "$@"; do
  if [ "$argument" = --conda ]; then route=conda; else arguments+=("$argument"); fi
done
set -- ${arguments[@]+"${arguments[@]}"}

mode=${1:-}
case $mode in
  "" | --demo | --test) ;;
  -h | --help) usage; exit 0 ;;
  *) usage >&2; exit 2 ;;
esac

cd "$(dirname "${BASH_SOURCE[0]}")"
. scripts/stages.sh
. scripts/firedrake.sh
. scripts/conda.sh

export OMP_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
cache=$(realpath -m "${DBC_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dbc-reduced}")
venv=$PWD/.venv
python=${PYTHON:-python3}
conda_prefix=  # stays empty on the default route

has_firedrake() { "$1" -c 'import importlib.util as u; raise SystemExit(not u.find_spec("firedrake"))' 2>/dev/null; }

firedrake_version() { "$1" -c 'import importlib.metadata as m; print(m.version("firedrake"))' 2>/dev/null || echo unknown; }

# Sets `host` to a Python that has Firedrake.
find_or_build_firedrake() {
  if has_firedrake "$python"; then
    local found
    found=$(firedrake_version "$python")
    # pip would otherwise try to build the tested version on top of this one's PETSc.
    [[ $found =~ ^"$TESTED_SERIES"\.[0-9]+(\.post[0-9]+)?(\+.*)?$ ]] || fail "$python has Firedrake $found, but dbc-reduced is tested with $TESTED_SERIES only.
Install that release there, or set PYTHON to an interpreter without Firedrake, and it is built for you."
    host=$("$python" -c 'import sys; print(sys.executable)')
    say "Using the Firedrake of $host"
    return
  fi
  local packages=("${FIREDRAKE_DEBIAN_PACKAGES[@]}") prefix
  if [ -z "${PYTHON:-}" ] && ! command -v python3 >/dev/null ||
     [ "$("$python" -c 'import sys; print(sys.base_prefix)')" = /usr ]; then
    packages+=(python3 python3-venv python3-dev)
  fi
  require_debian_packages "$cache/apt.log" "${packages[@]}"
  "$python" -c 'import sys; raise SystemExit(sys.version_info < (3, 11))' || fail "Python 3.11 or newer is needed; set PYTHON.
$CONDA_HINT"
  prefix=$cache/firedrake-$FIREDRAKE_VERSION-python-$("$python" -c 'import platform; print(platform.python_version())')
  [ -e "$prefix/finished/extras" ] || say "Building Firedrake once, in $prefix. This takes about 15 minutes on 2 cores."
  build_firedrake "$python" "$prefix"
  host=$prefix/venv/bin/python
}

# Compares the directories and not their names, since a link may lead to the clone.
host_is_venv() { [ "$(dirname "$host")" -ef "$venv/bin" ]; }

# An environment of the user's own may hold hours of builds, so --conda never replaces it.
refuse_foreign_venv() {
  [ -n "$(ls -A "$venv" 2>/dev/null)" ] && [ ! -e "$venv/conda-prefix" ] || return 0
  compgen -G ".venv/lib/python*/site-packages/firedrake-host.pth" >/dev/null ||
    fail "--conda would replace $venv, which this script did not make. Move it away first."
}

# The routes have different Pythons, so a change of route starts .venv afresh. Both builds stay in the cache.
switch_route() {
  [ "$(cat "$venv/conda-prefix" 2>/dev/null)" != "$conda_prefix" ] || return 0
  ! host_is_venv || return 0
  [ ! -e "$venv/pyvenv.cfg" ] || say "Replacing .venv, which was set up for another Firedrake."
  rm -rf "$venv"
  if [ "$route" = conda ]; then
    mkdir "$venv"
    echo "$conda_prefix" >"$venv/conda-prefix"
  fi
}

# A thin environment: it holds this project, and sees the host's packages through a .pth file.
install_project() {
  if ! host_is_venv; then
    "$host" -m venv "$venv"
    "$host" - >"$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/firedrake-host.pth" <<'PYTHON'
import site
for directory in site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE):
    print(f"import site; site.addsitedir({directory!r})")
PYTHON
  fi
  [ "$route" = default ] || connect_to_conda
  "$venv/bin/python" -m pip install --editable ".[dev]"
  "$venv/bin/python" -c 'import firedrake.adjoint'
}

# Numbers are passed to the kernels, so these serve other numbers and any triangle mesh too.
compile_default_problem() {
  "$venv/bin/dbc-reduced" compare --mesh square:4 --target "x*(1-y)-0.35" --lam 1e-2 --lower 0 --out "$venv/first-run"
  rm -r "$venv/first-run"
}

if [ "$route" = conda ]; then
  refuse_foreign_venv
  find_or_build_conda_firedrake
else
  find_or_build_firedrake
fi
switch_route
fingerprint=$({ echo "$host $PWD"; cat setup.cfg; } | sha256sum)
if [ "$(cat "$venv/installed" 2>/dev/null)" != "$fingerprint" ]; then
  stage "$venv/install.log" "Installing dbc-reduced into .venv" "30 seconds" install_project
  stage "$venv/compile.log" "Compiling the default problem" "20 seconds" compile_default_problem
  echo "$fingerprint" >"$venv/installed"
fi
export PATH=$venv/bin:$PATH

case $mode in
  --demo)
    dbc-reduced compare --mesh square:64 --target "x*(1-y)-0.35" --lam 1e-2 --lower 0 --out results/demo
    say "The picture is results/demo/state.png" ;;
  --test) exec python -m pytest --numprocesses 2 --dist loadfile "${@:2}" ;;
  *) say "Ready. Run: source .venv/bin/activate && dbc-reduced --help" ;;
esac
