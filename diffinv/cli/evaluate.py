"""diffinv evaluate"""

from __future__ import annotations

import argparse
import contextlib
import functools
from typing import Any

from diffinv.cli.device import place
from diffinv.cli.display import Display
from diffinv.cli.inputs import input_files, source_of
from diffinv.files.storage import write_whole
from diffinv.screening.evaluate import CHUNK_SIZE
from diffinv.screening.job import evaluate_into, record_path
from diffinv.screening.ranks import joined
from diffinv.screening.summary import Summary
from diffinv.values import as_count


def run(arguments: argparse.Namespace) -> bool:
    source, output, size = source_of(arguments), arguments.output, arguments.chunk_size
    size = CHUNK_SIZE if size is None else as_count("--chunk-size", size)
    with joined() as ranks:
        outputs = [output, record_path(output), arguments.report]
        display = Display(arguments, outputs, input_files(arguments, source), ranks.leads)
        ranks = place(arguments.device, source, size, display, ranks)

        def finish(summary: Summary, record: dict[str, Any]) -> None:
            bar.close()
            display.summary(summary)
            display.say(f"Wrote {output}, and how it was made to {record_path(output)}.")
            if arguments.report or display.plot:
                from diffinv.screening import report

                display.draw(
                    *(functools.partial(draw, summary, source) for draw in report.DRAWINGS)
                )
                if arguments.report:
                    page = report.page(summary, source, record)
                    write_whole(arguments.report, page.encode(errors="replace"))
                    display.say(f"Wrote the report to {arguments.report}.")
            display.finish(
                {"output": str(output), "device": ranks.device, "summary": summary.as_json()}
            )

        with contextlib.ExitStack() as bar:
            progress = bar.enter_context(display.progress("Evaluating", source.table.length))
            summary = evaluate_into(output, source, ranks, size, progress, finish)
    return summary is None or summary.all_ok
