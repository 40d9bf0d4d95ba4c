"""The finished pieces of an unfinished job, kept beside its output so that it can resume."""

from __future__ import annotations

import contextlib
import hashlib
import json
import logging
import re
import shutil
from pathlib import Path
from typing import Any

from diffinv.files.storage import write_whole

logger = logging.getLogger("diffinv")
_JOB = re.compile("job-[0-9a-f]{32}")


class Work:
    """Pieces lie in a folder named after all that determines them, so two jobs never mix.

    Each piece starts with its own checksum; one that is damaged counts as not done.
    """

    def __init__(self, output: Path, job: dict[str, Any]) -> None:
        self.key = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:32]
        self.root = output.resolve().with_name(f"{output.name}.partial")
        self.folder = self.root / f"job-{self.key}"

    def open(self) -> None:
        """Make the folder, and drop what another job left in it."""
        self.root.mkdir(parents=True, exist_ok=True)
        jobs = [path for path in self.root.iterdir() if _JOB.fullmatch(path.name)]
        if stale := [path for path in jobs if path != self.folder]:
            logger.warning(
                "The input, settings or version changed since the last run; starting over."
            )
            for path in stale:
                shutil.rmtree(path, ignore_errors=True)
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
        # On Windows another program may hold a piece open, which is no reason to fail a done job.
        shutil.rmtree(self.folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # it may hold files of the user's own
            self.root.rmdir()

    def _checksum(self, name: str, content: bytes) -> bytes:
        return hashlib.sha256(f"{self.key}/{name}".encode() + content).digest()
