"""NumPy archives without pickles, which are replaced at once or not at all."""

import json
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .snapshots import Snapshot

ARRAY = "array in entry"
RETRY_PAUSES = 0.01, 0.1, 0.5, 1.0, 3.0  # seconds


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    new = path.with_suffix(f".{uuid.uuid4().hex}.new")
    try:
        with open(new, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        _replace(new, path)
    finally:
        new.unlink(missing_ok=True)


def _replace(new: Path, path: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has either file open. That
    passes, and should not end a long run."""
    for pause in RETRY_PAUSES:
        with suppress(PermissionError):
            return os.replace(new, path)
        time.sleep(pause)
    return os.replace(new, path)


def write(path: Path, data: Snapshot) -> None:
    """The structure of `data` goes into a JSON header, and each array into an entry of its own."""
    arrays: dict[str, Any] = {}

    def entry(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := str(len(arrays))] = value
        return {ARRAY: name}

    header = json.dumps(data, default=entry).encode()
    write_arrays(path, {"header": np.frombuffer(header, np.uint8), **arrays})


def read(path: Path) -> Snapshot:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:

        def array(node: dict[str, Any]) -> Any:
            return archive[node[ARRAY]] if ARRAY in node else node

        return json.loads(archive["header"].tobytes(), object_hook=array)
