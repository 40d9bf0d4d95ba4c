"""A recording replays the event that was put into it, or says what it doubts."""

import numpy as np
import pytest

import diffinv as di
from diffinv.files.recordings import understand
from tests.files.recorders import BALANCED, FAULT, A, T, comtrade, sequences, table, waves

EARTH = np.array([0, A**2, A])
FAULTS = {
    "a to ground": EARTH,
    "b to ground": np.array([1, 0.2 * A**2, A]),
    "b to c": np.array([1, -0.5 - 0.2j, -0.5 + 0.2j]),
    "three phases, with a jump": 0.4 * np.exp(0.5j) * BALANCED,
    "an isolated neutral": BALANCED - 1,
}
VA, VB, VC = waves(EARTH)
ABC = {"VA": VA, "VB": VB, "VC": VC}
FRAMES = np.arange(20) / 50


def assert_replays(found, phasors, tolerance=3e-3):
    for t, expected in ((0.05, BALANCED), (0.2, phasors), (0.35, BALANCED)):
        replayed = [np.interp(t, found.t, x) for x in (found.voltage, found.angle, found.negative)]
        np.testing.assert_allclose(replayed, sequences(expected), atol=tolerance)


def doubts(path, **options):
    try:
        return " ".join(understand(path, **options).record.doubts)
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("form", ["phases", "lines", "two lines", "polar", "rectangular"])
def test_a_fault_keeps_both_sequences_and_its_angle(tmp_path, fault, form):
    a, b, c = waves(FAULTS[fault])
    phasors = 230 * np.where(FAULT[::40], FAULTS[fault][:, None], BALANCED[:, None]) * np.exp(3j)
    parts = {
        "polar": {"magnitude (V)": abs, "angle (deg)": lambda x: np.angle(x, deg=True)},
        "rectangular": {"real": np.real, "imag": np.imag},
    }
    if form in parts:
        columns = {
            f"V{phase} {name}": part(x)
            for phase, x in zip("abc", phasors, strict=True)
            for name, part in parts[form].items()
        }
        path = table(tmp_path, {"time": FRAMES, **columns, "f": 0 * FRAMES + 50})
    else:
        channels = {
            "phases": {"Va": a, "Vb": b, "Vc": c},
            "lines": {"Uab": a - b, "Ubc": b - c, "Uca": c - a},
            "two lines": {"U21": b - a, "U32": c - b, "Vo": a + b + c},
        }
        path = comtrade(tmp_path, channels[form])
    found = understand(path)
    assert_replays(found, FAULTS[fault])
    assert not found.record.doubts


@pytest.mark.parametrize("fault", ["a to ground", "b to c"])
def test_a_replayed_fault_drives_the_current_of_the_sag_that_it_is(tmp_path, fault):
    kind, left = {"a to ground": ("B", 0.0), "b to c": ("C", 0.4 / 3**0.5)}[fault]
    path = comtrade(tmp_path, dict(zip(ABC, waves(FAULTS[fault]), strict=True)))
    inverter, hold = di.Inverter(1.8, 19e-3, 120.0, 10 / 3, 50.0), di.Step("PQ", (800, 0), (800, 0))
    replayed, exact = (
        di.simulate(inverter, di.PQDroop(), hold, 0.4, grid=grid).current.detach()
        for grid in (di.read_recording(path), di.Grid.sag(left, 0.1, 0.2, kind))
    )
    assert (replayed - exact)[1500:2900].abs().max() < 0.03 * exact.abs().max()


