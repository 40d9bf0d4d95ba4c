"""A recording of the grid, as the profile of an event."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from diffinv.values import Value, as_value, check_below


def turned(speed: Tensor, acceleration: Tensor, seconds: Tensor) -> Tensor:
    """The angle gained in that time under a steady acceleration."""
    return (speed + acceleration * seconds / 2) * seconds


@dataclass(frozen=True, eq=False)
class Replay:
    """Columns of samples, in float64 on the host. Piece 0 is the time before the first."""

    t: Tensor
    voltage: Tensor
    frequency_offset: Tensor
    negative: Tensor | None = None
    angle: Tensor | None = None

    @classmethod
    def checked(
        cls, t: Value, voltage: Value, offset: Value, negative: Value | None, angle: Value | None
    ) -> Replay:
        def column(name: str, values: Value, unit: str) -> Tensor:
            return torch.as_tensor(as_value(name, values, unit), dtype=torch.float64).cpu()

        times, size = column("t", t, "seconds"), column("voltage", voltage, "per unit of E")
        offsets = column("frequency_offset", offset, "hertz")
        if times.dim() != 1 or len(times) < 2 or not times.shape == size.shape == offsets.shape:
            shapes = ", ".join(str(tuple(c.shape)) for c in (times, size, offsets))
            raise ValueError(
                f"A recording needs three columns of one shape (N ≥ 2,); got {shapes}."
            )
        times = times.detach() - times[0].detach()
        if (stalls := times.diff() <= 0).any():
            raise ValueError(f"t must increase; sample {int(stalls.nonzero()[0]) + 1} does not.")
        extras: dict[str, Tensor] = {}
        for name, values, unit, shape in (
            ("negative", negative, "per unit of E", (len(times), 2)),
            ("angle", angle, "radians", (len(times),)),
        ):
            if values is not None:
                extras[name] = column(name, values, unit)
                if (got := tuple(extras[name].shape)) != shape:
                    raise ValueError(f"{name} must have shape {shape}, as t has; got {got}.")
        if negative is not None:
            check_below("negative", extras["negative"].abs(), 10, "It is per unit, not in volts.")
        if angle is not None:
            remedy = "The angle is in radians, and unwrapped (numpy.unwrap)."
            check_below("A step of the angle", extras["angle"].diff().abs(), 3.2, remedy)
        return cls(times, size, offsets, **extras)

    def __call__(self, _: Mapping[str, Tensor], piece: Tensor, since: Tensor) -> dict[str, Tensor]:
        def at_piece(values: Tensor, before: float = 0.0) -> Tensor:
            after = values.new_zeros(len(self.t) - len(values))  # a slope ends with the samples
            table = torch.cat([values.new_full((1,), before), values, after])
            return table.to(dtype=since.dtype, device=since.device)[piece]

        def line(name: str, slope_name: str, values: Tensor, before: float) -> dict[str, Tensor]:
            slope = at_piece(values.diff() / gaps)
            return {name: at_piece(values, before) + slope * since, slope_name: slope}

        speeds, gaps = 2 * math.pi * self.frequency_offset, self.t.diff()
        if self.angle is None:
            angles = torch.cat([speeds.new_zeros(1), torch.cumulative_trapezoid(speeds, self.t)])
            acceleration = at_piece(speeds.diff() / gaps)
        else:
            angles, acceleration = self.angle - self.angle[0], torch.zeros_like(since)
            speeds = torch.cat([angles.diff() / gaps, speeds[-1:]])
        speed = at_piece(speeds)
        fields = line("magnitude", "slope", self.voltage, 1.0) | {
            "angle": at_piece(angles) + turned(speed, acceleration, since),
            "speed": speed + acceleration * since,
            "acceleration": acceleration,
        }
        if self.negative is not None:
            for axis, values in zip("dq", self.negative.unbind(-1), strict=True):
                fields |= line(f"negative_{axis}", f"negative_slope_{axis}", values, 0.0)
        return fields
