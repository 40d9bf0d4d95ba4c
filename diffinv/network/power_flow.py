"""Newton's method on the power balance of each bus, with an implicit gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from diffinv.network.layout import Layout

_MOST_ITERATIONS = 40
_LONGEST_STEP = 0.5  # radians or per unit: from a flat start, a full step can find a false root
_SETTLED = 1e-9  # a step this short leaves an error of about its square


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A network at rest. `...` is the batch shape.

    Attributes:
        voltage: (..., buses, 2): real and imaginary, per unit, in the order of `Network.buses`.
            It is zero at a bus that is out of service.
        p: (..., generators): what each delivers, in W.
        q: (..., generators), in var.
        ok: False where a scenario has no solution. Its values are NaN, and its gradients zero.
    """

    voltage: Tensor
    p: Tensor
    q: Tensor
    ok: Tensor


def admittance(network: Layout, device: torch.device) -> Tensor:
    """(..., buses, buses), complex."""
    r, x, b, ratio = torch.broadcast_tensors(
        *(
            network.lines.column(name, device)[..., network.in_service]
            for name in ("r_pu", "x_pu", "b_pu", "ratio")
        )
    )
    series, size = 1 / torch.complex(r, x), len(network.buses)
    own = series + 0.5j * b
    start, end = torch.as_tensor(network.ends, device=device)
    places = torch.cat([start, end, start, end]) * size + torch.cat([start, end, end, start])
    entries = torch.cat([own / ratio**2, own, -series / ratio, -series / ratio], -1)
    matrix = entries.new_zeros(*entries.shape[:-1], size * size).index_add(-1, places, entries)
    shunts = network.by_bus(network.shunts.buses, network.power_pu(network.shunts, device))
    return matrix.unflatten(-1, (size, size)) + torch.diag_embed(shunts.conj())


class _Balance:
    """The unknowns are every angle, then every magnitude, of which `free` may move."""

    def __init__(self, network: Layout) -> None:
        batch, generators = network.batch(), network.generators
        self.network, self.matrix = network, admittance(network, batch.device)
        self.holds = torch.tensor(generators.holds_voltage, device=batch.device)
        self.places = network.index(generators.buses)
        dispatch = network.power_pu(generators, batch.device)
        self.dispatch = torch.where(self.holds, dispatch.real + 0j, dispatch)
        loads = network.by_bus(network.loads.buses, network.power_pu(network.loads, batch.device))
        self.injected = network.by_bus(generators.buses, self.dispatch) - loads

        holder = np.full(len(network.buses), -1)  # of several the last counts, as in MATPOWER
        holder[self.places[generators.holds_voltage]] = np.flatnonzero(generators.holds_voltage)
        held = generators.column("voltage_pu", batch.device)[..., holder]
        unheld = torch.as_tensor(network.live, dtype=held.dtype, device=batch.device)
        magnitude = torch.where(torch.as_tensor(holder >= 0, device=batch.device), held, unheld)
        flat = torch.cat([torch.full_like(magnitude, network.slack_angle), magnitude], -1)
        self.flat = flat.expand(*batch.shape, -1)
        free = np.concatenate([network.buses != network.slack, holder < 0])
        self.free = torch.as_tensor(np.flatnonzero(free & np.tile(network.live, 2))).to(held.device)

    def voltage(self, x: Tensor) -> Tensor:
        angle, magnitude = x.chunk(2, -1)
        return magnitude * torch.exp(1j * angle)

    def current(self, voltage: Tensor) -> Tensor:
        return torch.einsum("...ij,...j->...i", self.matrix, voltage)

    def shortfall(self, x: Tensor) -> Tensor:
        voltage = self.voltage(x)
        return voltage * self.current(voltage).conj() - self.injected

    def mismatch(self, x: Tensor) -> Tensor:
        shortfall = self.shortfall(x)
        return torch.cat([shortfall.real, shortfall.imag], -1)[..., self.free]

    def slopes(self, x: Tensor) -> Tensor:
        voltage = self.voltage(x)
        own = torch.diag_embed(voltage * self.current(voltage).conj())
        mutual = voltage[..., None] * (self.matrix * voltage[..., None, :]).conj()
        both = torch.cat(
            [1j * (own - mutual), (own + mutual) / x.chunk(2, -1)[1][..., None, :]], -1
        )
        return torch.cat([both.real, both.imag], -2)[..., self.free[:, None], self.free]

    def newton(self) -> tuple[Tensor, Tensor, Tensor]:
        """The last iterate, where it has settled, and the mismatch where that was least."""
        x, least = self.flat, self.mismatch(self.flat)
        settled = torch.full(x.shape[:-1], not len(self.free), device=x.device)
        for _ in range(_MOST_ITERATIONS):
            if settled.all():
                break
            mismatch = self.mismatch(x)
            nearer = mismatch.norm(dim=-1, keepdim=True) < least.norm(dim=-1, keepdim=True)
            least = torch.where(nearer, mismatch, least)
            step = torch.linalg.solve_ex(self.slopes(x), mismatch[..., None])[0][..., 0]
            length = step.abs().amax(-1, keepdim=True)
            step = step / (length / _LONGEST_STEP).clamp(min=1.0)
            x = torch.where(settled[..., None], x, x.index_add(-1, self.free, -step))
            settled = settled | (length[..., 0] < _SETTLED)
        return x, settled, least

    def generation(self, x: Tensor) -> Tensor:
        """What the voltage's holders at a bus must add to their dispatch, they share by rating."""
        weights = self.network.ratings_pu(x.device) * self.holds
        totals = self.network.by_bus(self.network.generators.buses, weights)[..., self.places]
        shares = weights / torch.where(self.holds, totals, 1.0)
        return self.dispatch + shares * self.shortfall(x)[..., self.places]


def solve(network: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """The complex voltages and generation, per unit, and `ok`. Failures hold the flat start."""
    balance = _Balance(network)
    with torch.no_grad():
        x, ok, least = balance.newton()
    if ok.numel() and not ok.any():
        least = least.reshape(-1, least.shape[-1])[0]
        worst = int(least.abs().argmax())
        reactive, place = divmod(int(balance.free[worst]), len(network.buses))
        raise ValueError(
            f"The power flow does not converge: at its nearest, bus {network.buses[place]} is out "
            f"of balance by {float(least[worst].abs()) * network.base_power / 1e6:.4g} "
            f"{'Mvar' if reactive else 'MW'}. Lower the load, or generate nearer to it."
        )
    free = torch.zeros_like(x, dtype=torch.bool).index_fill(-1, balance.free, True)
    x = torch.where(free & ok[..., None], x, balance.flat)
    if len(balance.free) and (mismatch := balance.mismatch(x)).requires_grad:
        identity = torch.eye(len(balance.free), dtype=x.dtype, device=x.device)
        with torch.no_grad():
            slopes = torch.where(ok[..., None, None], balance.slopes(x), identity)
        nudge = torch.linalg.solve(slopes, mismatch[..., None])[..., 0]
        x = x.index_add(-1, balance.free, nudge.detach() - nudge)
    return balance.voltage(x), balance.generation(x), ok


def power_flow(network: Layout) -> PowerFlow:
    voltage, generation, ok = solve(network)
    dtype = network.batch().dtype

    def shown(x: Tensor) -> Tensor:
        return torch.where(ok[..., None], x, math.nan).to(dtype)

    return PowerFlow(
        torch.stack([shown(voltage.real), shown(voltage.imag)], -1),
        shown(generation.real * network.base_power),
        shown(generation.imag * network.base_power),
        ok,
    )
