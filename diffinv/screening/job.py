"""Evaluate a table into a file: in chunks, across ranks, and resumably."""

from __future__ import annotations

import contextlib
import functools
import io
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from diffinv.files.storage import digest_of, to_json, versions, write_whole
from diffinv.files.tables.table import Span
from diffinv.files.work import Work
from diffinv.screening.evaluate import renamed, results_of
from diffinv.screening.output import check_format, write_table
from diffinv.screening.ranks import Ranks
from diffinv.screening.source import RESULTS, Source
from diffinv.screening.summary import PLACE, Summary

logger = logging.getLogger("diffinv")
FORMAT, VERSION = "diffinv.results", 1


def record_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.json")


@contextlib.contextmanager
def resumable(output: Path, job: dict[str, Any], ranks: Ranks) -> Iterator[Work]:
    """The job's folder of finished pieces, which is removed only if the block ends well."""
    work = Work(output, job | {"device": ranks.device.partition(":")[0]})
    if ranks.leads:
        work.open()
    ranks.agree_on(work.key)
    if not work.folder.is_dir():
        raise ValueError(
            f"Rank {ranks.rank} cannot see {work.root}; write to a shared file system."
        )
    yield work
    if ranks.leads:
        work.close()


def finished_pieces(
    work: Work,
    ranks: Ranks,
    chunks: Iterable[tuple[int, int, Callable[[], pl.DataFrame]]],
    progress: Callable[[int], object],
) -> Iterator[pl.DataFrame]:
    """Do this rank's share of the (start, stop, task) chunks that are left, and wait for the rest.

    The pieces are read back one at a time, in order.
    """
    names, reused = [], 0
    for i, (start, stop, task) in enumerate(chunks):
        names.append(name := f"{start}-{stop}.piece")
        if i % ranks.size == ranks.rank:
            if work.get(name) is None:
                work.put(name, task().write_ipc(None, compression="lz4").getvalue())
            else:
                reused += 1
        progress(stop)
    if reused := sum(ranks.gather(reused)):
        logger.warning("Resumed: %d of %d chunks were already done.", reused, len(names))

    def read(name: str) -> pl.DataFrame:
        if (stored := work.get(name)) is None:
            raise ValueError(f"{work.folder / name} was lost or damaged; run again.")
        return pl.read_ipc(io.BytesIO(stored))

    return map(read, names)


def evaluate_into(
    output: Path,
    source: Source,
    ranks: Ranks,
    chunk_size: int,
    progress: Callable[[int], object],
    finish: Callable[[Summary, dict[str, Any]], object],
) -> Summary | None:
    """The leading rank writes the results, calls `finish` and returns the summary."""
    check_format(output, source.table.schema)
    stamps = _stamps(source)
    record = {"format": FORMAT, "version": VERSION, "versions": versions(), **source.record()}
    names = renamed(source.table.schema)
    with resumable(output, record, ranks) as work:

        def evaluated(span: Span) -> pl.DataFrame:
            chunk = span.load()
            rows = source.echoed(chunk.frame).rename(names)
            rows = rows.hstack(results_of(source.builder(chunk, ranks.device)))
            if _stamps(source) != stamps:
                raise ValueError(f"{source.table.name} changed while it was read; run again.")
            return rows.with_columns(pl.Series(PLACE, chunk.places))

        spans = source.table.spans(chunk_size)
        chunks = ((span.start, span.stop, functools.partial(evaluated, span)) for span in spans)
        pieces = finished_pieces(work, ranks, chunks, progress)
        if not ranks.leads:
            return None
        summary = Summary(source.table.length, source.table.place)

        def frames() -> Iterator[pl.DataFrame]:
            rows = None
            for rows in pieces:
                summary.add(rows)
                yield rows.drop(PLACE)
            if rows is None:
                empty = pl.DataFrame(schema=source.table.schema)
                yield empty.rename(names).hstack(RESULTS.to_frame())
            # From here until the new record is written, there is none rather than a wrong one.
            record_path(output).unlink(missing_ok=True)

        write_table(output, frames(), work.folder, source.numeric_text(), to_json(record))
        record |= {"results_sha256": digest_of(output), "summary": summary.as_json()}
        write_whole(record_path(output), to_json(record).encode(), work.folder)
        finish(summary, record)
    return summary


def _stamps(source: Source) -> tuple[int, ...]:
    if source.path is None:
        return ()
    status = source.path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
