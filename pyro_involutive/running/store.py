"""The states and draws of a run's chains: in memory, or in a checkpoint folder."""

import io
import json
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .. import archive
from ..snapshots import VERSION, Snapshot
from ..warning_classes import ResultsWarning
from . import locks
from .identity import CheckpointError
from .migrations import in_columns_of_version_1, migrated, migrated_call
from .segments import Segment
from .tables import CHUNK, DOUBLE, Columns, width_of

FORMAT = "pyro_involutive.checkpoint"
UNFINISHED = "state*.new"  # what a process leaves if it is killed while it writes


class Record(NamedTuple):
    """A chain after some segment. Any rows of its file beyond these do not count."""

    state: Snapshot | None = None
    rows: int = 0
    crc32: int = 0


class Store:
    """Keeps everything in memory, for a run without a checkpoint."""

    def __init__(self, num_chains: int, seed: int) -> None:
        self.records, self.seed = [Record()] * num_chains, seed
        self.columns: Columns = []
        self.folder: Path | None = None
        self._files: dict[int, IO[bytes]] = {}

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *error: Any) -> None:
        pass

    @property
    def width(self) -> int:
        return width_of(self.columns)

    def add(self, chain: int, segment: Segment) -> None:
        new: np.ndarray | None = segment.rows
        if self.columns and ["sample_stats", "lp", []] not in self.columns:
            new = in_columns_of_version_1(segment.rows, segment.columns, self.columns)
        elif self.columns not in ([], segment.columns):
            new = None
        if new is None:
            raise CheckpointError(
                "The checkpoint is of a model with other sites, or of other var_names or "
                "max_shapes. Pass a new checkpoint= to start again."
            )
        self.columns, (_, rows, crc32) = self.columns or segment.columns, self.records[chain]
        if len(new):
            data, file = new.astype(DOUBLE, order="C", copy=False).data, self._file(chain)
            file.seek(rows * self.width * DOUBLE.itemsize)
            file.write(data)
            rows, crc32 = rows + len(new), zlib.crc32(data, crc32)
        self.records[chain] = Record(segment.state, rows, crc32)

    def save(self) -> None:
        """Make all that has been added outlast this process, if there is a checkpoint."""

    def chunks(self, chain: int, count: int, first: int = 0) -> Iterator[np.ndarray]:
        """Yield `count` rows of a chain from the `first` on, a few at a time."""
        size = self.width * DOUBLE.itemsize
        step = max(1, CHUNK // max(size, 1))
        for start in range(0, count, step):
            self._file(chain).seek((first + start) * size)
            data = self._file(chain).read(min(step, count - start) * size)
            yield np.frombuffer(data[: len(data) // size * size], DOUBLE).reshape(-1, self.width)

    def _file(self, chain: int) -> IO[bytes]:
        return self._files.setdefault(chain, io.BytesIO())


class Checkpoint(Store):
    """`state.npz` is replaced atomically, and says how much of each `draws-N.f64` counts.

    `call` describes the run. Nothing is written until all that is there has been checked.
    """

    folder: Path

    def __init__(self, path: Path, call: dict[str, Any], seed: int) -> None:
        super().__init__(call["num_chains"], seed)
        self.folder, self._call, self._state = path, call, path / "state.npz"
        self._lock, self._saved = path / "lock", list(self.records)

    def __enter__(self) -> "Checkpoint":
        if self.folder.exists() and not self._state.exists():
            self._require_unused()
        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                stack.enter_context(locks.acquire(self._lock))
            except locks.InUse:
                finding = f"is in use by a run that is still going, which has locked {self._lock}"
                raise self._error(finding) from None
            except locks.NoLocks as error:
                warnings.warn(
                    f"The file system cannot lock {self._lock} ({error}). The run goes on, but "
                    "nothing keeps a second one from using this checkpoint at the same time, "
                    "which would damage it.",
                    ResultsWarning,
                    stacklevel=5,
                )
            self._open = stack
            if self._state.exists():
                self._load()
            self._open = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._open.close()

    def add(self, chain: int, segment: Segment) -> None:
        if not self._state.exists():  # The state goes first, so draws without one mean damage.
            self._write()
        super().add(chain, segment)

    def save(self) -> None:
        if list(map(_pieces, self.records)) != list(map(_pieces, self._saved)):
            self._write()

    def _write(self) -> None:
        records = list(self.records)
        for file in self._files.values():
            file.flush()
            os.fsync(file.fileno())
        header = {"format": FORMAT, "version": VERSION, "call": self._call, "seed": self.seed}
        chains = [{"state": state, "rows": rows, "crc32": crc32} for state, rows, crc32 in records]
        archive.write(self._state, header | {"columns": self.columns, "chains": chains})
        self._saved = records
        for path in self.folder.glob(UNFINISHED):
            path.unlink()

    def _file(self, chain: int) -> IO[bytes]:
        if chain not in self._files:
            path = self._draws(chain)
            self._files[chain] = self._open.enter_context(
                path.open("r+b" if path.exists() else "w+b")
            )
        return self._files[chain]

    def _draws(self, chain: int) -> Path:
        return self.folder / f"draws-{chain}.f64"

    def _require_unused(self) -> None:
        if not self.folder.is_dir():
            raise self._error("is a file, so it is damaged or no checkpoint, which is a folder")
        if set(self.folder.iterdir()) - {self._lock, *self.folder.glob(UNFINISHED)}:
            raise self._error("holds files but no state.npz, so it is damaged or no checkpoint")

    def _load(self) -> None:
        try:
            saved = archive.read(self._state)
            is_known, version = saved["format"] == FORMAT, int(saved["version"])
        except Exception as error:  # Damage shows up anywhere between zipfile and JSON.
            raise self._error(f"is damaged: state.npz cannot be read ({error!r})") from error
        if not is_known:
            raise self._error(f"is no checkpoint: its format is {saved['format']}")
        if version > VERSION:
            raise CheckpointError(
                f"{self.folder} has the newer format version {version}, and this release reads up "
                f"to {VERSION}. Upgrade pyro_involutive."
            )
        self._require_same_call(migrated_call(saved["call"], version) | {"seed": saved["seed"]})
        self.seed, self.columns = saved["seed"], saved["columns"]
        self.records = [
            Record(
                migrated(chain["state"], version, saved["columns"]), chain["rows"], chain["crc32"]
            )
            for chain in saved["chains"]
        ]
        self._saved = list(self.records)
        for chain, record in enumerate(self.records):
            crc32 = 0
            for rows in self.chunks(chain, record.rows) if self._draws(chain).exists() else ():
                crc32 = zlib.crc32(rows.tobytes(), crc32)
            if crc32 != record.crc32:
                raise self._error(f"is damaged: {self._draws(chain).name} has changed")

    def _require_same_call(self, saved: dict[str, Any]) -> None:
        for name, value in json.loads(json.dumps(self._call, default=float)).items():
            if value is not None and (difference := _difference(name, saved[name], value)):
                raise self._error(
                    "is of other data: the model's arguments differ"
                    if name == "data"
                    else f"is of another run: {difference}"
                )

    def _error(self, finding: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.folder} {finding}. It has not been changed. Pass a new "
            "checkpoint= to start again."
        )


def _pieces(record: Record) -> int | None:
    return record.state["pieces"] if record.state else None


def _difference(name: str, before: Any, now: Any) -> str | None:
    """The first difference, in words. A setting that only a later release has is ignored."""
    if isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        found = (_difference(name, *pair) for pair in zip(before, now, strict=True))
    elif isinstance(before, dict) and isinstance(now, dict):
        found = (_difference(f"{name} {key}", before[key], now.get(key)) for key in before)
    else:
        return None if before == now else f"{name} was {before} and is now {now}"
    return next(filter(None, found), None)
