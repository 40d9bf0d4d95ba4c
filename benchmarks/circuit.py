"""A meshed network of any size, and its circuit set up in NumPy for `network.c`."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import diffinv as di
from benchmarks.contestants import c_library
from diffinv.network.nodal import sparsity

RATING = 100e6  # of each generator or unit, and the network's base
LANES = 8 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 4


def mesh(size: int) -> di.Network:
    """A ring with a chord from every third bus: 4 lines to 3 buses, as real grids have.

    Every fourth bus has a generator, and the others have loads.
    """
    random, buses = np.random.default_rng(size), np.arange(size)
    start, end = np.r_[buses, buses[::3]], np.r_[buses + 1, buses[::3] + 7] % size
    x = random.uniform(0.05, 0.15, len(start))
    return di.Network(
        buses,
        di.Lines(start, end, x / 8, x, b_pu=0.02),
        di.Generators(buses[::4], p=0.6 * RATING),
        di.Loads(buses[buses % 4 > 0], 0.2 * RATING, 0.05 * RATING),
    )


def by_hand(network: di.Network, faulted: Any, r_pu: float, steps: int, dt: float) -> Callable:
    """A run of a `mesh` with stiff generators, faulted throughout. It returns the last voltages."""
    size, flow, lines = len(network.buses), network.power_flow(), network.lines
    sources, loads = network.generators, network.loads
    half = np.pi * network.frequency * dt
    speed, to_mean = 1 / np.tan(half), np.cos(half) * np.exp(1j * half)
    voltage = np.r_[torch.view_as_complex(flow.voltage).numpy(), 0]

    behind = np.full(len(sources), sources.r_pu + 1j * sources.x_pu)
    emf = voltage[sources.buses]
    emf = emf + behind * np.conj((flow.p + 1j * flow.q).numpy() / RATING / emf)
    drawn = abs(voltage[loads.buses]) ** 2 / ((loads.p - 1j * loads.q) / RATING)
    z = np.r_[behind, lines.r_pu + 1j * lines.x_pu, drawn]
    b = np.bincount(np.r_[lines.start, lines.end]) * lines.b_pu / 2
    start = np.r_[sources.buses, lines.start, loads.buses, network.buses]
    end = np.r_[np.full(len(sources), size), lines.end, np.full(len(loads) + size, size)]

    g = 1 / (z.real + z.imag * speed)
    gain, keep = (
        np.r_[2 * g * g * z.imag * speed, -2 * b * speed],
        np.r_[1 - 2 * g * z.real, -b / b],
    )
    g, across = np.r_[g, b * speed], voltage[start] - voltage[end]
    across[: len(emf)] -= emf
    history = (np.r_[1 / z, 1j * b] - g) * across * to_mean
    drive = np.stack([g[: len(emf)], gain[: len(emf)]], 1) * (emf * to_mean)[:, None]

    incidence = np.eye(size + 1)[start, :size] - np.eye(size + 1)[end, :size]
    places = sparsity(
        size, tuple(zip(lines.start.tolist(), lines.end.tolist(), strict=True))
    ).factor
    order = list(dict.fromkeys([*places[0], *network.buses]))
    rank, factors = np.argsort(order), []
    for bus in faulted:
        matrix = incidence.T @ (g[:, None] * incidence) + np.diag((network.buses == bus) / r_pu)
        root = np.linalg.cholesky(matrix[np.ix_(order, order)])[np.ix_(rank, rank)]
        factors.append(np.r_[root.diagonal() ** -2, (root / root.diagonal())[places[1], places[0]]])
    blocks = len(faulted) // LANES
    packed = np.array(factors).reshape(blocks, LANES, -1).transpose(0, 2, 1)
    pairs = [np.ascontiguousarray(x.T, np.int32) for x in (np.stack([start, end]), places)]
    arrays = [pairs[0], gain, keep, pairs[1], packed.copy(), history, drive]
    kernel = c_library("network.c", f"-DLANES={LANES}").step_circuit

    def run() -> Any:
        found = np.empty((blocks, size, 2, LANES))
        counts = blocks, steps, torch.get_num_threads(), size, len(g), len(emf), places.shape[1]
        turn = map(ctypes.c_double, (np.cos(2 * half), np.sin(2 * half)))
        kernel(*counts, *(x.ctypes for x in arrays), *turn, found.ctypes)
        last = (found[:, :, 0] + 1j * found[:, :, 1]).transpose(0, 2, 1).reshape(-1, size)
        return last / (to_mean * np.exp(2j * half * (steps - 1)))

    return run
