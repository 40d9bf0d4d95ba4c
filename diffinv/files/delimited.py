"""Split text into records, keeping the line of each and confining any damage to its own line."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TextIO

SEPARATORS = (",", ";", "\t", "|")
_UNCLOSED = "a quotation mark is never closed; close it or remove it"


class Records(NamedTuple):
    cells: list[list[str]]
    lines: Sequence[int]  # where each begins, counted from 1
    faults: dict[int, str]  # by position in `cells`


class Reader:
    """Polars cannot say on which line a record stood, so the standard library splits them."""

    def __init__(self, file: TextIO, separator: str) -> None:
        self._file, self._separator = file, separator
        self._returned: list[str] = []  # lines to be read again, last first
        self.position = 0  # lines consumed

    def read(self, count: int) -> Records:
        """The records that begin in the next `count` lines."""
        first = self.position + 1
        block = list(itertools.islice(self._again(), count))
        block += itertools.islice(self._file, count - len(block))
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