@pytest.mark.parametrize(
    "names",
    [
        *("Va Vb Vc Vn", "UA UB UC 3U0", "U1 U2 U3 U4", "UL1 UL2 UL3 UE", "UR US UT U0"),
        *("VR VY VB VN", "VRN VYN VBN VNG", "uL1 uL2 uL3 uen", "V_A V_B V_C V_N", "V1 V2 V3 V0"),
        *("VAN VBN VCN VNG", "VAG VBG VCG VS", "UL1E UL2E UL3E UNE", "L1 L2 L3 N", "A B C N"),
        *("R S T N", "U_L1-N U_L2-N U_L3-N U_N-PE", "VAY VBY VCY VGY", "Uа Uв Uс 3Uо"),
        *("Bus1_VA Bus1_VB Bus1_VC Bus1_3V0", "VA_kV VB_kV VC_kV VS_kV", "VA1 VB1 VC1 VN1"),
        *("BusVa BusVb BusVc BusVn", "LINE_UL1 LINE_UL2 LINE_UL3 LINE_UN", "V1A V1B V1C V1N"),
        *("Voltage_A Voltage_B Voltage_C Residual_voltage", "A相电压 B相电压 C相电压 零序电压"),
        *("Ua(kV) Ub(kV) Uc(kV) Ux(kV)", "F5-VA F6-VB F7-VC F8-VX", "VAbus VBbus VCbus VNbus"),
    ],
)
def test_phases_are_found_by_name_in_any_order(tmp_path, names):
    a, b, c, other = names.split()
    found = understand(comtrade(tmp_path, {other: VA + VB + VC, c: VC, a: VA, b: VB}))
    assert list(found.used) == [a, b, c]
    assert_replays(found, EARTH)


@pytest.mark.parametrize("fields", ["N C A B", "E L3 L1 L2", "N T R S", "NG CG AG BG", "N B R Y"])
def test_phases_are_found_by_their_field(tmp_path, fields):
    channels = {"CH1": VA + VB + VC, "CH2": VC, "CH3": VA, "CH4": VB}
    assert_replays(understand(comtrade(tmp_path, channels, fields=fields.split())), EARTH)


def test_of_several_buses_the_first_live_one_is_taken_and_the_others_are_named(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.1, (3, len(T)))
    channels = {
        f"{bus} V{phase}": x
        for bus, three in (("spare", noise), ("north", waves(EARTH)), ("south", waves()))
        for phase, x in zip("abc", three, strict=True)
    }
    path, south = comtrade(tmp_path, channels), ["south Va", "south Vb", "south Vc"]
    assert_replays(understand(path), EARTH)
    assert '"north Vc"] is taken' in doubts(path)
    assert '["south Va", "south Vb", "south Vc"]' in doubts(path)
    assert_replays(understand(path, voltage_columns=south), BALANCED)


@pytest.mark.parametrize("combined", [False, True])
@pytest.mark.parametrize(
    ("revision", "kind"),
    [(r, k) for r in (1991, 1999, 2013) for k in ("ASCII", "BINARY")]
    + [(2013, "BINARY32"), (2013, "FLOAT32")],
)
def test_every_comtrade_format_with_a_missing_sample(tmp_path, revision, kind, combined):
    channels = ABC | {"VB": np.where(T == 0.05, np.nan, VB)}
    found = understand(
        comtrade(tmp_path, channels, kind=kind, revision=revision, combined=combined)
    )
    assert_replays(found, EARTH)
    assert found.record.doubts == ["'VB' lacks samples at 0.05 s."]


@pytest.mark.parametrize(
    ("station", "encoding"),
    [
        ("Подстанция", "cp1251"),
        ("南自变电站", "gbk"),
        ("Umspannwerk Süd", "cp1252"),
        ("Süd", "utf-16"),
    ],
)
def test_a_station_keeps_its_name(tmp_path, station, encoding):
    path = comtrade(tmp_path, ABC, station=station, encoding=encoding, unit="Volts")
    (tmp_path / "e.dat").rename(tmp_path / "e.DAT")
    (tmp_path / "e.hdr").write_bytes(b"\x81\xff\x00")
    for options in ({}, {"encoding": encoding}):
        assert understand(path, **options).record.format.endswith(station)


def test_waves_are_waves_though_their_bus_is_dead_for_most_of_the_record(tmp_path):
    t = np.arange(6000) / 1000
    path = comtrade(tmp_path, dict(zip(ABC, waves(0 * BALANCED, t, t > 0.2), strict=True)), t)
    found = understand(path)
    assert np.interp([0.1, 3], found.t, found.voltage) == pytest.approx([1, 0], abs=1e-3)
    assert "the bus is dead from 0.2" in doubts(path)


