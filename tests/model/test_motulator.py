"""The plants against an outside simulator, which works in peak values and the stationary frame."""

import numpy as np
import pytest

import diffinv as di
from tests.circuit import I_MAX, OMEGA, E, L, R, as_complex
from tests.real import TURN, faulted_phases

model = pytest.importorskip("motulator.grid.model")
utils = pytest.importorskip("motulator.grid.utils")
SAMPLE, PEAK, SAG_AT = 1e-5, np.sqrt(2), 0.004


class Replay:
    """A control system for motulator that applies given dq voltages."""

    def __init__(self, t, voltage):
        self.t, self.voltage = t, voltage

    def __call__(self, system):
        middle = system.t0 + SAMPLE / 2
        vector = PEAK * np.interp(middle, self.t, self.voltage) * np.exp(1j * OMEGA * middle)
        return SAMPLE, 0.5 + (vector * np.exp(-2j * np.pi / 3 * np.arange(3))).real / 1000

    def post_process(self):
        pass


@pytest.mark.usefixtures("no_grad")
@pytest.mark.parametrize(("kind", "sag"), [("RL", "A"), ("LCL", "A"), ("RL", "C"), ("LCL", "F")])
def test_the_current_matches_motulators(kind, sag):
    if kind == "RL":
        inverter, parameters = di.Inverter(R, L, E, I_MAX), {"L_fc": L, "R_fc": R}
    else:
        inverter = di.LCLInverter(0.4, 1.5e-3, 1e-5, 0.9, 2e-3, E, I_MAX)
        parameters = {
            "L_fc": 1.5e-3,
            "R_fc": 0.4,
            "C_f": 1e-5,
            "L_fg": 2e-3,
            "R_fg": 0.9,
            "u_fs0": 0j,
        }
    step, grid = di.Step("PQ", (300, 0), (1000, 300)), di.Grid.sag(0.95, SAG_AT, kind=sag)
    run = di.simulate(inverter, di.VoltageFeedback(1000), step, 0.008, SAMPLE, grid=grid)
    t, current, voltage = run.t.numpy(), as_complex(run.current), as_complex(run.voltage)

    circuit = model.ACFilter(utils.ACFilterPars(**parameters))
    circuit.state.i_cs = PEAK * current[0]
    if kind == "LCL":
        capacitor = voltage[0] - (0.4 + 1.5e-3j * OMEGA) * current[0]
        circuit.state.u_fs = PEAK * capacitor
        circuit.state.i_gs = PEAK * (current[0] - 1e-5j * OMEGA * capacitor)
    positive, negative = (
        faulted_phases(sag, 0.95) @ TURN ** (n * np.arange(3)) / 3 for n in (1, 2)
    )
    source = model.ThreePhaseVoltageSource(
        OMEGA,
        lambda t: PEAK * E * np.where(t > SAG_AT, abs(positive), 1),
        abs_e_g_neg=lambda t: PEAK * E * abs(negative) * (t > SAG_AT),
        phi_neg=np.angle(negative),
    )
    system = model.GridConverterSystem(model.VoltageSourceConverter(u_dc=1000), circuit, source)
    system.delay = lambda duties: duties
    model.Simulation(system, Replay(t, voltage)).simulate(t_stop=0.008 - SAMPLE)

    data = circuit.data
    theirs = data.i_cs * np.exp(-1j * OMEGA * data.t) / PEAK
    assert np.ptp(np.abs(current)) > I_MAX
    assert np.abs(theirs - np.interp(data.t, t, current)).max() < 2e-3 * I_MAX
