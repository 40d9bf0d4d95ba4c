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
# As the California Energy Commission's list of inverters has them.
_ALIASES = {"paco": "rating", "vac": "line_voltage"}


class Form(NamedTuple):
    """A way to give an inverter."""

    selectors: tuple[str, ...]  # any of which shows that it is meant
    needs: tuple[str, ...]
    defaults: dict[str, float]
    optional: tuple[str, ...]


_AT_60 = {"frequency": 60.0}
FORMS = {
    "RL": Form(("R", "L"), ("R", "L", "E", "i_max"), _AT_60, ("R_grid", "L_grid")),
    "LCL": Form(
        ("R_i", "L_i", "R_g", "L_g"),
        ("R_i", "L_i", "C", "R_g", "L_g", "E", "i_max"),
        _AT_60,
        ("R_grid", "L_grid", "R_d"),
    ),
    "data sheet": Form(
        ("r_pu", "x_pu"),
        ("rating", "line_voltage", "r_pu", "x_pu"),
        _AT_60 | {"current_limit_pu": 1.0},
        ("scr",),
    ),
}
LCL_SHEET = ("c_pu", "r_out_pu", "x_out_pu")  # what a data sheet needs besides, for an LCL filter


class Column(NamedTuple):
    header: str
    field: Field
    scale: Scale
    unit: str = ""  # as the header has it


class _Match(NamedTuple):
    field: Field
    unit: str
    certain: bool  # E_a may be a column of the user's own, rather than E in amperes


def _match(header: str) -> _Match | None:
    if len(header) > _LONGEST_KNOWN:
        return None
    name, unit = split_unit(header)
    if field := _field(name, unit):
        return _Match(field, unit, True)
    if alias := _ALIASES.get(key_of(name)):
        return _Match(fields.fields()[alias], unit, False)
    for gap in list(re.finditer(r"[\s_]in[\s_]|[\s_,/]+", name))[:-5:-1]:
        ending = name[gap.end() :]
        if not unit and is_unit(ending) and (field := _field(name[: gap.start()], ending)):
            return _Match(field, ending, False)
    return None


def _field(name: str, unit: str) -> Field | None:
    field = fields.find(name)
    if field and "_pu" not in field.column and unit.lower() in ("pu", "p.u.", "%"):
        return fields.find(fields.twin(field.column) or name)
    return field


def recognise(header: str) -> bool:
    return _match(header) is not None


def column_of(header: str) -> str | None:
    match = _match(header)
    return match and match.field.column


def read_header(
    table: str, headers: Sequence[str], defaults: Collection[str], expected: Collection[str]
) -> dict[str, Column]:
    """The known columns. `defaults` need no column; `expected` are never taken for misspellings."""
    matches = {header: match for header in headers if (match := _match(header))}
    available = {match.field.column for match in matches.values()} | set(defaults)
    # A rating or a C means something of the user's own, unless a form that has it is in use.
    idle = {"rating", "line_voltage", "C"}
    for form in _forms(available):
        idle -= set(form.needs)
    columns: dict[str, Column] = {}
    for header, (field, unit, certain) in sorted(matches.items(), key=lambda m: not m[1].certain):
        if field.column in idle:
            needs = next(form.needs for form in FORMS.values() if field.column in form.needs)
            others = ", ".join(column for column in needs if column != field.column)
            if not unit or is_unit(unit):
                logger.warning(
                    "The column %r is passed through unused. It goes with %s.", header, others
                )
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
        if key_of(split_unit(header)[0]) in _ALIASES:
            logger.warning("The column %r is read as %s, of three phases.", header, field.column)
            unit = re.sub("W$", "VA", unit)  # such a list rates an inverter at unity power factor
        try:
            scale = scale_of(unit, field.unit) if field.is_number else Scale()
        except ValueError as error:
            raise ValueError(f"{table}, column {header!r}: {error}.") from None
        columns[field.column] = Column(header, field, scale, unit)
    for header in headers:
        if header not in matches and header not in expected and key_of(header) != "project":
            _warn_if_misspelt(header, columns)
    _check_enough(table, set(columns) | set(defaults))
    return columns


def _warn_if_misspelt(header: str, present: Collection[str]) -> None:
    absent = {key_of(column): column for column in fields.fields() if column not in present}
    name = split_unit(header)[0].lower()
    if "dc" in (key := key_of(name)):  # nothing here is on an inverter's DC side
        return
    close = [absent[k] for k in difflib.get_close_matches(key, absent, n=1, cutoff=0.75)]
    for column in absent.values():
        swapped = len(key) > 2 and sorted(key) == sorted(key_of(column))
        one_off = len(name) == len(column) == 3 and name[:2] == column[:2] and name[1] == "_"
        extended = len(column) > 2 and re.match(rf"{column.lower()}[\W_]", name)
        close += [column] if swapped or one_off or extended else []
    if close:
        logger.warning(UNUSED, header, close[0])


def _forms(available: set[str]) -> list[Form]:
    return [form for form in FORMS.values() if available.intersection(form.selectors)]


def _check_enough(table: str, available: set[str]) -> None:
    available |= {twin for column in available if (twin := fields.twin(column))}
    forms = _forms(available) or FORMS.values()
    lacks = ([column for column in form.needs if column not in available] for form in forms)
    missing = min(lacks, key=len) + [c for c in ["controller"] if c not in available]
    for moment in ("before", "after"):
        absent = [c for name in fields.OUTPUTS if (c := f"{name}_{moment}") not in available]
        missing += [f"two of p_{moment}, q_{moment} and v_{moment}"] * (len(absent) > 1)
    if missing:
        raise ValueError(
            f"{table} lacks {', '.join(missing)}. Give each as a column of a table or a key of a "
            "config; `diffinv example` writes one of either."
        )
