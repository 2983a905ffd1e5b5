import pytest
from helpers import ROOT

import dbc_reduced as dbc


@pytest.fixture(scope="session")
def stored():
    """The solutions in tests/data, by kind. They take no solve and hardly a kernel."""
    paths = (ROOT / "tests/data").glob("solution_v2_*.h5")
    return {path.stem.removeprefix("solution_v2_"): dbc.load(path) for path in paths}
