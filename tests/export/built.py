"""An exported file, compiled with warnings as errors and called through ctypes."""

import ctypes

import numpy as np
import torch

import diffinv as di
from experiments.firmware.rig import STRICT
from tests import real
from tests.kernels import gcc


class Built:
    def __init__(self, path, name="diffinv", dtype=np.float64):
        size = f"int size(void);\nint size(void) {{ return (int) sizeof({name}_state); }}\n"
        flags = *STRICT, "-Wmissing-prototypes", "-O1", "-shared", "-fPIC"
        library = ctypes.CDLL(str(gcc.build(path.read_text("ascii") + size, *flags)))
        self.start, self.step = (getattr(library, f"{name}_{x}") for x in ("start", "step"))
        self.state, self.dtype = np.full(library.size(), 0xFF, np.uint8), dtype

    def commands(self, i_abc, u_abc, setpoints):
        """The v_abc for each row of samples. The first row also starts it."""
        rows = np.concatenate(np.broadcast_arrays(i_abc, u_abc, setpoints), -1).astype(self.dtype)
        v_abc = np.empty((len(rows), 3), self.dtype)
        for k, row in enumerate(rows):
            arguments = [self.state.ctypes, *(part.ctypes for part in row.reshape(3, 3))]
            if k == 0:
                self.start(*arguments)
            self.step(*arguments, v_abc[k].ctypes)
        return v_abc


def phases(dq, t, angle=0.0):
    phasor = torch.view_as_complex(dq.contiguous()).numpy() * np.exp(1j * angle)
    return real.instantaneous(phasor[:, None] / real.TURN ** np.arange(3), t)


def mismatch(firmware, inverter, path, mode=None, periods=8, dtype=torch.float64):
    """How far C's commands are from those of `simulate`, given its samples, per unit."""
    mode, period = mode or firmware.modes[0], firmware.period
    exported = di.export_c(firmware, inverter, path, mode=mode, dtype=dtype)
    built = Built(path, dtype=np.float64 if dtype == torch.float64 else np.float32)
    assert exported.state_bytes == len(built.state)
    rest = di.project(inverter, (6e5, real.E**2), "PV2")
    (v_d, v_q), (i_d, i_q) = rest.voltage.tolist(), rest.current.tolist()
    outputs = {"P": 6e5, "Q": 3 * (v_q * i_d - v_d * i_q), "V2": real.E**2}
    setpoint = outputs[mode[0]], outputs[mode[1:]]
    seen = []

    class Spy(di.Firmware):
        def tick(self, state, inverter, mode, sensors, setpoint, t=None):
            state, command = super().tick(state, inverter, mode, sensors, setpoint, t)
            lcl = isinstance(inverter, di.LCLInverter)
            voltage = sensors.filter_voltage if lcl else sensors.terminal_voltage
            seen.append([x.stacked()[0] for x in (sensors.current, voltage, command)])
            return state, command

    spy = Spy(firmware.inner, period, firmware.delay, firmware.v_max)
    grid = di.Grid.sag(0.2, 1.5 * period, 1.0, "C") + di.Grid.phase_jump(40, 1.5 * period)
    step = di.Step(mode, setpoint, setpoint)
    with torch.no_grad():
        options = {"grid": grid, "dt": period, "engine": "torchdiffeq"}
        di.simulate(inverter, spy, step, (periods - 0.5) * period, **options)
    current, voltage, command = map(torch.stack, zip(*seen[-periods:], strict=True))
    t = period * np.arange(periods)
    found = built.commands(phases(current, t, 2.5), phases(voltage, t, 2.5), [*outputs.values()])
    return np.abs(found - phases(command, t + (firmware.delay + 0.5) * period, 2.5)).max() / real.E
