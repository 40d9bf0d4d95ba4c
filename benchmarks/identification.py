"""How well `identify` does on noisy logs, and what a robust setpoint costs."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import diffinv as di
from benchmarks.report import markdown_table, replace_section

TRUTH = {"R": 0.8, "L": 1.5e-3, "E": 120.0}
I_MAX = 10 / 3
SETPOINTS = [(1000.0, 0.0), (-700.0, 700.0), (300.0, -1000.0), (-1000.0, -300.0), (400.0, 1000.0)]
SPREAD = {"R": 0.2, "L": 0.2, "E": 0.002}  # either way, for the robust setpoints


class Log(NamedTuple):
    t: Tensor
    voltage: Tensor
    current: Tensor


@torch.no_grad()
def own_log(seconds: float = 2.0, inverter: di.Inverter | None = None) -> Log:
    """PQ droop through five setpoints, at 10 kHz."""
    inverter = inverter or di.Inverter(**TRUTH, i_max=I_MAX)
    schedule = di.Schedule("PQ", SETPOINTS, [seconds * k / 5 for k in range(1, 5)])
    run = di.simulate(inverter, di.PQDroop(), schedule, t_end=seconds)
    return Log(run.t, run.voltage, run.current)


def motulator_log(seconds: float = 2.0) -> Log:
    """motulator's own grid-following control through the same setpoints, on the same circuit."""
    from motulator.grid import control, model
    from motulator.grid.utils import ACFilterPars

    omega, peak, period = 2 * math.pi * 60, math.sqrt(2), 1e-4  # motulator's values are peak
    system = model.GridConverterSystem(
        model.VoltageSourceConverter(u_dc=400),
        model.ACFilter(ACFilterPars(L_fc=1e-3, R_fc=0.3, L_g=0.5e-3, R_g=0.5)),
        model.ThreePhaseVoltageSource(w_g=omega, abs_e_g=peak * TRUTH["E"]),
    )
    settings = control.GridFollowingControlCfg(
        L=1e-3, nom_u=peak * TRUTH["E"], nom_w=omega, max_i=peak * I_MAX, T_s=period
    )
    controller = control.GridFollowingControl(settings)
    controller.ref.p_g = lambda t: SETPOINTS[min(4, int(5 * t / seconds))][0]
    controller.ref.q_g = lambda t: SETPOINTS[min(4, int(5 * t / seconds))][1]
    model.Simulation(system, controller).simulate(t_stop=seconds)

    # The voltage is held over each period, so both are read at its middle.
    data, t = system.ac_filter.data, (np.arange(round(seconds / period)) + 0.5) * period
    turn = np.exp(-1j * omega * t) / peak
    voltage = np.interp(t, data.t, data.u_cs) * turn
    current = np.interp(t, data.t, data.i_cs) * turn
    return Log(torch.tensor(t), *(torch.view_as_real(torch.tensor(x)) for x in (voltage, current)))


def turned(log: Log, angle: Tensor) -> Log:
    """The log in a frame that lags by that angle."""
    turn = torch.polar(torch.ones_like(angle), angle)
    return Log(log.t, *(torch.view_as_real(torch.complex(*x.unbind(-1)) * turn) for x in log[1:]))


def in_own_frame(log: Log) -> Log:
    return turned(log, -torch.atan2(log.voltage[..., 1], log.voltage[..., 0]))


def noisy(log: Log, count: int, voltage: float = 0.01, current: float = 0.01) -> Log:
    """Copies at random angles, with white noise of those shares of E and i_max on each axis."""
    log = turned(log, 2 * math.pi * torch.rand(count, 1, dtype=torch.float64))
    sizes = (voltage * TRUTH["E"], current * I_MAX)
    return Log(log.t, *(x + s * torch.randn_like(x) for x, s in zip(log[1:], sizes, strict=True)))


def _study(log: Log, **noise: float) -> list[str]:
    fits = [di.identify(*noisy(log, 100, **noise)) for _ in range(10)]
    errors, covered = [], []
    for name, truth in TRUTH.items():
        errors.append(torch.cat([getattr(fit, name) / truth - 1 for fit in fits]))
        ends = [fit.intervals()[name] for fit in fits]
        covered.append(torch.cat([(low <= truth) & (truth <= high) for low, high in ends]))
    return [
        " / ".join(f"{100 * error.square().mean().sqrt():.2g}" for error in errors),
        f"{100 * (torch.stack(errors).abs() < 0.02).all(0).double().mean():.1f}",
        " / ".join(f"{100 * hits.double().mean():.1f}" for hits in covered),
    ]


def coverage_table() -> str:
    own = own_log()
    rows = [
        ["2 s of droop", *_study(own)],
        ["0.5 s of droop", *_study(own_log(0.5))],
        ["2 s, noise on the current alone", *_study(own, voltage=0.0)],
        ["2 s, in the inverter's own frame", *_study(in_own_frame(own))],
        ["2 s of motulator's grid-following control", *_study(motulator_log())],
    ]
    header = ["log", "RMS error of R / L / E (%)", "all within 2% (%)", "95% intervals cover (%)"]
    return markdown_table(header, rows)


@torch.no_grad()
def robust_table() -> str:
    inverter, target = di.Inverter(**TRUTH, i_max=I_MAX), (1500.0, 300.0)
    box = {name: (x * (1 - SPREAD[name]), x * (1 + SPREAD[name])) for name, x in TRUTH.items()}
    fit = di.identify(*(x.squeeze(0) for x in noisy(own_log(), 1)))
    draws = {k: torch.empty(2000, dtype=torch.float64).uniform_(*ends) for k, ends in box.items()}
    cases = {
        "R, L ± 20%, E ± 0.2%": (inverter, {"intervals": box}, draws),
        "1,000 samples from a fit": (
            fit.inverter(I_MAX),
            {"samples": fit.samples(1000)},
            fit.samples(2000),
        ),
    }
    rows = []
    for label, (believed, doubt, fresh) in cases.items():
        for controller in (di.VoltageFeedback(), di.PQDroop(), di.GridFollowing()):
            best = di.robust_setpoint(believed, controller, target, **doubt)
            both = torch.stack([best.nominal, best.setpoint])[:, None]
            step, plant = di.Step("PQ", (0.0, 0.0), both), di.Inverter(**fresh, i_max=I_MAX)
            run = di.simulate(believed, controller, step, 3.0, save_every=None, plant=plant)
            safe = 100 * (run.final_current <= 1 + 1e-6).double().mean(-1)
            rows.append(
                [
                    label,
                    f"`{type(controller).__name__}`",
                    f"{best.power_cost:.1f} W ({100 * best.power_cost / best.nominal[0]:.1f}%)",
                    "{:.1f} → {:.1f}".format(*safe),
                    "{:.3f} → {:.3f}".format(*run.final_current.amax(-1)),
                ]
            )
    return markdown_table(
        ["doubt", "controller", "cost", "safe (%)", "worst current (i_max)"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.identification", description=__doc__)
    parser.add_argument("--update", type=Path, metavar="PAGE", help="put the tables in this page")
    page = parser.parse_args().update
    for name, make in (("coverage", coverage_table), ("robust", robust_table)):
        torch.manual_seed(0)
        print(table := make(), end="\n\n", flush=True)
        if page:
            replace_section(page, name, table)


if __name__ == "__main__":
    main()
