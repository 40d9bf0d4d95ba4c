"""The online controller on 14 buses

The study of arXiv 2603.17135, on the whole circuit instead of a quasi-static one. Four converters
are asked for 2, 1, 1 and 1 per unit, and each finds the nearest output that its current allows.
"""

import matplotlib.pyplot as plt
import torch

import diffinv as di

network, buses = di.Network.read("ieee14").with_generators(r_pu=0, x_pu=0), [2, 3, 6, 8]
inverter = di.Inverter.from_datasheet(rating=100e6, line_voltage=690, r_pu=0.01, x_pu=0.1)
units = di.Units(buses, inverter, di.OnlineGradient(step_size=2, rho=1e-4, period=0.01), "PV2")
with torch.no_grad():
    resting = network.simulate(units, t_end=1e-3).v2[:, 0]
    steps = [
        di.SetpointStep(bus, (1e8 * p, v2), at=0.05, project=False)
        for bus, p, v2 in zip(buses, (2, 1, 1, 1), resting, strict=True)
    ]
    run = network.simulate(units, t_end=1.0, save_every=10, events=steps)
print(f"peaks {run.peak_current.numpy().round(3)}, ends {run.final_current.numpy().round(3)}")
print(f"P ends at {(run.p[:, -1] / 1e8).numpy().round(3)}")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
di.plot.units(run, left)
right.plot(run.t, run.p.T / 1e8)
right.set(xlabel="time (s)", ylabel="P (per unit)")
plt.show()
