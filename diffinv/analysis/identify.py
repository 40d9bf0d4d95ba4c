"""Fit R, L and E to a log of an inverter's voltage and current."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffinv.analysis.regression import FEWEST_SAMPLES, best_fit, windowed
from diffinv.model.inverter import Inverter
from diffinv.values import (
    Batch,
    Value,
    as_count,
    as_number,
    as_value,
    common_shape,
    first_offender,
    outside_compiled_graphs,
)

NAMES = ("R", "L", "E")


@dataclass(frozen=True, eq=False)
class Identified:
    """What each log says of its circuit. `...` is the batch shape.

    Attributes:
        R: (...,), in ohms. Noise can take a very small one below zero.
        L: (...,), in henries.
        E: (...,), in volts RMS, line to neutral.
        angle: (...,), the grid's in the log's frame, in radians; NaN if it moves in that frame.
        covariance: (..., 3, 3), of R, L and E.
        degrees_of_freedom: (...,), behind the covariance.
        identifiable: (...,), False where the log cannot tell the parameters apart. The values
            there are NaN, and the variances infinite.
        consistent: (...,), False where the fit leaves more than noise unexplained, or gives a
            negative R or L. The values there may be further off than their errors say.
        frequency: As given, in hertz.
    """

    R: Tensor
    L: Tensor
    E: Tensor
    angle: Tensor
    covariance: Tensor
    degrees_of_freedom: Tensor
    identifiable: Tensor
    consistent: Tensor
    frequency: Tensor

    @property
    def standard_errors(self) -> dict[str, Tensor]:
        """Of "R", "L" and "E", each (...,)."""
        errors = self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        return dict(zip(NAMES, errors.unbind(-1), strict=True))

    @property
    def message(self) -> str:
        """What went wrong, for which logs, and what to do; or that all is well."""
        faults = [
            (
                ~self.identifiable,
                "cannot tell R, L and E apart: the current hardly moves, or there are too few "
                "samples. Log a few large steps of both P and Q.",
            ),
            (
                self.identifiable & ~self.consistent,
                "does not fit a constant R, L and E, so the errors may be too small. Check that "
                "the grid was steady, that the current counts out of the inverter, and that q "
                "leads d.",
            ),
        ]
        parts = []
        for bad, text in faults:
            if count := int(bad.sum()):
                others = f" (and {count - 1:,} more)" if count > 1 else ""
                parts.append(f"The log{first_offender(bad, bad)[1]}{others} {text}")
        return " ".join(parts) or "R, L and E are identified."

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Tensor, Tensor]]:
        """(low, high) for "R", "L" and "E", each of which holds the truth with that probability."""
        from scipy.special import stdtrit

        if not as_number("level", level, "parts of one") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level:g}.")
        freedom = self.degrees_of_freedom.detach().cpu().numpy()
        width = torch.as_tensor(stdtrit(freedom, (1 + level) / 2)).to(self.R)
        return {
            name: (
                (getattr(self, name) - width * error).clamp(min=0),
                (getattr(self, name) + width * error).clamp(min=0),
            )
            for name, error in self.standard_errors.items()
        }

    def samples(self, count: int, generator: torch.Generator | None = None) -> dict[str, Tensor]:
        """Joint draws of "R", "L" and "E", each (count, ...), for `robust_setpoint`."""
        self._require_identifiable()
        errors = torch.stack([*self.standard_errors.values()], -1)
        scale = errors.clamp(min=torch.finfo(errors.dtype).tiny ** 0.5)
        sizes, axes = torch.linalg.eigh(self.covariance / scale[..., None] / scale[..., None, :])
        shape = (as_count("count", count), *errors.shape, 1)
        device = errors.device if generator is None else generator.device
        noise = torch.randn(shape, generator=generator, dtype=errors.dtype, device=device).to(
            errors
        )
        offsets = errors * ((axes * sizes.clamp(min=0).sqrt()[..., None, :]) @ noise)[..., 0]
        return {name: (getattr(self, name) + offsets[..., i]).abs() for i, name in enumerate(NAMES)}

    def inverter(self, i_max: Value) -> Inverter:
        """The best estimate as an `Inverter` with that limit, in amperes RMS."""
        self._require_identifiable()
        return Inverter(self.R.clamp(min=0), self.L, self.E, i_max, self.frequency)

    def _require_identifiable(self) -> None:
        if not (self.identifiable & (self.L > 0)).all():
            raise ValueError(self.message)


@outside_compiled_graphs
def identify(t: Value, voltage: Value, current: Value, frequency: Value = 60.0) -> Identified:
    """Fit L·dI/dt = V − E − (R + jωL)·I to logs, with standard errors.

    The dq frame may stand at any angle to the grid's, or be the inverter's own. A sample that
    holds a NaN is left out, so logs of different lengths can be padded into one batch.

    Args:
        t: Times in seconds that never decrease, shape (T,) or (..., T). Steps may be uneven.
        voltage: The inverter's, (..., T, 2), as (d, q) in volts RMS, line to neutral.
        current: Out of the inverter, (..., T, 2), in amperes RMS, in the same frame and at the
            same instants.
        frequency: The grid's, in hertz.
    """
    logs = {"t": _column("t", t), "voltage": _column("voltage", voltage)}
    logs["current"] = _column("current", current)
    hertz = as_value("frequency", frequency, "hertz", "positive")
    length = _check_shapes(logs)
    heads = {name: x[..., 0] if name == "t" else x[..., 0, 0] for name, x in logs.items()}
    given = {"voltage": voltage, "current": current, "frequency": hertz}
    batch = Batch.of({k: heads.get(k, x) for k, x in given.items() if isinstance(x, Tensor)})
    shape = common_shape(heads | {"frequency": hertz})
    double = Batch(shape, torch.float64, batch.device)

    def flat(name: str, *tail: int) -> Tensor:
        return double.tensor(logs[name]).expand(*shape, *tail).reshape(double.size, *tail)

    _check_times(logs["t"])
    phasors = (torch.complex(*flat(name, length, 2).unbind(-1)) for name in ("voltage", "current"))
    omega = 2 * math.pi * double.flat(hertz).expand(double.size)
    precision = max(torch.finfo(logs[name].dtype).eps for name in ("voltage", "current"))
    fit = best_fit(windowed(flat("t", length), *phasors, omega), precision)  # type: ignore[call-arg]

    def shaped(x: Tensor) -> Tensor:
        return x.reshape(shape + x.shape[1:]).to(batch.dtype if x.is_floating_point() else x.dtype)

    known = fit.identifiable[:, None]
    units = torch.stack([torch.ones_like(omega), 1 / omega, torch.ones_like(omega)], -1)
    values = torch.where(known, torch.cat([fit.values * units, fit.angle[:, None]], -1), math.nan)
    covariance = fit.covariance * units[:, :, None] * units[:, None, :]
    return Identified(
        **dict(zip((*NAMES, "angle"), map(shaped, values.unbind(-1)), strict=True)),
        covariance=shaped(torch.where(known[:, None], covariance, math.inf)),
        degrees_of_freedom=shaped(fit.freedom),
        identifiable=shaped(fit.identifiable),
        consistent=shaped(fit.consistent & fit.identifiable),
        frequency=batch.tensor(hertz),
    )


def _column(name: str, values: Any) -> Tensor:
    """Unlike other inputs, a log may hold NaN."""
    try:
        array = values if isinstance(values, Tensor) else torch.tensor(np.array(values))
    except (TypeError, ValueError):
        array = None
    if array is None or array.is_complex() or array.dtype == torch.bool:
        raise ValueError(f"{name} must be an array or tensor of real numbers; got {values!r:.60}.")
    return array if array.is_floating_point() else array.double()


def _check_shapes(logs: dict[str, Tensor]) -> int:
    length = logs["t"].shape[-1] if logs["t"].dim() else 0
    if length < FEWEST_SAMPLES:
        raise ValueError(
            f"t must have shape (..., T), with at least {FEWEST_SAMPLES} samples; got shape "
            f"{tuple(logs['t'].shape)}."
        )
    for name in ("voltage", "current"):
        if logs[name].shape[-2:] != (length, 2):
            raise ValueError(
                f"{name} must have shape (..., {length}, 2), holding d and q at each time; got "
                f"shape {tuple(logs[name].shape)}."
            )
    return length


def _check_times(t: Tensor) -> None:
    latest = t.detach().nan_to_num(-math.inf, -math.inf, -math.inf).cummax(-1).values
    if (backwards := t.isfinite() & (t < latest)).any():
        *log, sample = backwards.nonzero()[0].tolist()
        place = (
            f" of the log at batch index {log[0] if len(log) == 1 else tuple(log)}" if log else ""
        )
        raise ValueError(
            f"t must not decrease, in seconds; sample {sample}{place} does. Sort by t."
        )
