"""The state of a long run, kept so that it can resume after being killed."""

import hashlib
import io
import json
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from msmcanprog.errors import InputError
from msmcanprog.tables.write import plain, write_bytes

FORMAT_VERSION = 1


class Checkpoint:
    """Named arrays in one file. With no path, it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, *identity: Any, every_seconds: float = 5.0) -> None:
        """`identity` is whatever the result depends on, as plain data."""
        self._path, self._every, self._saved = None if path is None else Path(path), every_seconds, -np.inf
        text = json.dumps(plain(identity), default=str) if path else ""
        self._digest = hashlib.sha256(text.encode()).hexdigest()
        self.arrays: dict[str, Any] = self._read(self._path) if self._path and self._path.exists() else {}
        self.resumed = bool(self.arrays)

    def _read(self, path: Path) -> dict[str, Any]:
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            version, digest = int(arrays.pop("format_version")), str(arrays.pop("digest"))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path}: not a checkpoint, or a damaged one. Delete it, or name another file.") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: format_version {version} is newer than this msmcanprog reads. Upgrade it.")
        if digest != self._digest:
            raise self.stale()
        return arrays

    def stale(self) -> InputError:
        return InputError(f"{self._path}: this checkpoint is of a run with other inputs. Delete it to start afresh.")

    @property
    def due(self) -> bool:
        return self._path is not None and time.monotonic() - self._saved >= self._every

    def keep(self, arrays: Mapping[str, Any], at_once: bool = False) -> None:
        self.arrays |= arrays
        if self._path is not None and (at_once or self.due):
            content, began = io.BytesIO(), time.monotonic()
            np.savez(content, format_version=FORMAT_VERSION, digest=self._digest, **self.arrays)
            write_bytes(self._path, content.getvalue())
            self._saved = time.monotonic()
            self._every = max(self._every, 20 * (self._saved - began))
