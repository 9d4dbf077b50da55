"""Results in one JSON file, which several processes may add to at once."""

import fcntl
import json
import os
from pathlib import Path
from typing import Any

Results = dict[str, dict[str, Any]]
"""Rows by "part/case/contender", and the description of the machine under "machine"."""


def load(path: Path) -> Results:
    return json.loads(path.read_text()) if path.exists() else {}


def save(path: Path, key: str, row: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps(load(path) | {key: row}, indent=1, sort_keys=True) + "\n")
        draft.replace(path)
    finally:
        os.close(folder)


def is_done(row: dict[str, Any] | None, settings: dict[str, Any]) -> bool:
    return row is not None and "error" not in row and row["settings"] == settings
