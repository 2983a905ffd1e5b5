"""The installer's routes, in a copy of the clone. Stubs stand for conda, pip and MPI."""

import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

# All that the installer finds on the PATH. There is no compiler, no apt and no Python.
TOOLS = (
    "bash cat chmod cp date dirname echo env find flock id ls mkdir realpath rm sha256sum tail touch uname"
)

# Makes a prefix whose Python sees the stub modules, and puts no real pip into a new environment.
CONDA = """
echo "${0##*/} $*" >>"$CALLS"
while [ "$1" != --prefix ]; do shift; done
mkdir "$2"
mkdir -p "$2"/bin "$2"/lib/python3/site-packages/{numpy,petsc4py}
"$REAL_PYTHON" -m venv --without-pip "$2/real"
cp -r "$MODULES"/* "$2"/real/lib/python*/site-packages
cp "$MODULES"/{python,mpiexec} "$2/bin"
"""
PYTHON = """
[ "$1 $2" != "-m venv" ] || set -- "$@" --without-pip
exec "${0%/bin/python}/real/bin/python" "$@"
"""
DBC_REDUCED = """
echo "dbc-reduced $*" >>"$CALLS"
mkdir -p "${@: -1}"
"""
MPIEXEC = 'printf "%s\\n" "$OMPI_ALLOW_RUN_AS_ROOT$OMPI_ALLOW_RUN_AS_ROOT_CONFIRM" "$@"'
# Serves as pip and as pytest.
MODULE = """
import os, pathlib, shutil, signal, sys

with open(os.environ["CALLS"], "a") as calls:
    print(pathlib.Path(__file__).stem, *sys.argv[1:], file=calls)
if os.environ.get("INTERRUPT_AT") in sys.argv:
    os.killpg(os.getpgrp(), signal.SIGTERM)
if os.environ.get("FAIL_AT") in sys.argv:
    sys.exit("the stub's complaint")
if "--editable" in sys.argv:
    shutil.copy(f"{os.environ['MODULES']}/dbc-reduced", f"{sys.prefix}/bin")
"""


def write_program(path, text):
    path.unlink(missing_ok=True)  # it may be a link to the real program
    path.write_text(f"#!/usr/bin/env bash\nset -e\n{text}\n")
    path.chmod(0o755)


class Machine:
    def __init__(self, home):
        self.bin = home / "bin"
        self.clone = home / "my clone"
        self.venv = self.clone / ".venv"
        self.cache = home / ".cache/dbc-reduced"
        self.log = home / "calls"
        self.log.touch()
        shutil.copytree(ROOT / "scripts", self.clone / "scripts")
        for name in ("install.sh", "setup.cfg"):
            shutil.copy(ROOT / name, self.clone)
        self.bin.mkdir()
        for tool in TOOLS.split():
            (self.bin / tool).symlink_to(shutil.which(tool))
        write_program(self.bin / "micromamba", CONDA)

        modules = home / "modules"
        files = {
            "pip.py": MODULE,
            "pytest.py": MODULE,
            "firedrake/__init__.py": "",
            "firedrake/adjoint.py": "",
            "firedrake-2026.10.0.dist-info/METADATA": "Name: firedrake\nVersion: 2026.10.0\n",
        }
        for name, text in files.items():
            (modules / name).parent.mkdir(parents=True, exist_ok=True)
            (modules / name).write_text(text)
        for name, text in {"python": PYTHON, "mpiexec": MPIEXEC, "dbc-reduced": DBC_REDUCED}.items():
            write_program(modules / name, text)
        self.environment = {
            "HOME": str(home),
            "PATH": str(self.bin),
            "CALLS": str(self.log),
            "MODULES": str(modules),
            "REAL_PYTHON": sys.executable,
        }

    def run(self, line, status=0, **variables):
        """A shell in a process group of its own, which is all that the stub's interrupt reaches."""
        self.log.write_text("")
        run = subprocess.run(
            ["bash", "-c", line],
            cwd=self.clone,
            env=self.environment | variables,
            capture_output=True,
            text=True,
            timeout=120,
            start_new_session=True,
        )
        assert run.returncode == status, run.stderr
        return run

    def calls(self, text=""):
        """Those calls of the stubs, in the last run, that hold the text."""
        return [line for line in self.log.read_text().splitlines() if text in line]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("program", ["micromamba", "mamba", "conda"])
def test_each_conda_program_takes_its_packages_from_conda_forge_alone(machine, program):
    (machine.bin / "micromamba").rename(machine.bin / program)
    assert "Ready." in machine.run("./install.sh --conda").stderr
    [call] = machine.calls("--prefix")
    assert call.startswith(f"{program} create --yes --prefix {machine.cache}/")
    assert "--override-channels --channel conda-forge " in call


def test_a_conda_that_is_only_a_shell_function_is_found_by_its_variable(machine, tmp_path):
    (machine.bin / "micromamba").rename(tmp_path / "conda")
    machine.run("./install.sh --conda", CONDA_EXE=str(tmp_path / "conda"))
    assert machine.calls("conda create")


