"""The files that only some runs write. A checksum in summary.json tells them from the user's own."""

import hashlib
import json
import os
from pathlib import Path

FURTHER_FILES = "further_files"
NAMES = (
    "adaptation.png",
    "control.vtu",
    "lcurve.png",
    "pressure.png",
    "sensors.csv",
    "sensors.png",
    "state_bounds.png",
    "steps.csv",
)
_STEPS = {"steps.csv": b"method,lam,converged,message,cost,tracking_cost,"}
_PNG = b"\x89PNG"
# The first release kept no checksums. These are its files for each command, and how they begin.
_UNLISTED = {"sweep": _STEPS | {"lcurve.png": _PNG}, "adapt": _STEPS | {"adaptation.png": _PNG}}


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def checksums(folder: Path) -> dict[str, str]:
    return {name: sha256_of(folder / name) for name in NAMES if _is_readable(folder / name)}


def leftovers(folder: Path) -> list[str]:
    """Those of the last run in the folder, unless they have been changed since."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        if FURTHER_FILES in summary:
            return [
                name for name, found in checksums(folder).items() if summary[FURTHER_FILES].get(name) == found
            ]
        starts = _UNLISTED[summary["command"]] if "dbc-reduced" in summary["versions"] else {}
        present = filter(lambda name: _is_readable(folder / name), starts)
        return [name for name in present if (folder / name).read_bytes().startswith(starts[name])]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):  # no summary of ours
        return []


def _is_readable(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)
