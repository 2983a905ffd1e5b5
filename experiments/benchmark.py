"""Runs the parts of the benchmark. It needs an idle machine."""

import subprocess
import sys
from pathlib import Path

from common import ARGUMENTS, options

options(__doc__, lam=None)
for part in ("poisson", "equations", "commands", "reading", "time", "inverse", "krylov"):
    subprocess.run([sys.executable, Path(__file__).with_name(f"benchmark_{part}.py"), *ARGUMENTS], check=True)
