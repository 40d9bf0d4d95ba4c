"""Files that are whole or absent, and that say what made them."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import time
import uuid
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import diffinv

PathLike: TypeAlias = "str | os.PathLike[str]"
_OPEN_FILES_ARE_LOCKED = os.name == "nt"
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0)  # seconds
_CLOSE_IT = "If another program has it open, close it and repeat the command"


@contextlib.contextmanager
def replacing(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """A temporary path that becomes `path` if the block ends well. It lies in `scratch`."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = (scratch or path.parent) / f".{uuid.uuid4().hex}.unfinished"
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _rename(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _rename(temporary: Path, path: Path) -> None:
    """Windows renames no file that is open, and its virus scanner opens each new one briefly."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(temporary, path)
        time.sleep(pause)
    try:
        os.replace(temporary, path)
    except PermissionError as error:
        raise PermissionError(error.errno, f"{error.strerror or error}. {_CLOSE_IT}") from error


def write_whole(path: Path, content: bytes, scratch: Path | None = None) -> None:
    with replacing(path, scratch) as temporary:
        temporary.write_bytes(content)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, outputs that would destroy an input or each other."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for output in filter(None, outputs):
        if output.exists() and not output.is_file():
            raise ValueError(f"{output} is a folder or a device; name a file to write.")
        if _OPEN_FILES_ARE_LOCKED and output.exists():
            try:
                output.open("rb+").close()
            except PermissionError:
                raise ValueError(f"{output} is locked or read-only. {_CLOSE_IT}.") from None
        for other, role in taken:
            both = output.exists() and other.exists()
            if output.samefile(other) if both else output.resolve() == other.resolve():
                raise ValueError(f"{output} is also {role}, and would be overwritten; rename it.")
        taken.append((output, "another output"))


def check_size(
    path: Path, most_bytes: int, remedy: str = "Check that it is the right file"
) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} must be a file; got a folder, a pipe or a device.")
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(
            f"{path} must be at most {most_bytes:,} bytes long; got {size:,}. {remedy}."
        )


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def versions() -> dict[str, str]:
    """The packages that decide the last digit of a result."""
    others = {name: metadata.version(name) for name in ("torch", "numpy", "llvmlite")}
    return {"diffinv": diffinv.__version__, **others}


def to_json(value: Any) -> str:
    """Strict JSON, in which infinity and NaN are null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False, default=str) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if hasattr(value, "tolist"):
        return _finite(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_version(path: Path, found: Any, known: int) -> None:
    if type(found) is not int or found != known:
        newer = type(found) is int and found > known
        remedy = "Upgrade diffinv." if newer else f"Set version = {known} at its top."
        got = "none" if found is None else repr(found)
        raise ValueError(f"{path}: the format's version must be {known}; got {got}. {remedy}")
