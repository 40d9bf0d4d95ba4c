"""A recorded grid: which bus of a file is replayed, on what base, and with what doubts."""

from __future__ import annotations

import dataclasses
import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from diffinv.files.recordings import buses, comtrade, doubts, levels
from diffinv.files.recordings.buses import Bus, Roles
from diffinv.files.recordings.measure import Measured, Unusable, measured
from diffinv.files.recordings.names import polar
from diffinv.files.recordings.record import Array, Channel, Record
from diffinv.files.recordings.stamps import Moment, seconds_at
from diffinv.files.recordings.tabular import read_table
from diffinv.files.storage import PathLike, check_size
from diffinv.files.tables import Reading
from diffinv.files.tables.numbers import Decimal
from diffinv.model.grid import Grid
from diffinv.values import Value, as_number, choose

logger = logging.getLogger("diffinv")
LARGEST_RECORDING = 10**9  # bytes
_MOST_TRIED, _MOST_LISTED = 30, 4  # buses


@dataclass(frozen=True)
class Recording:
    """What is replayed. `t` counts from the file's first sample, and voltages are per unit."""

    record: Record
    used: dict[str, str]  # what each channel was taken for
    t: Array
    voltage: Array
    negative: Array  # complex, against the positive sequence
    angle: Array | None
    frequency_offset: Array
    nominal_voltage: float | None
    nominal_frequency: float | None

    def grid(self, at: Value = 0.0) -> Grid:
        for doubt in self.record.doubts:
            logger.warning("%s: %s", self.record.path, doubt)
        negative = np.stack([self.negative.real, self.negative.imag], -1)
        return Grid.recorded(
            self.t,
            self.voltage,
            self.frequency_offset,
            at,
            negative=negative if negative.any() else None,
            angle=self.angle,
        )


def read_recording(
    path: PathLike,
    *,
    start: Moment | None = None,
    stop: Moment | None = None,
    at: Value = 0.0,
    nominal_voltage: float | None = None,
    nominal_frequency: float | None = None,
    voltage_columns: Sequence[str] | None = None,
    frequency_column: str | None = None,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    sheet: str | None = None,
) -> Grid:
    """A grid that replays a recorded event: both sequences of its voltage, and their angle.

    The file is COMTRADE (`.cfg` beside `.dat`, or `.cff`) or a table (CSV, Excel or Parquet), and
    holds waveforms, phasors, RMS voltages or a frequency. What is doubtful in it is logged as a
    warning. Simulate a long recording with `rtol`.

    Args:
        path: The file.
        start: Where the replay begins: seconds after the first sample, or a time on the file's
            own clock, such as "12:33:00".
        stop: Where it ends, likewise. Then the last voltage and the settled frequency hold.
        at: When the replay begins in the simulation, in seconds.
        nominal_voltage: The recorded voltage that stands for the inverter's E, in volts RMS on
            the primary side; line to line if the channels are. The default is the first one
            replayed, unless that lies inside a sag; or 1 for a column marked as per unit.
        nominal_frequency: The recorded frequency that stands for the inverter's own, in hertz.
            The default is the file's, or else the nearer of 50 and 60.
        voltage_columns: The names of one bus's columns or channels. By default, the first bus
            that is alive.
        frequency_column: The name of the frequency's.
        encoding: That of the file's names, such as "cp1251", if they come out garbled.
        decimal: "point" or "comma", for a table whose numbers leave it open.
        sheet: The sheet of a workbook.
    """
    return understand(
        Path(path),
        start=start,
        stop=stop,
        nominal_voltage=nominal_voltage,
        nominal_frequency=nominal_frequency,
        voltage_columns=voltage_columns,
        frequency_column=frequency_column,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    ).grid(at)


