"""Acceptance tests of WECC's model

REGFM_A1 as limited firmware, in two of the grid-forming tests.
"""

import matplotlib.pyplot as plt

import diffinv as di

inverter = di.Inverter.from_datasheet(
    rating=1e6, line_voltage=690, r_pu=0.01, x_pu=0.15, current_limit_pu=1.2
)
firmware = di.Firmware(di.CurrentLimiter(di.REGFM_A1()))
tests = "phase jumps", "a weakening grid"
result = di.acceptance_tests(inverter, firmware, tests, max_power_pu=0.9)

_, axes = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
for test, ax in zip(result.tests.values(), axes, strict=True):
    di.plot.acceptance(test, ax)
plt.show()
