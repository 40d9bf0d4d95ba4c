"""The C file commands what `simulate` does, for any controller, and for as long as it runs."""

import math
from typing import Any, NamedTuple

import numpy as np
import pytest
import torch

import diffinv as di
from tests import real
from tests.export.built import Built, mismatch


def trained(controller):
    for weight in controller.net.parameters():
        torch.nn.init.normal_(weight, std=weight.shape[-1] ** -0.5)
    return controller


def scheduled():
    return trained(di.GainSchedule(real.droop(), real.l_filter(), {"m_p": (1e-6, 1e-5)}))


def limited(inner):
    return di.Firmware(di.CurrentLimiter(inner), v_max=1.1 * real.E)


FIRMWARES = {
    "droop": lambda: di.Firmware(real.droop()),
    "no delay": lambda: di.Firmware(di.PV2Droop(3e-6), 7e-5, delay=0),
    "a long delay": lambda: di.Firmware(di.CurrentLimiter(di.DVOC()), 2e-4, delay=3),
    "limited machine": lambda: limited(di.VirtualSynchronousMachine()),
    "following": lambda: di.Firmware(di.GridFollowing()),
    "filtered": lambda: di.Firmware(di.SafetyFilter(di.VirtualImpedance(di.VoltageFeedback()))),
    "WECC's": lambda: di.Firmware(di.REGFM_A1()),
    "scheduled": lambda: di.Firmware(scheduled()),
    "neural": lambda: limited(trained(di.NeuralResidual(real.droop(), hidden=(16, 12)))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FIRMWARES)
def test_the_commands_are_those_of_simulate(name, tmp_path):
    assert mismatch(FIRMWARES[name](), real.l_filter(), tmp_path / "c.c") < 1e-9


def test_a_slower_controller_keeps_its_period_and_its_mode(tmp_path):
    firmware = di.Firmware(di.OnlineGradient(period=3e-4))
    assert mismatch(firmware, real.l_filter(), tmp_path / "c.c", "PV2") < 1e-9


def test_behind_an_lcl(tmp_path):
    assert mismatch(limited(real.droop()), real.lcl_filter(), tmp_path / "c.c") < 1e-9


def test_float32(tmp_path):
    found = mismatch(FIRMWARES["neural"](), real.l_filter(), tmp_path / "c.c", dtype=torch.float32)
    assert 1e-9 < found < 1e-5
    assert "double" not in (tmp_path / "c.c").read_text()


def test_noise_and_gain_error_stay_behind(tmp_path):
    noisy = di.Firmware(real.droop(), noise=0.01, gain_error=0.1, seed=[1, 2])
    for name, firmware in {"noisy.c": noisy, "plain.c": di.Firmware(real.droop())}.items():
        di.export_c(firmware, real.l_filter(), tmp_path / name)
    assert (tmp_path / "noisy.c").read_text() == (tmp_path / "plain.c").read_text()
    assert noisy.noise == 0.01


class Clock(NamedTuple):
    angle: Any
    follower: Any


class Spinning(di.Controller):
    """It turns 7 Hz too fast whatever it measures, in a unit of which `turn` make a turn."""

    def __init__(self, turn=math.tau, lead=lambda state: 0.0):
        super().__init__()
        self.turn, self.lead = turn, lead

    def start(self, signals):
        return Clock(*[signals.voltage.angle() * (self.turn / math.tau)] * 2)

    def voltage(self, state, signals):
        angle = state.angle * (math.tau / self.turn) + self.lead(state)
        return di.Phasor.polar(signals.inverter.E, angle)

    def rates(self, state, signals):
        return Clock(7.0 * self.turn, 100 * (state.angle - state.follower))


def free_running(controller, path, dtype=torch.float64, period=1e-4, frequency=50):
    inverter = real.l_filter(frequency=frequency)
    di.export_c(di.Firmware(controller, period), inverter, path, dtype=dtype)
    built = Built(path, dtype=np.float64 if dtype == torch.float64 else np.float32)
    u_abc = real.instantaneous(real.E / real.TURN ** np.arange(3), np.zeros(4000))
    return built, built.commands(0.0, u_abc, [0, 0, real.E**2])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("turn", "lead"),
    [
        (math.tau, lambda state: 0.0),
        (360.0, lambda state: 0.0),
        (math.tau, lambda state: 1e-9 * (state.angle - state.follower)),
        (math.tau, lambda state: 1e-9 * torch.remainder(state.angle, math.tau)),
    ],
    ids=["radians", "degrees", "a difference of two", "a remainder"],
)
def test_angles_stay_within_a_turn_and_nothing_else_changes(turn, lead, tmp_path):
    built, v_abc = free_running(Spinning(turn, lead), tmp_path / "c.c")
    angle = np.unwrap(np.angle(real.space_vector(v_abc)))
    np.testing.assert_allclose(np.diff(angle), math.tau * 57e-4, atol=1e-8)
    assert np.abs(built.state[8:-8].view(np.float64)).max() < 0.6 * turn


def test_an_angle_that_cannot_be_wrapped_is_named(tmp_path):
    with pytest.warns(UserWarning, match="angle that cannot be kept within a turn") as caught:
        built, _ = free_running(Spinning(lead=lambda x: 1e-9 * x.angle**2), tmp_path / "c.c")
    assert caught[0].filename == __file__
    assert built.state[8:16].view(np.float64) == pytest.approx(math.tau * 2.8, abs=0.02)


@pytest.mark.parametrize(("frequency", "period", "cycle"), [(50, 1e-4, 200), (60, 1 / 16e3, 800)])
def test_the_frame_repeats_to_the_bit_so_it_never_drifts(frequency, period, cycle, tmp_path):
    still = di.VoltageFeedback(1e-30)
    _, v_abc = free_running(still, tmp_path / "c.c", torch.float32, period, frequency)
    assert np.array_equal(v_abc[cycle:], v_abc[:-cycle])
    assert not np.array_equal(v_abc[1], v_abc[0])


class Timed(di.PQDroop):
    def voltage(self, state, signals):
        return super().voltage(state, signals) * (1 + 100 * signals.t)


def test_a_controller_may_read_the_time(tmp_path):
    assert mismatch(di.Firmware(Timed(3e-6, 2e-5)), real.l_filter(), tmp_path / "c.c") < 1e-9
    with pytest.warns(UserWarning, match="signals.t"):
        mismatch(di.Firmware(Timed()), real.l_filter(), tmp_path / "c.c", None, 2, torch.float32)


def test_a_controller_that_leans_on_the_frame_is_warned_of(tmp_path):
    class Leaning(di.PQDroop):
        def voltage(self, state, signals):
            return super().voltage(state, signals) * (1 + 1e-4 * signals.current.d)

    with pytest.warns(UserWarning, match="depends on the angle of the dq frame"):
        di.export_c(di.Firmware(Leaning()), real.l_filter(), tmp_path / "c.c")


def test_an_lcl_terminal_is_worked_out_from_the_capacitor(tmp_path):
    class Following(di.VoltageFeedback):
        def voltage(self, state, signals):
            return signals.sensors.terminal_voltage

    with pytest.warns(UserWarning, match="as if the filter were at rest"):
        assert (
            mismatch(di.Firmware(Following()), real.lcl_filter(), tmp_path / "c.c", None, 1) < 1e-4
        )
