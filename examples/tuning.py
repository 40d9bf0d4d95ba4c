"""Tuning over uncertain grids

One pair of gains for 128 grids, found by backpropagating through all their trajectories.
"""

import matplotlib.pyplot as plt
import numpy as np

import diffinv as di

R, L = np.random.default_rng(0).uniform(0.75, 1.25, (2, 128))
grids = di.Inverter(R=0.8 * R, L=1.5e-3 * L, E=120.0, i_max=10 / 3)
step = di.Step("PV2", before=(200, 120**2), after=(850, 120**2))
bounds = {"m_p": (2.6e-4, 2.6e-2), "m_v2": (0.5, 50)}
tuned = di.tune(grids, di.PV2Droop(), step, peak_limit=1.01, bounds=bounds)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for label, controller in (("before", di.PV2Droop()), ("after", tuned.controller)):
    di.plot.band(di.simulate(grids, controller, step, save_every=5), left, label)
di.plot.history(tuned, right, peak_limit=1.01)
plt.show()