@np.errstate(all="ignore")
def understand(
    path: Path,
    *,
    start: Moment | None = None,
    stop: Moment | None = None,
    nominal_voltage: float | None = None,
    nominal_frequency: float | None = None,
    voltage_columns: Sequence[str] | None = None,
    frequency_column: str | None = None,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    sheet: str | None = None,
) -> Recording:
    """All that `read_recording` finds out."""
    if nominal_voltage is not None:
        nominal_voltage = as_number("nominal_voltage", nominal_voltage, "volts RMS")
    if nominal_frequency is not None:
        nominal_frequency = as_number("nominal_frequency", nominal_frequency, "hertz")
    if decimal is not None:
        choose("decimal", decimal, ("point", "comma"))
    chosen = None if voltage_columns is None else [str(n) for n in np.ravel(voltage_columns)]
    for file in comtrade.files_of(path):
        check_size(file, LARGEST_RECORDING, "Export the part around the event")
    if path.suffix.lower() in comtrade.SUFFIXES:
        record = comtrade.read_comtrade(path, encoding)
    else:
        named = [*(chosen or ()), str(frequency_column)]
        record = read_table(path, Reading(encoding, decimal, sheet), named)
    record = dataclasses.replace(record, channels=polar(record.channels))
    bus, found = _best_bus(record, chosen, frequency_column, nominal_frequency)

    t = _replayed_times(record, found.t, start, stop)
    base = None if bus is None else levels.base_voltage(record, bus, found, t[0], nominal_voltage)
    voltage = np.interp(t, found.t, found.positive) / (base or 1.0)
    negative = np.interp(t, found.t, found.negative) / (base or 1.0)
    if not (worst := (voltage + abs(negative)).max()) < 10:
        raise ValueError(
            f"{path}: the voltage reaches {worst:.3g} per unit at "
            f"{record.when(t[voltage.argmax()])}; mend that sample, or give nominal_voltage."
        )
    angle, sound = None, np.ones(len(t), bool)
    if found.angle is not None:
        angle = np.interp(t, found.t, found.angle) - np.interp(t[0], found.t, found.angle)
        # This slope, unlike np.gradient's, integrates to the angle at uneven times too.
        offset = np.gradient(angle) / np.gradient(t) / (2 * math.pi)
        sound = (voltage > 0.5) & (abs(offset) < 5)
    elif found.offset is not None:
        offset = np.interp(t, found.t, found.offset)
    else:
        offset = np.zeros_like(t)
        record.doubts.append("it has no frequency, so the replay keeps the nominal one.")
    doubts.of_replay(record, t, voltage, offset, found.nominal_frequency or 50.0)
    offset[-1] = levels.settled_offset(t, offset, sound)
    since = t - record.times.seconds[0]
    return Recording(
        record, found.used, since, voltage, negative, angle, offset, base, found.nominal_frequency
    )


def _replayed_times(record: Record, t: Array, start: Moment | None, stop: Moment | None) -> Array:
    begin = t[0] if start is None else seconds_at("start", start, record.times)
    end = t[-1] if stop is None else min(t[-1], seconds_at("stop", stop, record.times))
    if not (record.times.seconds[0] <= begin and max(begin, t[0]) < end):
        first, length = record.times.first, t[-1] - record.times.seconds[0]
        raise ValueError(
            f"start must lie in the recording, and before stop; got {start} and {stop}. "
            f"{record.path} lasts {length:g} s{f' from {first}' if first else ''}."
        )
    return np.concatenate([[begin], t[(t > begin + 1e-9) & (t < end - 1e-9)], [end]])


def _best_bus(
    record: Record, chosen: list[str] | None, frequency: str | None, nominal: float | None
) -> tuple[Bus | None, Measured]:
    roles = buses.roles_in(record)
    named = None if frequency is None else buses.named(record, "frequency_column", frequency)
    if chosen is None:
        candidates = list(itertools.islice(buses.buses_in(roles), _MOST_TRIED))
    else:
        candidates = [buses.chosen_bus(record, roles, chosen)]
    faults: dict[int, str] = {}
    for i, bus in enumerate(candidates):
        tried = {c for j in faults if not candidates[j].guessed for c in candidates[j].voltages}
        if tried and len(bus.voltages) == 1:
            break  # beside dead phases, a lone voltage is a battery's or a synchroniser's
        attempt = dataclasses.replace(record, doubts=[])
        try:
            found = measured(attempt, roles, bus, named, nominal)
        except Unusable as error:
            faults[i] = str(error)
            continue
        record.doubts.extend(_choice(bus, candidates) + attempt.doubts)
        return bus, found
    if faults:
        raise ValueError(f"{record.path}: {next(iter(faults.values()))}.")
    return None, _frequency_alone(
        record, roles, named or buses.frequency_of(record, roles, None), nominal
    )


def _choice(bus: Bus, candidates: list[Bus]) -> list[str]:
    """Line voltages beside the phases of a bus are no choice; another bus is."""
    others = [b for b in candidates if b is not bus and b.kind == bus.kind]
    others = [b for b in others if not {*b.voltages} & {*bus.voltages} and b.guessed <= bus.guessed]
    if not others:
        return [f"{bus.names} are taken for three phases, since their waves look so."] * bus.guessed
    listed = " or ".join(other.names for other in others[:_MOST_LISTED])
    more = f", among {len(others)} others" * (len(others) > _MOST_LISTED)
    return [f"the bus {bus.names} is taken. For another, set voltage_columns to {listed}{more}."]


def _frequency_alone(
    record: Record, roles: Roles, frequency: Channel | None, nominal: float | None
) -> Measured:
    voltages = [c.name for c, role in roles.items() if role.quantity == "voltage"]
    if voltages or frequency is None:
        names = ", ".join(channel.name for channel in record.channels)
        raise ValueError(
            f"{record.path} needs three phases, two line voltages, one voltage or a frequency; "
            f"got {voltages[:9] or 'none'} among {names:.400}. Name them with voltage_columns."
        )
    t = record.times.seconds
    offset, nominal, _ = doubts.frequency_offset(record, frequency, nominal)
    doubts.of_times(record)
    record.doubts.append("it has no voltage, so the replay keeps 1 per unit.")
    ones, used = np.ones(len(t)), {frequency.name: "frequency"}
    return Measured(t, ones, 0j * ones, None, offset, nominal, used)