def test_without_a_conda_program_the_script_says_where_to_get_one(machine):
    (machine.bin / "micromamba").unlink()
    for downloader in ("curl", "wget"):
        write_program(machine.bin / downloader, 'echo "$0" >>"$CALLS"')
    assert "micromamba-installation" in machine.run("./install.sh --conda", status=1).stderr
    assert not machine.calls() and not machine.cache.exists() and not machine.venv.exists()


def test_conda_combines_with_demo_and_test_and_installs_once(machine):
    machine.run("./install.sh --demo --conda")
    assert machine.calls()[-1].endswith("--out results/demo")
    machine.run("./install.sh --conda --test -m quick")
    assert machine.calls() == ["pytest --numprocesses 2 --dist loadfile -m quick"]
    machine.run("./install.sh --test --conda -x", status=1, FAIL_AT="-x")


def test_activation_gives_the_programs_and_the_compilers(machine):
    machine.run("./install.sh --conda")
    [prefix] = machine.cache.glob("*/env")
    write_program(prefix / "bin/mpicc", 'echo "$OMPI_CC $OMPI_CXX ${PETSC_DIR:-unset}"')
    activated = "source .venv/bin/activate && "

    found = machine.run(activated + "type -P dbc-reduced python mpiexec").stdout.splitlines()
    assert found == [f"{machine.venv}/bin/{name}" for name in ("dbc-reduced", "python", "mpiexec")]
    assert machine.run(activated + "mpiexec -n 2 'x * y'").stdout.splitlines() == ["11", "-n", "2", "x * y"]
    for python in (activated + "python", ".venv/bin/python"):
        line = f"{python} -c 'import firedrake, subprocess; subprocess.run(\"mpicc\")'"
        assert machine.run(line, OMPI_CC="icc", PETSC_DIR="/another/petsc").stdout == "gcc g++ unset\n"


@pytest.mark.parametrize("package", ["petsctools", "libsupermesh", "--editable"])
def test_an_interrupted_install_resumes(machine, package):
    machine.run("exec ./install.sh --conda", status=-15, INTERRUPT_AT=package)
    assert "Ready." in machine.run("./install.sh --conda").stderr
    assert machine.calls(package) and not machine.calls("--prefix")


def test_a_half_made_conda_environment_is_made_again(machine):
    write_program(machine.bin / "micromamba", CONDA + "exit 1")
    machine.run("./install.sh --conda", status=1)
    write_program(machine.bin / "micromamba", CONDA)
    machine.run("./install.sh --conda")
    assert machine.calls("--prefix")


@pytest.mark.parametrize(("failing", "other"), [("h5py", "libsupermesh"), ("libsupermesh", "h5py")])
def test_a_failure_of_either_parallel_stage_stops_the_install(machine, failing, other):
    assert "the stub's complaint" in machine.run("./install.sh --conda", status=1, FAIL_AT=failing).stderr
    assert not machine.venv.exists()
    machine.run("./install.sh --conda")
    assert machine.calls(failing) and not machine.calls(other)


def test_a_cache_in_which_the_compilers_cannot_work_is_refused(machine, tmp_path):
    run = machine.run("./install.sh --conda", status=1, DBC_CACHE=str(tmp_path / "my cache"))
    assert "Set DBC_CACHE" in run.stderr and not machine.calls()


@pytest.mark.parametrize("content", ["pyvenv.cfg", "conda-meta"])
def test_an_environment_of_the_users_own_is_kept(machine, content):
    machine.venv.mkdir()
    (machine.venv / content).touch()
    assert "Move it away" in machine.run("./install.sh --conda", status=1).stderr
    assert (machine.venv / content).exists() and not machine.calls()


def test_a_change_of_route_replaces_the_environment_and_builds_nothing(machine):
    machine.run("./install.sh --conda")
    [python] = machine.cache.glob("*/env/bin/python")
    # A Python with Firedrake, which gives the stub as its executable.
    write_program(
        machine.bin / "python3", f'[[ $2 != *sys.executable* ]] || exec echo {python}\nexec {python} "$@"'
    )

    machine.run("./install.sh")
    assert machine.calls("pip") == ["pip install --editable .[dev]"]
    assert not (machine.venv / "bin/mpiexec").exists()
    machine.run("./install.sh --conda")
    assert machine.calls("pip") == ["pip install --editable .[dev]"]
    assert (machine.venv / "bin/mpiexec").exists()


def test_an_active_environment_is_kept_in_a_clone_behind_a_link(machine, tmp_path):
    machine.run("./install.sh --conda")
    (tmp_path / "link").symlink_to(machine.clone)
    machine.run("source .venv/bin/activate && cd ~/link && ./install.sh")
    assert (machine.venv / "bin/mpiexec").exists()


@pytest.mark.parametrize(
    ("programs", "cause"),
    [
        ({}, "has no apt"),
        ({"apt-get": 'echo apt-get >>"$CALLS"', "dpkg-query": "exit 1", "id": "echo 1000"}, "needs root"),
        ({"apt-get": 'echo apt-get >>"$CALLS"', "dpkg-query": "echo installed"}, "Python 3.11 or newer"),
    ],
)
def test_the_default_route_points_to_conda_where_it_cannot_go_on(machine, programs, cause):
    for name, text in programs.items():
        write_program(machine.bin / name, text)
    run = machine.run("./install.sh", status=1)
    assert cause in run.stderr and "./install.sh --conda" in run.stderr
    assert not machine.calls()
