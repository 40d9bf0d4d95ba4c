"""The finished pieces of an unfinished job, kept beside its output so that it can resume."""

from __future__ import annotations

import hashlib
import json
import logging
import shutil
from pathlib import Path
from typing import Any

from diffinv.files.storage import write_whole

logger = logging.getLogger("diffinv")
_MARKER = "README.txt"
_NOTE = b"Unfinished work of diffinv. Repeat the command to resume it, or delete this folder.\n"


class Work:
    """Pieces lie in a folder named after all that determines them, so two jobs never mix.

    Each piece starts with its own checksum; one that is damaged counts as not done.
    """

    def __init__(self, output: Path, job: dict[str, Any]) -> None:
        self.key = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:32]
        self.root = output.resolve().with_name(f"{output.name}.partial")
        self.folder = self.root / self.key

    def open(self) -> None:
        """Make the folder, and drop what another job left in it."""
        self.root.mkdir(parents=True, exist_ok=True)
        found = list(self.root.iterdir())
        if found and self.root / _MARKER not in found:
            raise ValueError(f"{self.root} is needed for unfinished work; move what it holds.")
        (self.root / _MARKER).write_bytes(_NOTE)
        if stale := [path for path in found if path.is_dir() and path != self.folder]:
            logger.warning(
                "The input, settings or version changed since the last run; starting over."
            )
            for path in stale:
                shutil.rmtree(path)
        self.folder.mkdir(exist_ok=True)

    def put(self, name: str, content: bytes) -> None:
        write_whole(self.folder / name, self._checksum(name, content) + content)

    def get(self, name: str) -> bytes | None:
        try:
            stored = (self.folder / name).read_bytes()
        except FileNotFoundError:
            return None
        return stored[32:] if stored[:32] == self._checksum(name, stored[32:]) else None

    def close(self) -> None:
        shutil.rmtree(self.folder)
        (self.root / _MARKER).unlink()
        shutil.rmtree(self.root, ignore_errors=True)

    def _checksum(self, name: str, content: bytes) -> bytes:
        return hashlib.sha256(f"{self.key}/{name}".encode() + content).digest()
