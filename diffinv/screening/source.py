"""Scenarios from a table, from a config's ranges, or from a table with a config's defaults."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import logging
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
import torch

from diffinv.controllers.base import Controller
from diffinv.files import registry
from diffinv.files.config import Config, describes_controller, fields, ranges
from diffinv.files.config.ranges import Range
from diffinv.files.storage import digest_of
from diffinv.files.tables import Chunk, Reading, Table, numbers, open_table
from diffinv.files.units import key_of
from diffinv.model.grid import Grid
from diffinv.screening.cases import Builder, too_many_steps
from diffinv.screening.cells import Cells, Remarks, field_of
from diffinv.screening.header import UNUSED, Column, column_of, read_header, recognise
from diffinv.simulation.settings import MOST_STEPS, Settings

logger = logging.getLogger("diffinv")
MOST_IN_MEMORY = 2 * 10**6  # rows, for the commands that do not stream
RESULTS = pl.Schema(
    {
        "status": pl.String,
        "feasible": pl.Boolean,
        "safe": pl.Boolean,
        "p_setpoint": pl.Float64,
        "q_setpoint": pl.Float64,
        "v_setpoint": pl.Float64,
        "headroom": pl.Float64,
        "peak_current": pl.Float64,
        "final_current": pl.Float64,
        "time_above_limit": pl.Float64,
        "settling_time": pl.Float64,
        "tracking_error": pl.Float64,
        "pole_slips": pl.Int64,
        "voltage_limited": pl.Boolean,
        "verdict": pl.String,
    }
)


@dataclass(frozen=True)
class Source:
    table: Table
    config: Config
    columns: dict[str, Column]
    defaults: dict[str, Any]
    recording: Grid | None
    path: Path | None = None  # the table's
    reading: Reading = dataclasses.field(default_factory=Reading)

    @classmethod
    def of_config(cls, config: Config, controller: Controller | None = None) -> Source:
        config = config if controller is None else config.with_controller(controller)
        total = ranges.count(config.ranges, config.samples)
        for column, spread in config.ranges.items():
            if spread.kind == "each" and len(spread.values) != total:
                raise ValueError(
                    f"The gains hold {len(spread.values):,} values of {column}, one for each "
                    f"inverter, but {config.path} has {total:,} scenarios."
                )
        table = ranges.generate(str(config.path), config.ranges, config.samples, config.seed)
        table = dataclasses.replace(table, place="scenario")
        defaults = {c: v for c, v in config.values.items() if c not in config.ranges}
        columns, defaults = _columns(table, defaults, ["scenario"], config.values)
        return cls(table, config, columns, defaults, config.read_recording())

    @classmethod
    def of_table(cls, table: Table, config: Config, controller: Controller | None = None) -> Source:
        """With a `controller`, every row has that one, whatever its own cells say."""
        config = config if controller is None else config.with_controller(controller)
        defaults = {c: v for c, v in config.values.items() if not isinstance(v, Range)}
        columns, defaults = _columns(table, defaults, list(RESULTS), defaults)
        if controller is not None:
            columns = {c: column for c, column in columns.items() if not describes_controller(c)}
        _warn_of_project(table)
        for column, spread in config.ranges.items():
            if spread.kind == "each":
                raise ValueError(
                    "Gains for each inverter cannot be laid over a table. Have tune write the "
                    "table itself, with -o tuned.csv, and use that."
                )
            if not {column, fields.twin(column)} & columns.keys():
                raise ValueError(
                    f"{config.path} gives a range for {column}, but beside a table a config only "
                    "gives defaults. Make it one value, or a column of the table."
                )
            logger.warning("The config's range for %s is not used: the table gives it.", column)
        return cls(table, config, columns, defaults, config.read_recording())

    @classmethod
    def of_file(
        cls, path: Path, config: Config, reading: Reading, controller: Controller | None = None
    ) -> Source:
        source = cls.of_table(open_table(path, recognise, reading), config, controller)
        return dataclasses.replace(source, path=path, reading=reading)

    def __post_init__(self) -> None:
        t_end, dt = self.defaults.get("t_end", 1.0), self.defaults.get("dt", 1e-4)
        if t_end / dt > MOST_STEPS:
            raise ValueError(f"{too_many_steps(t_end, dt)}.")
        settings = Settings.checked(t_end, dt, None, self.defaults.get("rtol"), None, 1)
        settings.check_precision(torch.float64)

    @functools.cached_property
    def remarks(self) -> Remarks:
        switched = ("grid.recording", *registry.WRAPPERS)  # unread only if the config says so
        keys = [c for c in self.defaults if c in self.config.written]
        return Remarks([key for key in keys if field_of(key).section not in switched])

    @property
    def title(self) -> str:
        return Path(self.table.name).name

    @property
    def files(self) -> list[Path]:
        return [*filter(None, [self.path]), *self.config.files]

    def check_fits_in_memory(self, command: str) -> None:
        if self.table.length > MOST_IN_MEMORY:
            raise ValueError(
                f"{command} takes at most {MOST_IN_MEMORY:,} scenarios; got {self.table.length:,}. "
                "Give it a sample, and screen the whole with evaluate."
            )

    def record(self) -> dict[str, Any]:
        """All that decides the results."""
        settings = self.config.record()
        t_end = 1.0 if self.recording is None else "1 s, or to the end of the recording"
        settings["values"] = {"t_end": t_end, "dt": 1e-4} | settings["values"]
        if self.path is None:
            return settings
        table = {"sha256": digest_of(self.path), "columns_used": sorted(self.columns)}
        return settings | {"table": table | self.reading._asdict()}

    def builder(self, chunk: Chunk, device: torch.device | str = "cpu") -> Builder:
        cells = Cells(self.table, chunk, self.columns, self.defaults, self.remarks)
        return Builder(cells, self.recording, torch.device(device), self.config.requirements)

    def numeric_text(self) -> list[str]:
        """The headers of the known columns that hold numbers as text."""
        headers = (c.header for c in self.columns.values() if c.field.is_number)
        return [header for header in headers if self.table.schema[header] == pl.String]

    def echoed(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The rows as given, but that known numbers have a decimal point, as the results do."""

        def with_point(text: pl.Series) -> pl.Series:
            if numbers.plain(text, self.table.decimal) is not None:
                return text
            tidy = numbers.normalised(text, self.table.decimal)
            return tidy.zip_with(tidy.cast(pl.Float64, strict=False).is_not_null(), text)

        return frame.with_columns(with_point(frame[header]) for header in self.numeric_text())


