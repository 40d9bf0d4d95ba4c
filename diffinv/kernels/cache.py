"""Compiled kernels on disk. The cache only ever saves time: any fault in it means recompiling."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import os
import uuid
from collections.abc import Callable
from pathlib import Path

logger = logging.getLogger("diffinv")
_DIGEST_BYTES = 32


def directory() -> Path:
    if chosen := os.environ.get("DIFFINV_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "diffinv"


def digest(recipe: str) -> str:
    return hashlib.sha256(recipe.encode()).hexdigest()


def cached(recipe: str, build: Callable[[], bytes]) -> bytes:
    """What `build` returns, which `recipe` must determine."""
    key = bytes.fromhex(digest(recipe))
    try:
        path = directory() / f"{key.hex()}.kernel"
    except RuntimeError:  # a user with no home, as in some containers
        return build()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        checksum, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if checksum == hashlib.sha256(key + code).digest():
            return code
    code = build()
    try:
        _publish(path, hashlib.sha256(key + code).digest() + code)
    except OSError as error:
        logger.info("The kernel could not be cached, so the next process compiles it: %s", error)
    return code


def _publish(path: Path, content: bytes) -> None:
    """Without a lock: rivals write the same bytes, so it does no harm that on Windows one loses."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    # Not mkstemp, which on Windows tries a read-only folder two billion times.
    temporary = path.with_name(f"{uuid.uuid4().hex}.part")
    try:
        temporary.write_bytes(content)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
