"""Lay out the C file: what to call, the state, the constants, and the two functions."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from fractions import Fraction
from typing import Any

import diffinv
from diffinv.controllers.base import Controller, attributes
from diffinv.export.graphs import ARGUMENTS, COMMANDS, Design, Graph, short
from diffinv.export.notes import state_notes
from diffinv.export.printer import HELPERS, ReadablePrinter, number
from diffinv.export.text import WIDTH, Identifiers, block_comment, comment, words_in
from diffinv.kernels.graph import Node, leaf
from diffinv.kernels.program import Program
from diffinv.model.lcl import LCLInverter

_OWN = "state old i_abc u_abc setpoint v_abc angle t work a b"


class Source:
    """`text` is the file, `operations` what one step does, and `state_bytes` its `sizeof`."""

    def __init__(
        self, design: Design, form: Any, start: Graph, step: Graph, double: bool, name: str
    ) -> None:
        self.design, self.form, self.double, self.name = design, form, double, name
        self.real = "double" if double else "float"
        public = (f"{name}_{x}" for x in ("state", "start", "step", "max", "min"))
        self.identifiers = Identifiers(*_OWN.split(), *public)
        members = Identifiers("count", "periods")
        self.members = {
            key: members.new(short(key))
            for key in start.function.outputs
            if key not in start.labels
        }
        self.described = _described(design)
        used = {x.partition("[")[0] for graph in (start, step) for x in graph.function.used}
        wishes = {key: self.described[key][1] for key in design.constants}
        wishes |= {key: short(key) for key in design.weights}
        self.globals = {
            key: self.identifiers.new(f"{name}_{wish}")
            for key, wish in wishes.items()
            if key in used
        }
        starting, (stepping, self.operations) = self.body(start)[0], self.body(step)
        self.read = words_in(f"{starting}\n{stepping}")
        self.timed = "t" in self.read
        functions = [self.start(starting), self.step(stepping)]
        word = 8 if double else 4
        unit = 8 if self.timed else word
        self.state_bytes = math.ceil((len(self.members) * word + 4) / unit + self.timed) * unit
        self.text = "\n\n".join(
            [
                self.introduction(),
                "#include <math.h>\n#include <stdint.h>",
                self.declarations(),
                f"#ifndef {name.upper()}_DECLARATIONS_ONLY",
                *self.constants(),
                *self.helpers(),
                *functions,
                "#endif\n",
            ]
        )

    def introduction(self) -> str:
        design, name = self.design, self.name
        firmware, lcl = design.firmware, isinstance(design.inverter, LCLInverter)
        chain = (type(x).__name__ for x in firmware.modules() if isinstance(x, Controller))
        where = "the filter's capacitor and its damping" if lcl else "the terminal"
        work = ", ".join(f"{count:,} {kind}" for kind, count in self.operations.most_common())
        return block_comment(
            f"{' > '.join(chain)}, written by diffinv {diffinv.__version__}.",
            f"It runs every {firmware.period * 1e6:.9g} us on a grid of {design.frequency:.9g} Hz, "
            f"and tracks mode {design.mode}. To change these, export it again.",
            "All values are instantaneous:",
            "  i_abc     the currents out of the bridge, in amperes",
            f"  u_abc     the voltages at {where}, in volts, line to neutral",
            "  setpoint  P in W and Q in var, out of the bridge; its voltage squared, in V² RMS",
            "  v_abc     the voltages for the bridge to apply, in volts, line to neutral",
            f"{name}_start takes over a running inverter. Then call {name}_step once a period, "
            f"first with the same samples. The v_abc from the samples at time t is to be applied "
            f"from t + {firmware.delay * firmware.period * 1e6:.9g} us, and held for one period.",
            f"A step does at most these operations: {work}. Phasors (_d, _q) are RMS, in a frame "
            "that turns at the nominal frequency.",
            f"To use this file as its own header, define {name.upper()}_DECLARATIONS_ONLY.",
        )

    def signature(self, function: str) -> str:
        head, real = f"void {self.name}_{function}(", self.real
        first = f"{self.name}_state *state, const {real} i_abc[3], const {real} u_abc[3],"
        result = f", {real} v_abc[3]" if function == "step" else ""
        return f"{head}{first}\n{' ' * len(head)}const {real} setpoint[3]{result})"

    def declarations(self) -> str:
        notes = state_notes(self.design, self.form)
        notes["origin"] = "the angle of the frame at the start, in radians"
        fields = [(f"{self.real} {member};", notes[key]) for key, member in self.members.items()]
        fields.append(("uint32_t count;", "how far the frame has turned since, in exact steps"))
        fields += [("uint64_t periods;", "since the start")] * self.timed
        lines = [
            comment(f"{self.state_bytes} bytes of plain data, owned by the caller."),
            "typedef struct {",
            *(f"    {line}" for line in _aligned(fields)),
            f"}} {self.name}_state;\n",
            *(f"{self.signature(function)};" for function in ("start", "step")),
        ]
        guard = f"{self.name.upper()}_DECLARED"
        return "\n".join([f"#ifndef {guard}\n#define {guard}\n", *lines, "\n#endif"])

    def constants(self) -> list[str]:
        groups: dict[str, list[tuple[str, str]]] = {}
        arrays = []
        for key, name in self.globals.items():
            if name not in self.read:
                continue
            tensor = (self.design.constants | self.design.weights)[key]
            values = ", ".join(number(x, self.double) for x in tensor.flatten().tolist())
            title, _, unit = self.described[key]
            head = f"static const {self.real} {name}"
            if key in self.design.constants:
                groups.setdefault(title, []).append((f"{head} = {values};", unit))
                continue
            rows = textwrap.indent(textwrap.fill(values, WIDTH - 4, break_on_hyphens=False), "    ")
            note = comment(f"{title}: {short(key)}, of shape {tuple(tensor.shape)}, row by row")
            arrays.append(f"{note}\n{head}[{tensor.numel()}] = {{\n{rows}\n}};")
        return ["\n".join([comment(x), *_aligned(rows)]) for x, rows in groups.items()] + arrays

    def body(self, graph: Graph) -> tuple[str, Counter[str]]:
        program, function = Program(), graph.function
        texts = {name: name for name in (*ARGUMENTS, "angle", "t")} | self.globals
        texts |= {key: f"old.{member}" for key, member in self.members.items()}
        scalars = {name: leaf() for name in texts if name not in self.design.weights}
        arguments, read = dict(scalars), {name.partition("[")[0] for name in function.used}
        for key in filter(read.__contains__, self.design.weights):
            arguments |= program.weights(key, tuple(self.design.weights[key].shape))
        values, section = function(arguments), ""
        for key, (_, method) in graph.labels.items():
            if method not in (section, ""):
                program.emit("comment", section := method)
            program.emit("hold", values[key], values[key])
        program.emit("comment", "The results")
        targets = {key: f"state->{member}" for key, member in self.members.items()}
        for key, target in (targets | {name: name for name in COMMANDS}).items():
            if key in values:
                program.emit("assign", target, values[key])
        given: dict[Node | str, str] = {node: texts[name] for name, node in scalars.items()}
        given.update(self.globals.items())
        printer = ReadablePrinter(
            program,
            self.double,
            self.name,
            Identifiers(*self.identifiers),
            given,
            {scalars[name] for name in self.design.constants if name in scalars},
            {values[key]: name for key, (name, _) in graph.labels.items()},
        )
        return printer.body(), printer.operations

    def helpers(self) -> list[str]:
        real = self.real
        return [
            f"static {real} {self.name}_{name}({real} a, {real} b)\n"
            f"{{\n    return a {sign} b || a != a ? a : b; /* a NaN stays one */\n}}"
            for name, sign in HELPERS.values()
            if f"{self.name}_{name}" in self.read
        ]

    def function(self, name: str, before: list[str], body: str, after: list[str]) -> str:
        unread = sorted({"i_abc", "u_abc", "setpoint"} - words_in(body))
        before = [*before, *(f"(void) {argument};" for argument in unread)]
        parts = ["\n".join(f"    {line}" for line in lines) for lines in (before, after)]
        inside = "\n\n".join(filter(None, [parts[0], body])) + "\n" + parts[1]
        return f"{self.signature(name)}\n{{\n{inside}\n}}"

    def start(self, body: str) -> str:
        after = ["state->count = 0;", *["state->periods = 0;"] * self.timed]
        return self.function("start", [], body, after)

    def step(self, body: str) -> str:
        """The frame's angle is a whole number of steps, of which a whole number make a turn."""
        period, frequency = self.design.firmware.period, self.design.frequency
        turns = Fraction(frequency) * Fraction(period) % 1
        simpler = (turns.limit_denominator(10**digits) for digits in range(10))
        exact = next((x for x in simpler if abs(x - turns) <= 1e-15 * turns), None)
        steps, turn = (exact or turns.limit_denominator(2**31)).as_integer_ratio()
        real, radians = self.real, number(math.tau / turn, self.double)
        before = [
            f"const {self.name}_state old = *state;",
            f"const {real} angle = old.origin + ({real}) old.count * {radians};",
        ]
        after = [f"state->count = (old.count + {steps}u) % {turn}u;"]
        if self.timed:
            before.append(f"const {real} t = ({real}) old.periods * {number(period, self.double)};")
            after.append("state->periods = old.periods + 1;")
        return self.function("step", before, body, after)


def _aligned(rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(code) for code, _ in rows)
    return [f"{code:{width}} {comment(note)}" if note else code for code, note in rows]


def _described(design: Design) -> dict[str, tuple[str, str, str]]:
    """For each constant and weight: whose it is, its name there, and its unit."""
    described = {
        f"inverter.{name}": ("The inverter", name, design.inverter.unit_and_rule(name)[0])
        for name in design.inverter.given()
    }
    for path, owner, name, _ in attributes(design.firmware):
        unit = getattr(owner, "_units", {}).get(name, "")
        described[f"controller.{path}"] = type(owner).__name__, name, unit
    return described
