"""Which encoding a text file has."""

from __future__ import annotations

import codecs
import logging
import re
from pathlib import Path
from typing import NamedTuple

logger = logging.getLogger("diffinv")
LONGEST_LINE = 100_000  # characters
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = re.compile("[\udc80-\udcff]")  # what surrogateescape makes of a byte that does not fit
_FOREIGN = re.compile("[\udc80-\udcff]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]|[^\0-\x7f\udc80-\udcff]")


class Text(NamedTuple):
    encoding: str
    lines: int


def inspect(path: Path, encoding: str | None = None) -> Text:
    """Read a file through once, so that nothing in it can stop a job half way."""
    try:
        chosen = _marked(path) if encoding is None else codecs.lookup(encoding).name
        return _scan(path, "utf-8-sig" if chosen == "utf-8" else chosen, guessing=encoding is None)
    except LookupError:
        raise ValueError(f"encoding must be a name such as cp1251; got {encoding!r}.") from None
    except UnicodeError as error:
        raise ValueError(f"{path} is not text in {chosen}: {error}. Save it as UTF-8.") from None


def read_text(path: Path, most_bytes: int) -> str:
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(f"{path} must be at most {most_bytes:,} bytes long; got {size:,}.")
    return path.read_text(inspect(path).encoding)


def _marked(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return name
    return "utf-8"


def _scan(path: Path, encoding: str, guessing: bool) -> Text:
    lines, unfinished, stray, foreign = 0, 0, None, False
    with path.open(encoding=encoding, errors="surrogateescape") as file:
        while block := file.read(LONGEST_LINE):
            first_end = block.find("\n")
            if unfinished + (len(block) if first_end < 0 else first_end) > LONGEST_LINE:
                raise ValueError(
                    f"{path}, line {lines + 1}: a line must have at most {LONGEST_LINE:,} "
                    "characters. Check that this is the right file."
                )
            if not block.isascii():
                if stray is None and (found := _STRAY.search(block)):
                    stray = lines + 1 + block.count("\n", 0, found.start())
                foreign = foreign or bool(_FOREIGN.search(block))
            unfinished = len(block) - 1 - block.rfind("\n") + (unfinished if first_end < 0 else 0)
            lines += block.count("\n")
    if stray is not None:
        if foreign or not guessing or encoding != "utf-8-sig":
            expected = "UTF-8, UTF-16 or Windows-1252" if guessing else encoding
            raise ValueError(
                f"{path}, line {stray}: the file is not text in {expected} throughout. Save it as "
                "UTF-8, or name a table's encoding, as in --encoding cp1251."
            )
        logger.warning("%s is not UTF-8, so it is read as Windows-1252.", path)
        encoding = "cp1252"
    return Text(encoding, lines + bool(unfinished))
