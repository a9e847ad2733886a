"""Which files letplan wrote, and so may replace."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MARK = "Written by letplan"  # near the start of each single file that is not HDF5
MANIFEST = ".letplan-files.json"
RESULT = "result"
REPLAN = "replanning"
RESULT_FILES = ("spots.csv", "metrics.csv", "metrics.json", "plan.h5")
REPORT_FILE = "report.html"
_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Output:
    """What letplan wrote into a folder."""

    kind: str
    files: tuple[str, ...]  # relative, with forward slashes; those that identify the output come last


def is_our_file(path: Path) -> bool:
    """Whether the file is a case, carries the mark, or is empty."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return not head or MARK.lower().encode() in head.lower() or _hdf5_format(path) == "letplan-case"


def output_in(folder: Path) -> Output | None:
    manifest = json_object_in(folder / MANIFEST)
    if isinstance(manifest.get("kind"), str) and isinstance(manifest.get("files"), list):
        return Output(manifest["kind"], (*map(str, manifest["files"]), MANIFEST))
    # Either of two files identifies a result, so that a damaged one can be replaced.
    scored = {"F_optimized", "normalization_factor"} <= json_object_in(folder / "metrics.json").keys()
    if scored or _hdf5_format(folder / "plan.h5") == "letplan-plan":
        return Output(RESULT, RESULT_FILES)
    return None


def record_output(folder: Path, kind: str) -> None:
    """Lists all that is in `folder` as ours. A result with no report needs no list: its names are fixed."""
    if kind != RESULT or (folder / REPORT_FILE).exists():
        files = [name for name in files_in(folder) if name != MANIFEST]  # it may have been listed before
        listing = {"version": 1, "kind": kind, "files": files}
        (folder / MANIFEST).write_text(json.dumps(listing, indent=1), encoding="ascii")


def files_in(folder: Path) -> list[str]:
    """Every file and link under `folder`. Links are not followed."""
    found: list[str] = []
    for entry in sorted(folder.iterdir()):
        if entry.is_dir() and not entry.is_symlink():
            found += [f"{entry.name}/{name}" for name in files_in(entry)]
        else:
            found.append(entry.name)
    return found


def json_object_in(path: Path) -> dict[str, Any]:
    """Empty if the file is missing or holds anything else."""
    try:
        content = json.loads(path.read_bytes()) if os.path.isfile(path) else None
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _hdf5_format(path: Path) -> str | None:
    if not os.path.isfile(path):
        return None
    import h5py
    import numpy as np

    try:
        with h5py.File(path, "r", locking=False) as file:
            name = np.ravel(file.attrs["format"])[0]
    except (OSError, LookupError, RuntimeError, TypeError, ValueError):
        return None
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)
