"""The largest safe gain

The paper's voltage feedback stays within the limit up to a gain that `max_safe_k_v` finds.
"""

import matplotlib.pyplot as plt

import diffinv as di

inverter = di.Inverter(R=0.8, L=1.5e-3, E=120.0, i_max=10 / 3)
step = di.Step("PV2", before=(200, 120**2), after=(850, 120**2))
safe = di.max_safe_k_v(inverter, step).item()

_, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
for k_v in (0.3 * safe, safe, 5 * safe):
    run = di.simulate(inverter, di.VoltageFeedback(k_v), step, t_end=0.03)
    di.plot.current(run, ax, f"k_v = {k_v:.0f}/s: peak {run.peak_current:.3f}")
plt.show()
