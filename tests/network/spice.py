"""A network's three phases as a circuit for ngspice, at rest on its power flow. All is per unit."""

import subprocess

import numpy as np
import torch

from tests.real import TURN

PHASES = dict(zip("abc", TURN ** -np.arange(3), strict=True))
STAR = dict.fromkeys(PHASES, 0)


class Circuit:
    """Star points are earthed, but no fault lets a zero sequence into the network."""

    def __init__(self, network):
        self.network, self.omega, self.lines = network, 2 * np.pi * network.frequency, ["circuit"]
        voltage = torch.view_as_complex(network.power_flow().voltage).numpy()
        self.voltage = dict(zip(network.buses.tolist(), voltage, strict=True))

    def add(self, kind, words):
        self.lines.append(f"{kind}{len(self.lines)} {words}")

    def fresh(self):
        self.lines.append("*")
        return f"n{len(self.lines)}"

    def node(self, name=None):
        name = self.fresh() if name is None else f"bus{name}"
        return {phase: name + phase for phase in PHASES}

    def series(self, start, end, z, current):
        middle = self.node()
        for phase, turn in PHASES.items():
            self.add("R", f"{start[phase]} {middle[phase]} {z.real}")
            first = (current * turn).real
            self.add("L", f"{middle[phase]} {end[phase]} {z.imag / self.omega} ic={first}")

    def capacitor(self, node, b, voltage, in_series=0.0):
        for phase, turn in PHASES.items():
            top = self.fresh() if in_series else node[phase]
            if in_series:
                self.add("R", f"{node[phase]} {top} {in_series}")
            self.add("C", f"{top} 0 {b / self.omega} ic={(voltage * turn).real}")

    def source(self, voltage, name):
        node = self.node()
        for phase, turn in PHASES.items():
            degrees = 90 + np.angle(voltage * turn, deg=True)
            wave = f"0 {abs(voltage)} {self.network.frequency} 0 0 {degrees}"
            self.lines.append(f"V{name}{phase} {node[phase]} 0 sin({wave})")
        return node

    def load(self, bus, admittance):
        node, voltage = self.node(bus), self.voltage[bus]
        if admittance.imag < 0:
            return self.series(node, STAR, 1 / admittance + 1e-9, voltage * admittance)
        self.capacitor(node, admittance.imag, voltage)
        for phase in PHASES if admittance.real else ():
            self.add("R", f"{node[phase]} 0 {1 / admittance.real}")

    def passives(self):
        network, lines = self.network, self.network.lines
        for i in np.flatnonzero(lines.in_service):
            start, end, ratio = int(lines.start[i]), int(lines.end[i]), lines.ratio[i]
            near, inner = self.node(start), self.voltage[start] / ratio
            if ratio != 1:
                near = self.node()
                for phase, node in near.items():
                    self.add("E", f"{node}x 0 bus{start}{phase} 0 {1 / ratio}")
                    self.lines.append(f"V{node} {node}x {node} 0")
                    self.add("F", f"bus{start}{phase} 0 V{node} {1 / ratio}")
            z = lines.r_pu[i] + 1j * lines.x_pu[i]
            self.series(near, self.node(end), z, (inner - self.voltage[end]) / z)
            for node, voltage in ((near, inner), (self.node(end), self.voltage[end])):
                if lines.b_pu[i]:
                    self.capacitor(node, lines.b_pu[i] / 2, voltage)
        for group, at_rest in ((network.loads, True), (network.shunts, False)):
            for bus, p, q in zip(group.buses.tolist(), group.p, group.q, strict=True):
                size = abs(self.voltage[bus]) if at_rest else 1.0
                self.load(bus, (p - 1j * q) / network.base_power / size**2)

    def generator(self, bus, power, z):
        current = np.conj(power / self.voltage[bus])
        source = self.source(self.voltage[bus] + z * current, self.fresh())
        self.series(source, self.node(bus), z, current)

    def unit(self, bus, power, inner, b, damping, outer):
        """A constant voltage behind an LCL filter."""
        leaving, middle = np.conj(power / self.voltage[bus]), self.node()
        voltage = self.voltage[bus] + outer * leaving
        charging = voltage / (damping + 1 / (1j * b))
        source = self.source(voltage + inner * (leaving + charging), f"unit{bus}")
        self.series(source, middle, inner, leaving + charging)
        self.capacitor(middle, b, charging / (1j * b), damping)
        self.series(middle, self.node(bus), outer, leaving)

    def fault(self, bus, at, r, phases, r0):
        node, point = self.node(bus), self.fresh()
        self.lines += [f"Vgate gate 0 pwl(0 0 {at} 0 {at + 1e-7} 1)"]

        def switch(start, end, resistance):
            model = self.fresh()
            self.add("S", f"{start} {end} gate 0 {model}")
            self.lines.append(f".model {model} sw vt=0.5 ron={resistance} roff=1e8")

        each = {"abc": r, "bc": r / 2, "a": r / 2, "bcg": 1e-5}[phases]
        for phase in phases.removesuffix("g"):
            switch(node[phase], point, each)
        if phases in ("a", "bcg"):
            self.add("R", f"{point} earth {r - each * (phases == 'a') + r0 / 3}")
            self.lines.append("Vearth earth 0 0")
            for phase in PHASES:  # an earthing transformer returns a third in each
                self.add("F", f"0 {node[phase]} Vearth {1 / 3}")

    def currents(self, buses, t_end, folder):
        """The times, and each unit's three phase currents."""
        probes = " ".join(f"i(Vunit{bus}{phase})" for bus in buses for phase in PHASES)
        run = [
            f"tran 5u {t_end} 0 5u uic",
            "set wr_singlescale",
            f"wrdata out.txt {probes}",
            "quit",
        ]
        text = [*self.lines, ".options method=gear", ".control", *run, ".endc", ".end"]
        (folder / "case.cir").write_text("\n".join(text) + "\n")
        subprocess.run(
            ["ngspice", "-b", "case.cir"], cwd=folder, check=True, capture_output=True, timeout=30
        )
        data = np.loadtxt(folder / "out.txt")
        return data[:, 0], -data[:, 1:].reshape(len(data), -1, 3).transpose(1, 0, 2)