def _columns(
    table: Table, defaults: dict[str, Any], expected: list[str], configured: Collection[str]
) -> tuple[dict[str, Column], dict[str, Any]]:
    """With a config's first setpoint and no second anywhere, the inverter stays on the first."""
    named = [*configured, *filter(None, map(column_of, table.schema))]
    firsts = [column for column in named if "_before" in column]
    steady = {*firsts} & {*configured} and not any(
        c.endswith(("_after", "_after_pu")) for c in named
    )
    same = {first.replace("_before", "_after"): first for first in firsts if steady}
    columns = read_header(table.name, list(table.schema), [*defaults, *same], expected)
    columns |= {after: columns[before] for after, before in same.items() if before in columns}
    return columns, defaults | {a: defaults[b] for a, b in same.items() if b in defaults}


def _warn_of_project(table: Table) -> None:
    """A column "project" holds the user's project, unless it holds yes and no."""
    flag = fields.fields()["project_setpoint"]
    for header in (header for header in table.schema if key_of(header) == "project"):
        first = [span.load().frame[header] for span in itertools.islice(table.spans(100), 1)]
        words = {str(word) for cells in first for word in cells.drop_nulls()}
        if words and all(fields.option_index(flag, word) is not None for word in words):
            logger.warning(UNUSED, header, flag.column)
