"""A raw setpoint and a projected one

The paper's experiment. Droop follows an infeasible setpoint past the limit and stays there. On the
projected one it ends on the limit, but overshoots on the way.
"""

import matplotlib.pyplot as plt

import diffinv as di

inverter = di.Inverter(R=0.8, L=1.5e-3, E=120.0, i_max=10 / 3)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for label, project in (("raw", False), ("projected", True)):
    step = di.Step("PV2", (200, 120**2), (850, 120**2), at=0.05, project=project)
    run = di.simulate(inverter, di.PV2Droop(), step, t_end=1.0, save_every=5)
    di.plot.current(run, left, label)
    di.plot.path(run, inverter, right, label)
plt.show()
