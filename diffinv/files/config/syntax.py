"""TOML, within limits that keep its parser quick."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from diffinv.files.encoding import read_text

LARGEST_CONFIG = 10**7  # bytes
DEEPEST = 16  # parts of a key, or brackets within brackets
MOST_REPEATS = 5_000  # steps and events
_WORDS = re.compile(
    r'#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+(?:'{3,5})?|'[^'\n]*+'?"
)
_LONG_KEY = re.compile(rf"\.(?:[ \t]*+[\w-]++[ \t]*+\.){{{DEEPEST - 1}}}")
_REPEATED = re.compile(r"(?m)^[ \t]*+\[\[")


def read_toml(path: Path) -> dict[str, Any]:
    # A no-break space around a key comes from copying a web page.
    text = re.sub(r"(?m)^[^\"'\n]*", _plain_spaces, read_text(path, LARGEST_CONFIG))
    _check_shape(path, _WORDS.sub(_blanked, text))
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error!s:.200}. Words need quotation marks, and numbers a "
            "decimal point."
        ) from None


def check_repeats(count: int, prefix: str = "") -> None:
    if count > MOST_REPEATS:
        raise ValueError(
            f"{prefix}a config can hold at most {MOST_REPEATS:,} steps and events; got {count:,}. "
            "Give them as a recording, or as rows of a table."
        )


def _plain_spaces(found: re.Match[str]) -> str:
    return found[0].replace("\xa0", " ")


def _blanked(found: re.Match[str]) -> str:
    return "" if found[0].startswith("#") else "x" + "\n" * found[0].count("\n")


def _check_shape(path: Path, bare: str) -> None:
    """`bare` has no strings or comments."""
    data = np.frombuffer(bare.encode("ascii", "replace"), np.uint8)
    brackets = np.flatnonzero(np.isin(data, list(b"[]{}"), kind="table"))
    depth = np.where(np.isin(data[brackets], list(b"[{")), 1, -1).cumsum()
    long_key = _LONG_KEY.search(bare)
    if long_key or (depth > DEEPEST).any():
        at = long_key.start() if long_key else brackets[(depth > DEEPEST).argmax()]
        line = bare.count("\n", 0, at) + 1
        raise ValueError(
            f"{path}, line {line}: keys and brackets can nest at most {DEEPEST} deep. A config "
            "needs four levels; `diffinv example` writes one."
        )
    check_repeats(len(_REPEATED.findall(bare)), f"{path}: ")
