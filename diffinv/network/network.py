"""The entry point for networks."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from diffinv.network import matpower
from diffinv.network.events import Event
from diffinv.network.layout import Layout, listed
from diffinv.network.power_flow import PowerFlow, power_flow
from diffinv.network.simulate import simulate
from diffinv.network.trajectory import NetworkTrajectory
from diffinv.network.units import Units
from diffinv.simulation.requirements import Requirements
from diffinv.values import as_number, outside_compiled_graphs


class Network(Layout):
    """Buses, joined by lines, with generators and loads. Read one from a file, or build it.

    Attributes:
        buses: Their numbers, which may have gaps. Results keep this order.
        lines: `Lines`.
        generators: `Generators`.
        loads: `Loads`: constant power in the power flow, and constant impedance in time.
        shunts: `Loads` of constant impedance, by what they draw at 1 per unit.
        slack: The bus whose generators balance the rest. The default is the first generator's.
        base_power: The per-unit base, in volt-amperes.
        frequency: In hertz.
        slack_angle: The angle of the slack bus's voltage, in radians.
        out_of_service: Buses that nothing is joined to.
    """

    @classmethod
    def read(cls, source: str | Path, frequency: float = 60.0) -> Self:
        """Read a MATPOWER case.

        Args:
            source: A `.m` file, or a shipped case: "ieee14", "ieee39" or "ieee118".
            frequency: In hertz; the files do not hold it.
        """
        frequency, path = as_number("frequency", frequency, "hertz"), matpower.locate(source)
        try:
            text = path.read_text(encoding="utf-8", errors="replace")
            return cls(**matpower.parse(text), frequency=frequency)
        except ValueError as error:
            raise ValueError(f"In {path.name}: {error}") from None

    def with_loads(self, **values: Any) -> Self:
        """A copy with those fields of its `Loads` replaced."""
        return dataclasses.replace(self, loads=dataclasses.replace(self.loads, **values))

    def with_generators(self, **values: Any) -> Self:
        """A copy with those fields of its `Generators` replaced."""
        return dataclasses.replace(self, generators=dataclasses.replace(self.generators, **values))

    def with_lines(self, **values: Any) -> Self:
        """A copy with those fields of its `Lines` replaced."""
        return dataclasses.replace(self, lines=dataclasses.replace(self.lines, **values))

    def line(self, start: int, end: int) -> int:
        """The index of the line in service between two buses, given in either order."""
        first, second = self.lines.start, self.lines.end
        between = (first == start) & (second == end) | (first == end) & (second == start)
        if len(found := np.flatnonzero(between & self.lines.in_service)) != 1:
            got = f"lines {listed(found)} do: pass one's index" if len(found) else "none does"
            raise ValueError(f"One line in service must join buses {start} and {end}; {got}.")
        return int(found[0])

    @outside_compiled_graphs
    def power_flow(self) -> PowerFlow:
        """The voltages at rest, with gradients. Generators' reactive limits are not enforced.

        A scenario with no solution is flagged in `ok`; if none has one, the error names a bus.
        """
        return power_flow(self)

    @outside_compiled_graphs
    def simulate(
        self,
        units: Units | Sequence[Units] | None = None,
        t_end: float = 1.0,
        dt: float = 5e-5,
        save_every: int | None = 1,
        events: Event | Sequence[Event] | None = None,
        engine: str = "auto",
        *,
        requirements: Requirements | None = None,
    ) -> NetworkTrajectory:
        """Step the whole circuit, from rest on the power flow.

        The batch shapes of network, units and events broadcast, and gradients reach every tensor
        among them but the times of events. The arithmetic is always in float64.

        Args:
            units: `Units`, or several kinds of them.
            t_end: The horizon, in seconds. It is rounded up to whole steps.
            dt: The step, in seconds. It must divide the controllers' periods, and the times of
                events are rounded to it.
            save_every: Keep every so-manyth step, and the last; None keeps the two ends alone.
                The metrics do not depend on it.
            events: A `Fault`, `Trip`, `LoadStep` or `SetpointStep`, or several of them.
            engine: "fused" compiles a kernel. "torch" runs any controller on any device, and has
                second derivatives. "auto" takes the first if it can, and logs why if it cannot.
            requirements: What each unit must do to pass. By default, the usual ones: those for
                firmware if any unit runs as that.
        """
        return simulate(self, units, t_end, dt, save_every, events, engine, requirements)

    def __repr__(self) -> str:
        counts = {name: len(getattr(self, name)) for name in ("buses", "lines", "generators")}
        return f"Network({', '.join(f'{count} {name}' for name, count in counts.items())})"
