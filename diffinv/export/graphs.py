"""Trace a processor's two functions, and keep only what its commands depend on."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffinv.controllers.firmware import Firmware
from diffinv.controllers.state import filled, form_of, leaves, names_in
from diffinv.export.angles import wrapped
from diffinv.export.labels import Labels
from diffinv.export.processor import Processor, Samples, phases_of, stationary
from diffinv.kernels.aten import UntraceableError
from diffinv.kernels.graph import Function, Node, ordered
from diffinv.kernels.trace import trace
from diffinv.model.lcl import LCLInverter
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant

ARGUMENTS = [f"{name}[{i}]" for name in Samples._fields for i in range(3)]
COMMANDS = [f"v_abc[{i}]" for i in range(3)]
Tensors = Mapping[str, Tensor]


class Graph(NamedTuple):
    """One C function. Its outputs are its results, and then the labelled values in their order."""

    function: Function
    labels: dict[str, tuple[str, str]]  # by output: the variable, and the method that has it


@dataclass(frozen=True, eq=False)
class Design:
    """One inverter's firmware, its numbers apart from its equations.

    `constants` are "inverter.*" and "controller.*", each one number. `weights` keep their shapes.
    """

    firmware: Firmware
    inverter: Plant
    mode: str
    frequency: float
    constants: dict[str, Tensor]
    weights: dict[str, Tensor]

    def processor(self, tensors: Tensors) -> Processor:
        def gain(name: str, old: Tensor) -> Tensor:
            new = tensors.get(f"controller.{name}", old)
            return new != 0 if old.dtype == torch.bool else new

        frequency = torch.full_like(tensors["t"], self.frequency)
        inverter = self.inverter.map(lambda name, _: tensors.get(f"inverter.{name}", frequency))
        return Processor(self.firmware.map_tensors(gain), inverter, self.mode)


def short(key: str) -> str:
    """A state's or a weight's name, without the way to it through the wrappers."""
    return re.sub(r"^\w+\.(inner\.)*", "", key)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)  # at the call of export_c


def _samples(tensors: Tensors) -> Samples:
    values: Any = [tensors[name] for name in ARGUMENTS]
    return Samples(values[:3], values[3:6], tuple(values[6:]))


def rehearse(design: Design) -> Any:
    """Run a few periods in PyTorch, in two frames at once, and return the form of the state."""
    zero = torch.zeros(2, dtype=torch.float64)
    tensors = {name: x + zero for name, x in design.constants.items()} | design.weights
    processor = design.processor(tensors | {"t": zero})
    inverter, period = processor.inverter, design.firmware.period
    power = 1.5 * inverter.E * inverter.i_max
    origin, state = torch.tensor([0.0, 2.0], dtype=torch.float64), None
    for k in range(4):
        t = zero + k * period
        i_abc = phases_of(Phasor.polar((0.5 + 0.1 * k) * inverter.i_max, inverter.omega * t - 0.2))
        u_abc = phases_of(Phasor.polar((1 - 0.05 * k) * inverter.E, inverter.omega * t))
        samples = Samples(i_abc, u_abc, (power, 0.2 * power, inverter.E**2))
        angle = origin + inverter.omega * t
        state = state or processor.start(samples, angle, t)
        state, command = processor.step(state, samples, angle, t)
    if any((x[0] - x[1]).abs() > 1e-6 * inverter.E[0] for x in command):
        _warn(
            "This controller depends on the angle of the dq frame, as if the grid's voltage always "
            "lay on its d axis. That holds only at the start: off the nominal frequency the grid "
            "drifts away. Take angles from the controller's state or from signals.grid_voltage."
        )
    return form_of(state)


def traced(design: Design, form: Any) -> tuple[Graph, Graph]:
    """The start and the step. States are "state.*", and the start also gives "origin"."""
    states = [f"state.{name}" for name in names_in(form)]

    def start(x: Tensors) -> dict[str, Tensor]:
        # The frame starts on the measured voltage, so no result depends on the point on the wave.
        origin = stationary(_samples(x).u_abc).angle()
        state = design.processor(x).start(_samples(x), origin, torch.zeros_like(origin))
        return {"origin": origin} | dict(zip(states, leaves(state), strict=True))

    def step(x: Tensors) -> dict[str, Tensor]:
        state = filled(form, (x[name] for name in states))
        state, command = design.processor(x).step(state, _samples(x), x["angle"], x["t"])
        sensors = design.processor(x).sensors(_samples(x), Phasor.polar(1.0, x["angle"]))
        values = *leaves(state), *command, sensors.terminal_voltage.d
        return dict(zip([*states, *COMMANDS, "terminal"], values, strict=True))

    names = [*ARGUMENTS, *design.constants, "t"]
    shapes = {name: tuple(x.shape) for name, x in design.weights.items()}
    first, later = _graph(start, names, shapes), _graph(step, [*names, "angle", *states], shapes)
    after = _needed(later.function, states)
    inputs, outputs = later.function.inputs, later.function.outputs
    commands = {name: outputs[name] for name in COMMANDS}
    angles = wrapped({inputs[name]: new for name, new in after.items()}, commands.values())
    for name in after:
        if (new := angles.get(inputs[name], after[name])) is None:
            _warn(
                f"The controller's {name} is an angle that cannot be kept within a turn, because "
                "more than its sine and cosine is read. If it grows off the nominal frequency, it "
                "will lose precision; wrap it in the controller's update()."
            )
        else:
            after[name] = new
    read = ordered([*after.values(), *commands.values()])
    if isinstance(design.inverter, LCLInverter) and outputs["terminal"] in read:
        _warn(
            "This controller reads the terminal's voltage, but behind an LCL u_abc is the "
            "capacitor's. The C file works the terminal's out as if the filter were at rest, so in "
            "fast transients it differs from simulate. With signals.grid_voltage they agree."
        )
    for key in later.labels:  # better than what Firmware calls them
        if name := next(
            (x for x in after if inputs[x] in angles and outputs[x] is outputs[key]), ""
        ):
            later.labels[key] = f"next_{short(name)}", later.labels[key][1]
    initial = {name: first.function.outputs[name] for name in ("origin", *after)}
    changed = {name: new for name, new in after.items() if new is not inputs[name]}
    return _with_results(first, initial), _with_results(later, changed | commands)


def _graph(
    function: Callable[[Tensors], dict[str, Tensor]],
    names: list[str],
    shapes: dict[str, tuple[int, ...]],
) -> Graph:
    labels: dict[str, tuple[str, str]] = {}

    def labelled(x: Tensors) -> dict[str, Tensor]:
        with Labels() as watcher:
            results = function(x)
        for i, (tensor, *label) in enumerate(watcher.found()):
            if type(tensor) is type(x["t"]) and tensor.shape == x["t"].shape:
                results[f"label.{i}"], labels[f"label.{i}"] = tensor, (label[0], label[1])
        return results

    try:
        return Graph(trace(labelled, names, shapes), labels)
    except UntraceableError:  # a variable may have had the shape of a batch by chance
        return Graph(trace(function, names, shapes), {})


def _needed(step: Function, states: list[str]) -> dict[str, Node]:
    """The next value of each state that can ever reach a command."""
    needed: list[str] = []
    while True:
        read = set(ordered(step.outputs[name] for name in (*COMMANDS, *needed)))
        if (wider := [name for name in states if step.inputs[name] in read]) == needed:
            return {name: step.outputs[name] for name in needed}
        needed = wider


def _with_results(graph: Graph, results: dict[str, Node]) -> Graph:
    """Only the labels of values that others read are kept, and for each value its first."""
    read = {arg for node in ordered(results.values()) for arg in node.args}
    outputs = graph.function.outputs
    firsts = {outputs[key]: key for key in reversed(graph.labels)}
    kept = {
        key: outputs[key]
        for key in graph.labels
        if outputs[key] in read and outputs[key].args and firsts[outputs[key]] == key
    }
    labels = {key: graph.labels[key] for key in kept}
    return Graph(Function(graph.function.inputs, results | kept), labels)
