"""What the file holds, what it refuses, and that users' words stay words."""

import re
import subprocess
from collections import namedtuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffinv as di
from diffinv.export.text import Identifiers, block_comment, comment
from experiments.firmware.rig import STRICT
from tests import real
from tests.export.built import Built, mismatch
from tests.kernels import gcc


def firmware():
    return di.Firmware(di.CurrentLimiter(real.droop()), v_max=500.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "controller.c"


def test_it_needs_only_the_maths_library_and_writes_no_global(path):
    gcc.require("nm")
    exported = di.export_c(firmware(), real.l_filter(), path)
    built = gcc.build(path.read_text(), *STRICT, "-O0", "-fno-stack-protector", "-c")
    listing = subprocess.run(["nm", built], capture_output=True, text=True, check=True).stdout
    symbols = [line.split()[-2:] for line in listing.splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert {name for kind, name in symbols if kind == "T"} == {"diffinv_start", "diffinv_step"}
    assert {name for kind, name in symbols if kind == "U"} <= {"sin", "cos", "sqrt", "atan2"}
    assert not re.search(r"\b(while|goto|for) *\(", path.read_text())
    assert (exported.operations["sin"], exported.operations["cos"]) == (2, 2)


def test_gains_are_named_constants_with_units_and_can_be_edited(path):
    di.export_c(di.Firmware(di.PQDroop(2e-6, 3e-5, 100)), real.l_filter(), path)
    text = path.read_text()
    assert re.search(r"static const double diffinv_m_p = 2e-06; +/\* rad/\(s\*W\) \*/", text)
    assert re.search(r"double p_filtered; +/\* PQDroopState.p_filtered, in W or var \*/", text)
    assert "const double v_ref = sqrt(setpoint[2]);" in text
    di.export_c(di.Firmware(di.PQDroop(7e-6, 3e-5, 100)), real.l_filter(), path)
    assert path.read_text() == text.replace("m_p = 2e-06", "m_p = 7e-06")


def test_two_controllers_share_a_program_and_each_file_is_its_own_header(tmp_path):
    lines = []
    for name, dtype in {"left": torch.float64, "right": torch.float32}.items():
        di.export_c(firmware(), real.l_filter(), tmp_path / name, name=name, dtype=dtype)
        include, only = f'#include "{tmp_path / name}"', f"{name.upper()}_DECLARATIONS_ONLY"
        lines += [f"#define {only}", include, include, f"#undef {only}", include]
    main = "int main(void) { return sizeof(left_state) != 2 * sizeof(right_state); }\n"
    subprocess.run([gcc.build("\n".join([*lines, main]), *STRICT)], check=True)


def test_users_names_stay_text(path):
    hostile = "*/ #error escaped /* ??/\n#error \\"
    State = namedtuple("State", ["double", "count", "NAN", "δ", "origin"])

    class Odd(di.Controller):
        def __init__(self):
            super().__init__()
            for name in ("step", "ω c", "ω_c", hostile.replace("/", "//"), "E"):
                self.add_gain(name, 2.0, hostile)

        def start(self, signals):
            return State(*signals.voltage, 1.0, 2.0, 3.0)

        def voltage(self, state, signals):
            sqrt = INFINITY = sum(getattr(self, name) for name in self._units) * state.NAN
            old = uint32_t = torch.sqrt(sqrt) + state.δ
            angle, diffinv_E = old * uint32_t, INFINITY + state.origin
            return di.Phasor(*state[:2]) * (angle / diffinv_E)

        def rates(self, state, signals):
            return State(0.0, 0.0, 10.0, 20.0, 30.0)

    Odd.__name__ = State.__name__ = hostile
    assert mismatch(di.Firmware(Odd()), real.l_filter(), path, periods=3) < 1e-9
    assert "diffinv_omega_c_2 = 2.0" in path.read_text()


@given(st.lists(st.text("*/?\\\n ·∗／_aM1é") | st.text(), min_size=1, max_size=5))
def test_any_text_makes_one_comment_and_one_identifier(texts):
    for made in (*map(comment, texts), block_comment("Title", *texts)):
        assert made.isascii()
        assert (made.count("/*"), made.find("*/")) == (1, len(made) - 2)
        assert "??" not in made
        assert "\\" not in made
    identifiers = Identifiers()
    names = [identifiers.new(text) for text in texts * 2]
    assert len(set(names)) == len(names)
    assert all(re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) for name in names)


def test_a_dead_grid_and_no_current_give_finite_commands(path):
    di.export_c(firmware(), real.l_filter(), path)
    assert np.isfinite(Built(path).commands(np.zeros((50, 3)), 0.0, [0, 0, real.E**2])).all()


class Branching(di.PQDroop):
    def voltage(self, state, signals):
        return super().voltage(state, signals) * (2 if signals.current.d.sum() > 1e9 else 1)


class Hoarding(di.VoltageFeedback):
    def start(self, signals):
        return (signals.voltage,) * 500

    def voltage(self, state, signals):
        return state[0]

    def rates(self, state, signals):
        return ((0.0, 0.0),) * 500

    def update(self, state, signals):
        return (*state[1:], signals.grid_voltage)

    def scales(self, inverter):
        return None


def diverged():
    controller = firmware()
    controller.inner.inner.m_p.data.fill_(torch.nan)
    return controller


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"firmware": real.droop()}, r"got PQDroop. Pass Firmware\(controller\)"),
        ({"firmware": di.Firmware}, "Call it to make one"),
        ({"firmware": di.Firmware(di.PQDroop([1e-6, 2e-6]))}, r"inner.m_p must be one number"),
        ({"firmware": diverged()}, "inner.inner.m_p must be finite"),
        ({"firmware": di.Firmware(di.PQDroop(1e50)), "dtype": torch.float32}, "m_p .* in float32"),
        ({"firmware": di.Firmware(Branching())}, "cannot be written as C, because .*torch.where"),
        ({"firmware": di.Firmware(Hoarding())}, "under 8,000 bytes; got 8,016"),
        ({"inverter": real.l_filter(scr=[2, 3])}, r"inverter.R must be one number; got shape \(2,"),
        ({"inverter": "1 MVA"}, "inverter must be a diffinv.Inverter"),
        ({"mode": "PV2"}, "mode must be one of PQ"),
        ({"dtype": torch.float16}, "dtype must be"),
        ({"name": "a;b"}, "name must be a letter"),
        ({"path": None}, "path must name"),
        ({"path": "."}, "is a folder"),
    ],
)
def test_bad_input_is_named_and_the_old_file_stays(changes, message, path):
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        di.export_c(**{"firmware": firmware(), "inverter": real.l_filter(), "path": path} | changes)
    assert path.read_text() == "old"
