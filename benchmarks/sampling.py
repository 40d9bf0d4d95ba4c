"""What it costs to run a controller as firmware."""

from __future__ import annotations

import functools

import torch

import diffinv as di
from benchmarks.report import Report
from benchmarks.resources import in_fresh_process, peak_megabytes
from benchmarks.timing import race

_BATCH = 1024


def _runs(device: str, t_end: float, gradient: bool = False) -> dict[str, functools.partial]:
    """Each scenario has a fault time of its own."""
    inverter = di.Inverter.from_datasheet(
        rating=1e6, line_voltage=690, frequency=50, r_pu=0.01, x_pu=0.15, scr=5, x_over_r=8
    )
    droop = di.PQDroop.from_percent(inverter, 1, 5, base="rating", omega_c=100)
    share = torch.linspace(0, 1, _BATCH, dtype=torch.float64, device=device)
    step = di.Step("PQ", (5e5 * share, 0.0), (5e5 * share, 0.0))
    at = 0.02 + 0.02 * (share * 617 % 1)
    grid = di.Grid.sag(0.5, at=at, duration=0.15)

    def run(controller: di.Controller) -> di.Trajectory:
        with torch.set_grad_enabled(gradient):
            result = di.simulate(inverter, controller, step, t_end, 1e-4, None, "fused", grid=grid)
            if gradient:
                result.tracking_error.mean().backward()
        if not result.ok.all():
            raise RuntimeError(f"{controller} failed in {int((~result.ok).sum())} scenarios.")
        return result

    controllers = {
        "plain": droop,
        "firmware": di.Firmware(droop),
        "limited": di.Firmware(di.CurrentLimiter(droop), v_max=1.3 * inverter.E),
    }
    return {name: functools.partial(run, x.to(device)) for name, x in controllers.items()}


def _megabytes(device: str, t_end: float, gradient: bool) -> float:
    _runs(device, 1e-3, gradient)["limited"]()
    return peak_megabytes(_runs(device, t_end, gradient)["limited"], device)[0]


def sampling(report: Report) -> None:
    """Droop as firmware at 10 kHz, in unbalanced faults, against continuous droop."""
    runs = _runs(report.device, 1.0)
    for run in runs.values():
        run()
    plain, firmware, limited = race(runs, patience=5).values()
    gap = float((firmware.answer.peak_current / plain.answer.peak_current - 1).abs().max())
    peak = float(limited.answer.peak_current.max())
    if not (gap < 0.02 and peak < 1.3):
        raise RuntimeError(f"Firmware's peaks differ by {gap:.1%}; the limiter's is {peak:.3f}.")
    for claim, timed, bound, note in (
        ("Firmware(droop)", firmware, 1.5, f"peaks within {gap:.1%}"),
        ("Firmware(CurrentLimiter(droop))", limited, 3, f"peak {peak:.2f} i_max"),
    ):
        claim += " at 10 kHz: time over plain droop's"
        report.ratio(claim, (timed.seconds, plain.seconds), "≤", bound, note)
    for gradient, suffix, bound in ((False, "", 1), (True, ", with gradient", 50)):
        short, long = (
            in_fresh_process(_megabytes, report.device, t, gradient) for t in (1.0, 10.0)
        )
        claim = f"The same: more memory for 100,000 periods than for 10,000{suffix}"
        note = f"{long:.1f} MB against {short:.1f} MB, for {_BATCH:,} scenarios"
        report.target(claim, max(0.0, long - short), "<", bound, " MB", note)
