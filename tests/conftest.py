import json
import os
import shlex
import sys
from dataclasses import dataclass

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
del sys.argv[1:]  # PETSc would read pytest's options as its own
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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
