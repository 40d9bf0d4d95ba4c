"""Compiled kernels on disk. The cache only ever saves time: any fault in it means recompiling."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

logger = logging.getLogger("diffinv")
_DIGEST_BYTES = 32


def directory() -> Path:
    if chosen := os.environ.get("DIFFINV_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "diffinv"


def cached(recipe: str, build: Callable[[], bytes]) -> bytes:
    """What `build` returns, which `recipe` must determine."""
    key = hashlib.sha256(recipe.encode()).digest()
    path = directory() / f"{key.hex()}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if digest == hashlib.sha256(key + code).digest():
            return code
    code = build()
    try:
        _publish(path, hashlib.sha256(key + code).digest() + code)
    except OSError as error:
        logger.info("The kernel could not be cached, so the next process compiles it: %s", error)
    return code


def _publish(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
