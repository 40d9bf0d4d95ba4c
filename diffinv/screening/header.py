"""Which of a table's columns describe scenarios, and in what units."""

from __future__ import annotations

import difflib
import logging
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from diffinv.files.config import fields
from diffinv.files.config.fields import Field
from diffinv.files.units import Scale, is_unit, key_of, scale_of, split_unit

logger = logging.getLogger("diffinv")
UNUSED = "The column %r is passed through unused. Did you mean %r?"
_LONGEST_KNOWN = 200  # characters
# Each way to give an inverter: the columns that select it, and all that it needs.
FORMS = {
    "RL": (("R", "L"), ("R", "L", "E", "i_max")),
    "LCL": (("R_i", "L_i", "R_g", "L_g"), ("R_i", "L_i", "C", "R_g", "L_g", "E", "i_max")),
    "data sheet": (("r_pu", "x_pu"), ("rating", "line_voltage", "r_pu", "x_pu")),
}


class Column(NamedTuple):
    header: str
    field: Field
    scale: Scale


class _Match(NamedTuple):
    field: Field
    unit: str
    certain: bool  # E_a may be a column of the user's own, rather than E in amperes


def _match(header: str) -> _Match | None:
    if len(header) > _LONGEST_KNOWN:
        return None
    name, unit = split_unit(header)
    if field := fields.find(name):
        return _Match(field, unit, True)
    for gap in list(re.finditer(r"[\s_]in[\s_]|[\s_,/]+", name))[:-5:-1]:
        if not unit and is_unit(name[gap.end() :]) and (field := fields.find(name[: gap.start()])):
            return _Match(field, name[gap.end() :], False)
    return None


def recognise(header: str) -> bool:
    return _match(header) is not None


def read_header(
    table: str, headers: Sequence[str], defaults: Collection[str], expected: Collection[str]
) -> dict[str, Column]:
    """The known columns. `defaults` need no column; `expected` are never taken for misspellings."""
    matches = {header: match for header in headers if (match := _match(header))}
    available = {match.field.column for match in matches.values()} | set(defaults)
    # A rating or a C means something of the user's own, unless a form that has it is in use.
    idle = {"rating", "line_voltage", "C"}
    for selectors, needs in FORMS.values():
        idle -= set(needs) if available.intersection(selectors) else set()
    columns: dict[str, Column] = {}
    for header, (field, unit, certain) in sorted(matches.items(), key=lambda m: not m[1].certain):
        if field.column in idle:
            continue
        if field.column in columns:
            other = columns[field.column].header
            if certain or not matches[other].certain:
                raise ValueError(
                    f"{table}: the columns {other!r} and {header.strip()!r} both give "
                    f"{field.column}; remove or rename one."
                )
            logger.warning("%s is read from the column %r, not %r.", field.column, other, header)
            continue
        try:
            scale = scale_of(unit, field.unit) if field.is_number else Scale()
        except ValueError as error:
            raise ValueError(f"{table}, column {header!r}: {error}.") from None
        columns[field.column] = Column(header, field, scale)
    for header in headers:
        if header not in matches and header not in expected and key_of(header) != "project":
            _warn_if_misspelt(header, columns)
    _check_enough(table, set(columns) | set(defaults))
    return columns


def _warn_if_misspelt(header: str, present: Collection[str]) -> None:
    absent = {key_of(column): column for column in fields.fields() if column not in present}
    name = split_unit(header)[0].lower()
    key = key_of(name)
    close = [absent[k] for k in difflib.get_close_matches(key, absent, n=1, cutoff=0.75)]
    for column in absent.values():
        swapped = len(key) > 2 and sorted(key) == sorted(key_of(column))
        one_off = len(name) == len(column) == 3 and name[:2] == column[:2] and name[1] == "_"
        extended = len(column) > 2 and re.match(rf"{column.lower()}[\W_]", name)
        close += [column] if swapped or one_off or extended else []
    if close:
        logger.warning(UNUSED, header, close[0])


def _check_enough(table: str, available: set[str]) -> None:
    forms = [needs for selectors, needs in FORMS.values() if available.intersection(selectors)]
    lacks = ([c for c in needs if c not in available] for needs in forms or [FORMS["RL"][1]])
    missing = min(lacks, key=len) + [c for c in ["controller"] if c not in available]
    for moment in ("before", "after"):
        absent = [c for name in fields.OUTPUTS if (c := f"{name}_{moment}") not in available]
        missing += [f"two of p_{moment}, q_{moment} and v_{moment}"] * (len(absent) > 1)
    if missing:
        raise ValueError(
            f"{table} lacks {', '.join(missing)}. Give each as a column of a table or a key of a "
            "config; `diffinv example` writes one of either."
        )