def test_a_record_that_starts_inside_a_sag_is_no_swell(tmp_path):
    path = comtrade(tmp_path, dict(zip(ABC, waves(0.6 * BALANCED, fault=T < 0.15), strict=True)))
    for options in ({}, {"nominal_voltage": 230}):
        found = understand(path, **options)
        assert found.voltage[[0, -1]] == pytest.approx([0.6, 1], abs=1e-3)
        assert bool(found.record.doubts) != bool(options)


@pytest.mark.parametrize("hertz", [49.5, 50.0, 50.8])
@pytest.mark.parametrize("phases", [1, 3])
def test_the_settled_frequency_holds_after_a_last_jump(tmp_path, hertz, phases):
    three = waves(np.exp(0.4j) * BALANCED, fault=T > 0.385, hertz=hertz)
    found = understand(comtrade(tmp_path, dict(zip(list(ABC)[:phases], three, strict=False))))
    assert found.frequency_offset[-1] == pytest.approx(hertz - 50, abs=0.02)


def rms(**changes):
    columns = {"time": FRAMES, "V": 0 * FRAMES + 230, "f": 0 * FRAMES + 50}
    return columns | {k: np.where(FRAMES == 0.1, x, columns[k]) for k, x in changes.items()}


NOISE = np.random.default_rng(0).normal(0, 0.2, (3, len(T)))
SWINGING = 230 + 40 * np.sin(np.arange(20) * 1.1 - 1.5)


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        (rms(f=0), "'f' reads 0, which is no grid's, at 0.1 s (line 7)"),
        (rms(f=-9999), "reads -9999, which is no grid's, at 0.1 s (line 7)"),
        (rms(V=-9999), "'V' has no voltage at 0.1 s (line 7)"),
        (rms(V=99999), "'V' has no voltage at 0.1 s (line 7)"),
        (rms(V=0, f=0), "'V' has no voltage at 0.1 s (line 7)"),
        (rms() | {"time": FRAMES + 60 * (FRAMES > 0.1)}, "gap in time from 0.1 s (line 7) to 60.1"),
        ({"time": FRAMES, "f": 50 - FRAMES}, "it has no voltage"),
        (rms() | {"time": 45000.5 + np.arange(20) / 144}, "spreadsheet's day numbers"),
    ],
)
def test_a_doubt_names_its_place_and_is_not_replayed(tmp_path, columns, doubt):
    found = understand(table(tmp_path, columns))
    assert doubt in " ".join(found.record.doubts)
    assert (found.voltage == 1).all()
    assert abs(found.frequency_offset).max() < 0.4


@pytest.mark.parametrize("marker", [-9999, 99999])
def test_a_marker_in_a_wave_is_a_missing_sample(tmp_path, marker):
    found = understand(table(tmp_path, {"t": T, **ABC, "VB": np.where(T == 0.05, marker, VB)}))
    assert_replays(found, EARTH)
    assert found.record.doubts == ["'VB' lacks samples at 0.05 s (line 102)."]


def test_frequent_dropouts_are_no_wave(tmp_path):
    t = np.arange(120) / 120
    columns = {"time": t, "V": np.where(np.arange(120) % 7 == 3, -9999, 230), "f": 0 * t + 60}
    assert (understand(table(tmp_path, columns)).voltage == 1).all()


@pytest.mark.parametrize(
    ("three", "t", "doubt"),
    [
        (NOISE, T, "only noise, as on a dead bus"),
        (NOISE + 2, T, "only noise, as on a dead bus"),
        (0 * NOISE, T, "dead bus"),
        (waves(hertz=80), T, "are at 80 Hz, not 50 Hz"),
        (waves(hertz=60), T, "it states 50 Hz, but its waves are at 60"),
        (waves()[::-1], T, "turn as a, c, b"),
        (waves()[:, :8], T[:8], "less than two cycles"),
        (waves(t=T + 5.007 * (T > 0.2)), T + 5.007 * (T > 0.2), "gap in time from 0.2 s to 5.2"),
    ],
)
def test_waves_that_are_no_grid(tmp_path, three, t, doubt):
    assert doubt in doubts(comtrade(tmp_path, dict(zip(ABC, three, strict=True)), t))


def test_a_record_that_starts_in_the_trough_of_a_swing(tmp_path):
    columns = rms() | {"V": np.append(SWINGING[:-1].clip(205), 205)}
    assert "nominal_voltage" in doubts(table(tmp_path, columns))
