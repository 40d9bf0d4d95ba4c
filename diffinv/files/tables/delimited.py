"""Split text into records, keeping the line of each and confining any damage to its own line."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TextIO

import polars as pl

SEPARATORS = (",", ";", "\t", "|")
_UNCLOSED = "a quotation mark is never closed; close it or remove it"


class Records(NamedTuple):
    cells: list[list[str]]
    lines: Sequence[int]  # where each begins, counted from 1
    faults: dict[int, str]  # by position in `cells`


class Reader:
    """Polars splits the blocks in which each line is one full record. It cannot say on which line
    a record stood, nor skip a damaged one, so the standard library splits the others.
    """

    def __init__(self, file: TextIO, separator: str) -> None:
        self._file, self._separator = file, separator
        self._returned: list[str] = []  # lines to be read again, last first
        self.position = 0  # lines consumed

    def read(self, count: int) -> Records:
        """The records that begin in the next `count` lines."""
        first = self.position + 1
        block = self._take(count)
        try:
            cells = list(self._split(iter(block)))
            if len(cells) == len(block):
                self.position += len(block)
                return Records(cells, range(first, self.position + 1), {})
        except csv.Error:
            pass
        self._returned += reversed(block)
        cells, lines, faults = [], [], {}
        while self.position < first - 1 + len(block):
            lines.append(self.position + 1)
            record, whole = self._one()
            if not whole:
                faults[len(cells)] = _UNCLOSED
            cells.append(record)
        return Records(cells, lines, faults)

    def read_regular(self, count: int, width: int) -> pl.DataFrame | None:
        """The next `count` lines, if each is `width` well-formed cells; if not, none is read."""
        block, mark = self._take(count), rf"\x{ord(self._separator):02x}"
        lines = pl.Series(block, dtype=pl.String).str.strip_chars_end("\r\n")
        cell = rf'(?:"(?:[^"]|"")*"|[^" {mark}][^"{mark}]*|)'
        bare = lines.str.replace_all('"[^"]*"', "")
        if not (
            block
            and width > 1
            and (bare.str.count_matches(self._separator, literal=True) == width - 1).all()
            and lines.str.contains(f"^{cell}(?:{mark}{cell})*$").all()
        ):
            self._returned += reversed(block)
            return None
        self.position += len(block)
        header = self._separator.join(map(str, range(width)))
        text = "\n".join([header, lines.str.join("\n").item(), ""]).encode()
        return pl.read_csv(text, separator=self._separator, infer_schema=False)

    def _take(self, count: int) -> list[str]:
        block = self._returned[: -count - 1 : -1]
        del self._returned[len(self._returned) - len(block) :]
        return block + list(itertools.islice(self._file, count - len(block)))

    def _split(self, lines: Iterator[str], strict: bool = True) -> Iterator[list[str]]:
        padded = self._separator != "\t"
        return csv.reader(lines, delimiter=self._separator, skipinitialspace=padded, strict=strict)

    def _again(self) -> Iterator[str]:
        while self._returned:
            yield self._returned.pop()

    def _one(self) -> tuple[list[str], bool]:
        taken: list[str] = []

        def lines() -> Iterator[str]:
            for line in itertools.chain(self._again(), self._file):
                taken.append(line)
                yield line

        try:
            record = next(self._split(lines()))
        except csv.Error:
            # The lines that an open quotation swallowed are rows of their own.
            self._returned += reversed(taken[1:])
            self.position += 1
            alone = taken[0].rstrip("\r\n")
            return next(self._split(iter([alone]), strict=False)), alone.count('"') % 2 == 0
        self.position += len(taken)
        return record, True
