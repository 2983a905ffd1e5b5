import json
import os
import shlex
import signal
import sys
from dataclasses import dataclass

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
del sys.argv[1:]  # PETSc would read pytest's options as its own
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# `pytest -m quick` runs the tests whose IDs start like these. They need few kernels and no further process.
QUICK = (
    "tests/optimize/",
    "tests/mixed/test_active_set.py",
    "tests/io/test_expressions.py",
    "tests/io/test_sensors.py",
    "tests/io/meshes/test_mesh_formats.py",
    "tests/test_docs.py::test_links",
    "tests/test_problem.py",
    "tests/test_reference_values.py::test_poisson",
    "tests/test_reference_values.py::test_the_other_equations",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "quick: a subset that takes under two minutes")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(QUICK):
            item.add_marker("quick")


@pytest.fixture
def ctrl_c():
    """A function that presses it. A job that a shell starts in the background would ignore the signal."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capfd):
    """Runs a command line in this process."""
    from dbc_reduced.cli.main import main

    def run(line, *more):
        status = main([*shlex.split(line), *map(str, more)])
        return Run(status, *capfd.readouterr())

    return run
