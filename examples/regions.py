"""The feasible regions

What the paper's inverter can deliver within its current limit, in each pair of outputs. Every
region is convex, so each target has one nearest feasible point.
"""

import matplotlib.pyplot as plt

import diffinv as di

inverter = di.Inverter(R=0.8, L=1.5e-3, E=120.0, i_max=10 / 3)
targets = {"PQ": (1400, 900), "PV2": (850, 120**2), "QV2": (-900, 123**2)}

_, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for (mode, target), ax in zip(targets.items(), axes, strict=True):
    di.plot.region(inverter, mode, target, ax=ax)
plt.show()
