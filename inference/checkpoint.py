"""Progress of a long fit, saved whole or not at all, in one file without pickles."""

import hashlib
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

__all__ = ["CheckpointError"]

_SECONDS_BETWEEN_SAVES = 30.0


class CheckpointError(ValueError):
    """A checkpoint that is damaged, is not a file, or belongs to another fit."""


def fingerprint(data: Any, *settings: object) -> str:
    """Digest a pytree of arrays, and the ``repr`` of some settings, into hexadecimal text."""
    digest = hashlib.sha256(repr(settings).encode())
    for leaf in jax.tree.leaves(data):
        array = np.asarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


class Checkpoint:
    """A file that holds nested dicts and lists of arrays and JSON values.

    Args:
        path: The file; its folder is made when first needed.
        identity: Text that names the fit, usually a :func:`fingerprint`.

    A save is due every 30 s, or as often as ``BOLDJAX_CHECKPOINT_SECONDS`` says.
    """

    def __init__(self, path: Path, identity: str) -> None:
        self._path = Path(path)
        self._identity = identity
        self._interval = float(os.environ.get("BOLDJAX_CHECKPOINT_SECONDS", _SECONDS_BETWEEN_SAVES))
        self._saved_at = time.monotonic()

    def is_due(self) -> bool:
        """Whether enough time has passed since the last save."""
        return time.monotonic() - self._saved_at >= self._interval

    def save(self, content: Any) -> None:
        """Replace the file. If that fails, the previous checkpoint is still there."""
        arrays: dict[str, Any] = {}

        def set_aside(array: np.ndarray) -> dict[str, str]:
            name = f"array{len(arrays)}"
            arrays[name] = np.asarray(array)
            return {"__array__": name}

        index = json.dumps({"identity": self._identity, "content": content}, default=set_aside)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        partial = self._path.with_name(self._path.name + ".partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, index=np.frombuffer(index.encode(), np.uint8), **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        finally:
            partial.unlink(missing_ok=True)
        self._saved_at = time.monotonic()

    def load(self) -> Any:
        """Return what was saved, or ``None`` if there is no file."""
        if not self._path.exists():
            return None
        if self._path.is_dir():
            raise CheckpointError(f"The checkpoint {self._path} is a folder. Name a file instead.")
        try:
            with np.load(self._path, allow_pickle=False) as file:
                stored = json.loads(
                    file["index"].tobytes(),
                    object_hook=lambda item: (
                        file[item["__array__"]] if "__array__" in item else item
                    ),
                )
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise CheckpointError(
                f"The checkpoint {self._path} is damaged. Delete it to start afresh."
            ) from error
        if stored["identity"] != self._identity:
            raise CheckpointError(
                f"The checkpoint {self._path} belongs to a fit with other inputs or settings. "
                "Repeat that fit's command, or delete the checkpoint to start afresh."
            )
        return stored["content"]
