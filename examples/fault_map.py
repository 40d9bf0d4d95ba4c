"""A map of 3,000 faults

Values broadcast, so one call covers every depth of sag with every jump of phase.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import diffinv as di

inverter = di.Inverter.from_datasheet(
    rating=1e6, line_voltage=690, frequency=50, r_pu=0.01, x_pu=0.15, scr=10
)
droop = di.PQDroop.from_percent(inverter, 1, 5, base="rating", omega_c=100)
firmware = di.Firmware(di.CurrentLimiter(droop), v_max=1.3 * inverter.E)
hold = di.Step("PQ", (7e5, 0), (7e5, 0))
voltage, degrees = np.linspace(0.05, 0.9, 50), np.linspace(-60, 60, 60)[:, None]
grid = di.Grid.sag(voltage, 0.02, duration=0.15, kind="C") + di.Grid.phase_jump(degrees, 0.02)
with torch.no_grad():
    run = di.simulate(inverter, firmware, hold, t_end=1.2, save_every=None, grid=grid)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
maps = {"peak / i_max": run.peak_current, "recovery (s)": run.measures.recovery_time}
for (label, values), ax in zip(maps.items(), axes, strict=True):
    figure.colorbar(ax.pcolormesh(voltage, degrees[:, 0], values), label=label)
    ax.set(xlabel="voltage left (per unit)", ylabel="jump (degrees)")
plt.show()
