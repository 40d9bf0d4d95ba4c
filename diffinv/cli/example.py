"""diffinv example"""

from __future__ import annotations

import argparse
import sys

from diffinv.cli.main import EXAMPLES
from diffinv.files.storage import to_json, write_whole


def run(arguments: argparse.Namespace) -> bool:
    (path,) = EXAMPLES.glob(f"{arguments.name}.*")
    output, text = arguments.output, path.read_text("utf-8")
    if output is not None:
        if output.exists():
            raise ValueError(f"{output} exists already; name another file, or remove it.")
        write_whole(output, text.encode())
    if arguments.json:
        sys.stdout.write(to_json({"version": 1, "name": path.name, "text": text}))
    else:
        sys.stdout.write(text if output is None else f"Wrote {output}.\n")
    return True
