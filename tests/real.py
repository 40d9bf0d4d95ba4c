"""A 1 MVA inverter on a grid of SCR 5, and its three phases in NumPy, apart from the library."""

import numpy as np

import diffinv as di

RATING, LINE, OMEGA = 1e6, 690.0, 2 * np.pi * 50
E, OHMS = LINE / np.sqrt(3), LINE**2 / RATING
I_MAX = RATING / (3 * E)
Z_FILTER, Z_GRID = (0.01 + 0.15j) * OHMS, (1 + 8j) / np.sqrt(65) / 5 * OHMS
SHEET = {"rating": RATING, "line_voltage": LINE, "frequency": 50, "scr": 5, "x_over_r": 8}
LCL = {"x_pu": 0.1, "c_pu": 0.05, "damping_pu": 0.1, "r_out_pu": 0.005, "x_out_pu": 0.06}
TURN = np.exp(2j * np.pi / 3)


def l_filter(**changes):
    return di.Inverter.from_datasheet(**SHEET | {"r_pu": 0.01, "x_pu": 0.15} | changes)


def lcl_filter(**changes):
    return di.LCLInverter.from_datasheet(**SHEET | {"r_pu": 0.01} | LCL | changes)


def droop(**others):
    return di.PQDroop.from_percent(l_filter(), 1, 5, omega_c=100, **others)


def faulted_phases(kind, v):
    """Bollen's phasors of phases a, b and c, per unit."""
    root = np.sqrt(3)
    a, b = {
        "A": (v, v * TURN**2),
        "B": (v, TURN**2),
        "C": (1, -0.5 - 0.5j * root * v),
        "D": (v, -v / 2 - 0.5j * root),
        "E": (1, v * TURN**2),
        "F": (v, -v / 2 - 1j * (2 + v) / np.sqrt(12)),
        "G": ((2 + v) / 3, -(2 + v) / 6 - 0.5j * root * v),
    }[kind]
    return np.array([a, b, np.conj(b)])


def instantaneous(phasors, t):
    return np.sqrt(2) * (phasors * np.exp(1j * OMEGA * np.asarray(t)[..., None])).real


def space_vector(phases):
    """Stationary, and scaled to RMS."""
    return np.sqrt(2) / 3 * phases @ TURN ** np.arange(3)
