"""Plain data in a NumPy archive: JSON for its structure, and an entry for each array."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..snapshots import Snapshot

ARRAY = "array in entry"


def write(path: Path, data: Snapshot) -> None:
    """Replace the file at once, or not at all."""
    arrays: dict[str, Any] = {}

    def entry(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := str(len(arrays))] = value
        return {ARRAY: name}

    header, new = json.dumps(data, default=entry).encode(), path.with_suffix(".new")
    try:
        with open(new, "wb") as file:
            np.savez(file, header=np.frombuffer(header, np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(new, path)
    finally:
        new.unlink(missing_ok=True)


def read(path: Path) -> Snapshot:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:

        def array(node: dict[str, Any]) -> Any:
            return archive[node[ARRAY]] if ARRAY in node else node

        return json.loads(archive["header"].tobytes(), object_hook=array)
