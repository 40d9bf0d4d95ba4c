"""Which encoding a text file has."""

from __future__ import annotations

import codecs
import logging
import re
from pathlib import Path
from typing import NamedTuple

from diffinv.files.storage import check_size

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
        chosen = _marked(_head(path, 4096)) if encoding is None else _known(encoding)
        return _scan(path, "utf-8-sig" if chosen == "utf-8" else chosen, guessing=encoding is None)
    except UnicodeError as error:
        raise ValueError(f"{path} is not text in {chosen}: {error}. Save it as UTF-8.") from None


def read_text(path: Path, most_bytes: int) -> str:
    check_size(path, most_bytes)
    return path.read_text(inspect(path).encoding)


def decoded(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Text and its encoding, where a wrong guess could spoil nothing but names."""
    chosen = _guess(content) if encoding is None else _known(encoding)
    return content.decode(chosen, "replace").removeprefix("\ufeff"), chosen


def encoding_of(path: Path) -> str | None:
    """A guess at the code page of a file's top; None for Unicode."""
    guess = _guess(_head(path, 2**16).rpartition(b"\n")[0])
    return None if guess.startswith("utf") else guess


def _guess(content: bytes) -> str:
    if (marked := _marked(content[:4096])) != "utf-8":
        return marked
    words = re.findall(rb"[\x80-\xff]+", content)
    high = b"".join(words)
    # Recorders cut long names short, even inside a character.
    if 10 * content.decode("utf-8", "replace").count("\ufffd") <= len(high):
        return "utf-8"
    if sum(len(word) for word in words if len(word) > 2) < len(high) / 3:
        return "cp1252"  # accents, among plain letters
    pairs = b"".join(word[: len(word) // 2 * 2] for word in words)
    common = sum(
        0xA1 <= lead <= 0xD7 and trail >= 0xA1
        for lead, trail in zip(pairs[::2], pairs[1::2], strict=True)
    )
    not_cyrillic = sum(byte < 0xC0 for byte in high) / len(high)
    if common >= 0.45 * len(high) and not_cyrillic > 0.1:
        return "gbk"
    return "cp866" if not_cyrillic > 0.4 else "cp1251"


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)  # refuses the codecs that are not for text, too
    except (LookupError, TypeError, ValueError):
        raise ValueError(f"encoding must be a name such as cp1251; got {encoding!r}.") from None
    return codecs.lookup(encoding).name


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _marked(head: bytes) -> str:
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
