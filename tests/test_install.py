"""The installer's check of the Firedrake that it finds."""

import os
import re
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.mark.parametrize("version", ["2025.10.2", "2026.11.0", "2026.10.0.dev0"])
def test_an_untested_firedrake_is_refused(tmp_path, version):
    (tmp_path / "firedrake.py").touch()
    (tmp_path / f"firedrake-{version}.dist-info").mkdir()
    (tmp_path / f"firedrake-{version}.dist-info/METADATA").write_text(
        f"Name: firedrake\nVersion: {version}\n"
    )
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(tmp_path)}
    run = subprocess.run([ROOT / "install.sh"], env=environment, capture_output=True, text=True, timeout=60)
    assert run.returncode == 1 and f"has Firedrake {version}, but" in run.stderr


def test_the_package_requires_what_the_installer_builds():
    [(year, month)] = re.findall(
        r"FIREDRAKE_VERSION=(\d+)\.(\d+)", (ROOT / "scripts/firedrake.sh").read_text()
    )
    assert f"firedrake>={year}.{month}.0,<{year}.{int(month) + 1}\n" in (ROOT / "setup.cfg").read_text()
