"""A small case with all that files can hold, and the units that the tests put on it."""

import numpy as np

import diffinv as di

# number, type, P, Q, G, B, area, |V|, angle, kV, zone, V max, V min
BUS = [
    [53, 1, 60, 20, 0, 0, 1, 1, 0, 132, 1, 1.1, 0.9],
    [7, 3, 0, 0, 0, 0, 1, 1, 5, 132, 1, 1.1, 0.9],
    [120, 2, 10, -4, 0, 0, 1, 1, 0, 132, 1, 1.1, 0.9],
    [31, 1, 45, 15, 2, 12, 1, 1, 0, 132, 1, 1.1, 0.9],
    [900, 4, 30, 5, 0, 0, 1, 1, 0, 132, 1, 1.1, 0.9],
    [12, 2, 0, 0, 0, -6, 1, 1, 0, 132, 1, 1.1, 0.9],
    [64, 2, 20, 5, 0, 0, 1, 1, 0, 132, 1, 1.1, 0.9],
]
# bus, P, Q, Q max, Q min, |V|, rating, status, P max, P min
GEN = [
    [7, 0, 0, 100, -100, 1.03, 200, 1, 200, 0],
    [120, 25, 0, 40, -40, 1.02, 50, 1, 50, 0],
    [120, 15, 0, 40, -40, 1.02, 50, 1, 50, 0],
    [12, 30, 0, 40, -40, 1.01, 60, 1, 60, 0],
    [64, 99, 0, 40, -40, 1.05, 60, 0, 60, 0],
    [31, 5, 3, 10, -10, 1.00, 20, 1, 20, 0],
]
# from, to, r, x, b, three ratings, ratio, shift, status, two angles
BRANCH = [
    [7, 53, 0.02, 0.12, 0.04, 0, 0, 0, 0, 0, 1, -360, 360],
    [53, 7, 0.03, 0.15, 0.03, 0, 0, 0, 0, 0, 1, -360, 360],
    [120, 53, 0.004, 0.10, 0, 0, 0, 0, 1.04, 0, 1, -360, 360],
    [53, 31, 0.02, 0.09, 0.02, 0, 0, 0, 0, 0, 1, -360, 360],
    [31, 12, 0.005, 0.14, 0.01, 0, 0, 0, 0.97, 0, 1, -360, 360],
    [7, 12, 0.01, 0.05, 0.02, 0, 0, 0, 0, 15, 0, -360, 360],
    [31, 64, 0.03, 0.11, 0, 0, 0, 0, 0, 0, 1, -360, 360],
    [64, 7, 0.04, 0.20, 0, 0, 0, 0, 0, 0, 1, -360, 360],
    [900, 64, 0.04, 0.20, 0, 0, 0, 0, 0, 0, 0, -360, 360],
]


def tables():
    given = {"bus": BUS, "gen": GEN, "branch": BRANCH}
    return {name: np.array(rows, float) for name, rows in given.items()}


def text(**changed):
    lines = ["function mpc = awkward", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for name, rows in (tables() | changed).items():
        lines += [f"mpc.{name} = [", *("\t".join(f"{x:.17g}" for x in r) + ";" for r in rows), "];"]
    return "\n".join(lines) + "\n"


def read(folder, source=None, **changed):
    (folder / "case.m").write_text(source or text(**changed))
    return di.Network.read(folder / "case.m")


def inverters(rating=(70e6, 55e6), **changes):
    sheet = {"line_voltage": 690, "r_pu": 0.01, "x_pu": 0.15} | changes
    kind = di.LCLInverter if "c_pu" in sheet else di.Inverter
    return kind.from_datasheet(rating=np.array(rating), **sheet)


def droop(inverter):
    return di.PQDroop.from_percent(inverter, 1, 5, omega_c=100)


def limited(inverter, **options):
    return di.Firmware(di.CurrentLimiter(droop(inverter)), **options)
