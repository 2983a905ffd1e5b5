"""The pictures of the example problem files that the docs show."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import options

SHOWN = {"paper": ["state"], "heated_plate": ["state", "control"]}

chosen = options(__doc__)  # the files keep their own λ
for example, pictures in SHOWN.items():
    file = Path(__file__).parents[1] / "examples" / f"{example}.toml"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "dbc_reduced", "solve", file, "--out", folder], check=True)
        for picture in pictures:
            shutil.copy(Path(folder, f"{picture}.png"), chosen.out / f"{example}_{picture}.png")
