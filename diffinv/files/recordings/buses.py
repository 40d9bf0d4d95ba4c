"""Which channels belong together, as the voltages of one bus."""

from __future__ import annotations

import collections
import difflib
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from diffinv.files.recordings.names import Kind, Role, roles_of
from diffinv.files.recordings.record import Channel, Record
from diffinv.values import choose

Roles = dict[Channel, Role]
# From the strictest to the loosest, what the channels of a bus have in common.
_KEYS: tuple[Callable[[Channel, Role], object], ...] = (
    lambda channel, role: (role.letters, role.stem, channel.circuit),
    lambda channel, role: (role.letters, role.stem),
    lambda channel, role: (role.letters, re.sub(r"\d", "", role.stem)),
)


@dataclass(frozen=True)
class Bus:
    """Three phases; two or three line voltages; the sequences; or one voltage of unknown kind."""

    kind: Kind
    voltages: list[Channel]
    guessed: bool = False  # three neighbours, which only their waves can show to be phases

    @property
    def names(self) -> str:
        return json.dumps([channel.name for channel in self.voltages], ensure_ascii=False)


def roles_in(record: Record) -> Roles:
    return dict(zip(record.channels, roles_of(record.channels), strict=True))


def named(record: Record, argument: str, name: str) -> Channel:
    by_name = {" ".join(channel.name.split()): channel for channel in record.channels}
    return by_name[choose(argument, " ".join(str(name).split()), by_name)]


def chosen_bus(record: Record, roles: Roles, names: Sequence[str]) -> Bus:
    channels = [named(record, "voltage_columns", name) for name in names]
    found = next(buses_in({c: roles[c] for c in channels}), None)
    if found and len(found.voltages) == len(channels):
        return found
    if len(set(channels)) == len(channels) and len(channels) in (1, 3):
        return Bus("phase" if len(channels) == 3 else "unknown", channels)
    raise ValueError(
        "voltage_columns must name three phases, two or three line voltages, or one voltage; "
        f"got {list(names)}."
    )


def buses_in(roles: Roles) -> Iterator[Bus]:
    """Those that tell the most come first, and otherwise in the file's order."""
    left = {c: role for c, role in roles.items() if role.quantity == "voltage"}
    order = {channel: i for i, channel in enumerate(roles)}

    def sets(kind: Kind, least: int) -> Iterator[Bus]:
        found = []
        for key in _KEYS:
            groups: dict[object, list[list[Channel]]] = collections.defaultdict(
                lambda: [[], [], []]
            )
            for channel, role in left.items():
                if role.kind == kind:
                    groups[key(channel, role)][role.place].append(channel)
            for group in groups.values():
                if len(present := [channels for channels in group if channels]) >= least:
                    found += [Bus(kind, list(each)) for each in zip(*present, strict=False)]
            for channel in (channel for bus in found for channel in bus.voltages):
                left.pop(channel, None)
        extreme = re.compile(r"\b(min|max)")  # a meter's averages tell more
        yield from sorted(
            found,
            key=lambda b: (bool(extreme.search(roles[b.voltages[0]].stem)), order[b.voltages[0]]),
        )

    yield from sets("phase", 3)
    yield from sets("line", 3)
    yield from sets("line", 2)
    rest = [c for c, role in left.items() if role.kind in ("phase", "unknown")]
    for i in range(len(rest) - 2):
        if order[rest[i + 2]] - order[rest[i]] in (2, 4):  # side by side, or with currents between
            yield Bus("phase", rest[i : i + 3], guessed=True)
    negatives = {role.stem: c for c, role in left.items() if role.kind == "negative"}
    for channel, role in left.items():
        if role.kind == "positive":
            yield Bus("positive", [channel, *filter(None, [negatives.get(role.stem)])])
    # Two phases of three would be a guess at the third.
    siblings = collections.Counter((r.kind, r.letters, r.stem) for r in left.values())
    for channel, role in left.items():
        alone = siblings[role.kind, role.letters, role.stem] == 1
        if role.kind == "unknown" or (role.kind in ("phase", "line") and alone):
            yield Bus("unknown", [channel])


def angles_of(bus: Bus, roles: Roles) -> list[Channel | None]:
    """For each voltage, the channel that holds its angle."""
    angles = [c for c, role in roles.items() if role.quantity == "angle"]
    voltages = [c for c, role in roles.items() if role.quantity == "voltage"]

    def angle_of(voltage: Channel) -> Channel | None:
        own = roles[voltage]
        alike = [c for c in angles if (roles[c].kind, roles[c].place) == (own.kind, own.place)]
        same = [c for c in alike if roles[c].stem == own.stem]
        rivals = [c for c in voltages if (roles[c].kind, roles[c].place) == (own.kind, own.place)]
        if len(same) == 1 or (len(alike) == 1 and len(rivals) <= 1):
            return (same or alike)[0]
        lone = len(angles) == 1 and voltage is bus.voltages[0] and len(rivals) <= 1
        return angles[0] if lone and roles[angles[0]].kind in ("unknown", "positive") else None

    return [angle_of(voltage) for voltage in bus.voltages]


def frequency_of(record: Record, roles: Roles, bus: Bus | None) -> Channel | None:
    found = [c for c, role in roles.items() if role.quantity == "frequency"]
    if len(found) < 2:
        return next(iter(found), None)
    stem = roles[bus.voltages[0]].stem if bus else ""
    nearest = max(found, key=lambda c: difflib.SequenceMatcher(None, stem, roles[c].stem).ratio())
    record.doubts.append(
        f"of {len(found)} frequencies, {nearest.name!r} is taken; frequency_column chooses another."
    )
    return nearest
