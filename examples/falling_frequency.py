"""A falling frequency

A fall of 1 Hz asks a droop of 1% for two more ratings of power. The limiter holds the power at
what the current allows, and stays in step.
"""

import matplotlib.pyplot as plt
import torch

import diffinv as di

inverter = di.Inverter.from_datasheet(
    rating=1e6, line_voltage=690, frequency=50, r_pu=0.01, x_pu=0.15, scr=10
)
droop = di.PQDroop.from_percent(inverter, 1, 5, base="rating", omega_c=100)
firmware = di.Firmware(di.CurrentLimiter(droop), v_max=1.3 * inverter.E)
hold = di.Step("PQ", (7e5, 0), (7e5, 0))
ramp = di.Grid.frequency_ramp(hz_per_second=-1.0, at=0.2, duration=1.0)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for label, controller in (("droop", di.Firmware(droop)), ("with the limiter", firmware)):
    with torch.no_grad():
        run = di.simulate(inverter, controller, hold, t_end=2.0, save_every=10, grid=ramp)
    di.plot.current(run, left, label)
    right.plot(run.t, run.p / 1e6)
right.set(xlabel="time (s)", ylabel="P (MW)")
plt.show()
