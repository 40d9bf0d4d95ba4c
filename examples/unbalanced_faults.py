"""Firmware in unbalanced faults

At 10 kHz and one period late, the limiter keeps the phase currents sinusoidal, at their limit.
"""

import matplotlib.pyplot as plt

import diffinv as di

inverter = di.Inverter.from_datasheet(
    rating=1e6, line_voltage=690, frequency=50, r_pu=0.01, x_pu=0.15, scr=10
)
droop = di.PQDroop.from_percent(inverter, 1, 5, base="rating", omega_c=100)
firmware = di.Firmware(di.CurrentLimiter(droop), v_max=1.3 * inverter.E)
hold = di.Step("PQ", (7e5, 0), (7e5, 0))
faults = {"A": "three phases", "B": "phase to ground", "C": "phase to phase"}

_, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for (kind, title), ax in zip(faults.items(), axes, strict=True):
    sag = di.Grid.sag(0.2, at=0.03, duration=0.1, kind=kind)
    di.plot.phases(di.simulate(inverter, firmware, hold, 0.18, grid=sag), ax).set_title(title)
plt.show()
