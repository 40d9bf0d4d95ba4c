"""A fault on 14 buses

Four limited inverters stand in for the generators, through a phase-to-phase fault at bus 4.
"""

import matplotlib.pyplot as plt
import numpy as np

import diffinv as di

network = di.Network.read("ieee14").with_generators(inertia=4.0)
lcl = {"c_pu": 0.05, "damping_pu": 0.1, "r_out_pu": 0.005, "x_out_pu": 0.06}
inverters = di.LCLInverter.from_datasheet(
    rating=np.array([120e6, 100e6, 50e6, 50e6]), line_voltage=690, r_pu=0.01, x_pu=0.1, **lcl
)
droop = di.PQDroop.from_percent(inverters, 1, 5, base="rating", omega_c=100)
units = di.Units([2, 3, 6, 8], inverters, di.Firmware(di.CurrentLimiter(droop)))
fault = di.Fault(bus=4, at=0.05, duration=0.1, r_pu=0.02, phases="bc")
run = network.simulate(units, t_end=0.5, save_every=4, events=fault)

_, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for draw, ax in zip((di.plot.units, di.plot.buses, di.plot.frequency), axes, strict=True):
    draw(run, ax)
plt.show()
