"""plan.h5, which holds a whole `Plan`."""

import io
import json
import os
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from letplan.formats.tables import json_text
from letplan.model.about import DISCLAIMER
from letplan.model.arrays import Floats
from letplan.model.case import Spots
from letplan.model.errors import InputError
from letplan.model.grid import Grid
from letplan.model.methods import METHODS
from letplan.model.plan import Plan

FORMAT = "letplan-plan"
VERSION = 1


def plan_bytes(plan: Plan, folder: Path) -> memoryview:
    """The file for the absolute `folder`. It is made in memory, as HDF5 does not recover from a full disk."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(
            format=FORMAT,
            version=VERSION,
            method=plan.method or "",
            spec=json_text(plan.spec),
            case_fingerprint=plan.case_fingerprint,
            program_version=plan.program_version,
            protons_per_unit=plan.protons_per_unit,
            interrupted=plan.interrupted,
            disclaimer=DISCLAIMER,
        )
        file.attrs.update(_case_paths(plan.case_path, folder))
        file.create_group("grid").attrs.update(asdict(plan.grid))
        file["metrics"] = json_text(plan.metrics)
        file["weights"] = np.asarray(plan.weights, dtype=np.float64)
        file["weights_optimized"] = np.asarray(plan.weights_optimized, dtype=np.float64)
        for name, values in plan.maps.items():
            file[name] = values.reshape(plan.grid.shape_zyx)
        history = file.create_group("history")
        for name, values in plan.history.items():
            history[name] = np.asarray(values, dtype=np.float64)
        if plan.spots is not None:
            file.create_group("spots").update(asdict(plan.spots))
    return buffer.getbuffer()


def read_plan_file(path: Path) -> Plan:
    try:
        with h5py.File(path, "r", locking=False) as file:
            _check_format(file, path)
            return _read(file, path)
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: permission denied.") from error
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        reason = error.args[0] if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged or is no letplan plan: {reason}. Copy or compute the result again."
        ) from error


def _check_format(file: h5py.File, path: Path) -> None:
    found = _text(file, "format") if "format" in file.attrs else None
    if found != FORMAT:
        what = "a case, not a plan" if found == "letplan-case" else "not a letplan plan"
        raise InputError(f"{path} is {what}. Give a result folder, or the plan.h5 in it.")
    version = _scalar(file, "version")
    if float(version) > VERSION:
        raise InputError(
            f"{path} is a plan of format version {version}, and this letplan reads version {VERSION}. "
            "Upgrade letplan to open it."
        )
    if float(version) != VERSION:
        raise ValueError(f"there is no format version {version}")


def _read(file: h5py.File, path: Path) -> Plan:
    grid = _read_grid(file["grid"].attrs)
    weights = _weights(file, "weights", (file["weights"].size,))
    method = _text(file, "method") or None
    if method not in (None, *METHODS):
        raise ValueError(f"its method '{method}' is unknown")
    names = [name for name in file if name == "dose" or getattr(file[name], "ndim", 0) == 3]
    if "dose" not in names:
        raise ValueError("it has no 'dose'")
    spots = None
    if "spots" in file:
        spots = Spots(*(_array(file, f"spots/{field.name}", weights.shape) for field in fields(Spots)))
    return Plan(
        method=method,
        spec=_json_object(_text(file, "spec"), "spec"),
        case_path=_find_case(file, path),
        case_fingerprint=_text(file, "case_fingerprint"),
        grid=grid,
        weights=weights,
        weights_optimized=_weights(file, "weights_optimized", weights.shape),
        maps={name: _array(file, name, grid.shape_zyx) for name in names},
        metrics=_json_object(file["metrics"][()], "metrics"),
        history={name: _array(file["history"], name, (item.size,)) for name, item in file["history"].items()},
        spots=spots,
        protons_per_unit=float(_scalar(file, "protons_per_unit")),
        interrupted=bool(_scalar(file, "interrupted")),
        program_version=_text(file, "program_version"),
    )


def _read_grid(attrs: Any) -> Grid:
    nz, ny, nx = map(int, attrs["shape_zyx"])
    dx, dy, dz = map(float, attrs["spacing_xyz_mm"])
    x, y, z = map(float, attrs["origin_xyz_mm"])
    return Grid((nz, ny, nx), (dx, dy, dz), (x, y, z))


def _array(group: h5py.Group, name: str, shape: tuple[int, ...]) -> Any:
    dataset = group[name]
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiu" or dataset.shape != shape:
        raise ValueError(f"'{name}' should be numbers of shape {shape}")
    return dataset[()]


def _weights(file: h5py.File, name: str, shape: tuple[int, ...]) -> Floats:
    weights: Floats = _array(file, name, shape).astype(np.float64)
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad.size:
        raise ValueError(f"entry {bad[0]} of '{name}' is {weights[bad[0]]}")
    return weights


def _json_object(text: str | bytes, name: str) -> dict[str, Any]:
    content = json.loads(text)
    if not isinstance(content, dict):
        raise ValueError(f"'{name}' should be a JSON object")
    return content


def _scalar(file: h5py.File, name: str) -> Any:
    return np.asarray(file.attrs[name]).item()


def _text(file: h5py.File, name: str) -> str:
    value = _scalar(file, name)
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)


def _case_paths(case_path: Path | None, folder: Path) -> dict[str, Any]:
    """The case's path in full, and from the result folder for when both are moved together."""
    paths = {"case_path": "", "case_path_relative": ""}
    if case_path is not None:
        # A case that is a link keeps the link's name: the link is what moves with the results.
        full = Path(os.path.realpath(Path(case_path).parent), Path(case_path).name)
        paths["case_path"] = str(full)
        with suppress(ValueError):  # on another Windows drive
            paths["case_path_relative"] = Path(os.path.relpath(full, folder)).as_posix()
    # As bytes, because a file's name need not be valid UTF-8.
    return {key: np.array(os.fsencode(text), dtype=h5py.string_dtype()) for key, text in paths.items()}


def _find_case(file: h5py.File, path: Path) -> Path | None:
    full, relative = (
        os.fsdecode(_text(file, name).encode(errors="surrogateescape"))
        for name in ("case_path", "case_path_relative")
    )
    if not full:
        return None
    nearby = os.path.normpath(path.resolve().parent / relative)
    return Path(nearby if relative and os.path.isfile(nearby) else full)
