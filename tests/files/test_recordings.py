"""Recorded grids, from tables and from COMTRADE."""

import json
import math

import numpy as np
import pytest
import torch

import diffinv as di
from diffinv.cli.main import main

WEAK = di.Inverter(R=1.8, L=19e-3, E=120.0, i_max=10 / 3, frequency=50.0)
HOLD = di.Step("PQ", (800, 0), (800, 0))


def samples(grid):
    replay = grid.events[0].profile
    return replay.t.numpy(), replay.voltage.numpy(), replay.frequency_offset.numpy()


def test_the_iberian_blackout_replays_down_to_the_collapse(public_data):
    path = public_data("iberia-2025-04-28.csv")
    t, voltage, offset = samples(di.read_recording(path))
    assert (len(t), t[-1], voltage[0], offset[0]) == (3600, 7198, 1, pytest.approx(0.016))
    assert (voltage[t == 5604], offset[t == 5600]) == pytest.approx((0.01957, -1.444), rel=1e-3)

    grid = di.read_recording(path, start="12:33:00", stop="2025-04-28 12:33:30")
    options = {"t_end": 30.0, "dt": 0.5, "rtol": 1e-6, "grid": grid}
    plain, safe = (
        di.simulate(WEAK, c, HOLD, **options) for c in (di.PQDroop(), di.SafetyFilter(di.PQDroop()))
    )
    assert plain.p[24].item() == pytest.approx(
        800 + 2 * math.pi * 0.048 / 2.6e-3, rel=0.01
    )  # 49.952 Hz
    assert plain.peak_current > 5
    assert safe.peak_current <= 1.001


@pytest.mark.parametrize(
    "times",
    [
        ("0", "0.5", "2"),
        ("2025-04-28T23:59:59.0Z", "2025-04-28T23:59:59.5Z", "2025-04-29T00:00:01Z"),
        ("2025-03-30 01:59:59+01:00", "2025-03-30 01:59:59.5+01:00", "2025-03-30 03:00:01+02:00"),
        ("28-Apr-2025 11:00:00", "28-Apr-2025 11:00:00.5", "28-Apr-2025 11:00:02"),
        ("01/02/2025 11:00:00", "01/02/2025 11:00:00.500", "01/02/2025 11:00:02"),
        ("4/28/2025 1:00:00 PM", "4/28/2025 1:00:00.5 PM", "4/28/2025 1:00:02 PM"),
        ("11:00:00", "11:00:00.5", "11:00:02"),
        ("1745830800", "1745830800.5", "1745830802"),
    ],
)
def test_times_in_any_usual_form(tmp_path, times):
    rows = zip(times, ("0,4", "", "0,2"), ("60", "NaN", "59,6"), strict=True)
    text = "Feeder 7\nTime;U (kV);Frequency (Hz)\n" + "\n".join(map(";".join, rows))
    (tmp_path / "r.csv").write_bytes(text.encode("utf-16"))
    found = samples(di.read_recording(tmp_path / "r.csv", nominal_voltage=400))
    np.testing.assert_allclose(found, [[0, 0.5, 2], [1, 0.875, 0.5], [0, -0.1, -0.4]], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("t,v\n0,1\n0,1", {}, "line 3, column t: time must increase"),
        ("t,v\n0,1\n1,high", {}, "line 3, column v: must be a number"),
        ("t,v\n0,1\n1,-1", {}, "must be an RMS voltage"),
        ("t,va,vb\n0,1,1\n1,1,1", {}, "voltage_columns"),
        ("t,v\n0,1\n1,1", {"voltage_columns": ["w"]}, "voltage_columns must be one of"),
        ("t,v\n0,0\n1,230", {}, "nominal_voltage"),
        ("t,v,f\n0,1,400\n1,1,400", {}, "nominal_frequency"),
        ("t,v\n0,1\n1,1", {"start": 5}, "lasts 1 s"),
        ("t,v\n0,1\n1,1", {"start": "12:00"}, "start must be seconds"),
        ("t,v\n174583080000,1\n174583080100,1", {}, "may not be seconds"),
        ("t,v\n01/02/2025 23:59:59,1\n02/02/2025 00:00:01,1", {}, "day or the month"),
    ],
)
def test_a_doubtful_recording_is_refused(tmp_path, text, options, cause):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        di.read_recording(tmp_path / "r.csv", **options)


def comtrade(folder, phases="ABC", binary=False, rows=None):
    """11 kV at 49.8 Hz with a harmonic; from 0.2 s, half the voltage and 20° ahead."""
    t = np.arange(1600) / 4000
    angle = 2 * math.pi * 49.8 * t + math.radians(20) * (t >= 0.2)
    shifts = {"A": 0, "B": -2 * math.pi / 3, "C": 2 * math.pi / 3}
    size = math.sqrt(2) * 11 * np.where(t >= 0.2, 0.5, 1)
    waves = [
        size * (np.cos(angle + shifts[p]) + 0.05 * np.cos(5 * (angle + shifts[p]))) for p in phases
    ]
    channels = [(f"V{p}", p, "kV") for p in phases] + [("IA", "A", "A")]
    counts = np.rint(np.array([*waves, t]) * 1000).T[:rows]
    lines = ["Station,relay,1999", f"{len(channels)},{len(channels)}A,0D"]
    lines += [
        f"{i},{n},{p},,{u},0.001,0,0,-32767,32767,1,1,P" for i, (n, p, u) in enumerate(channels, 1)
    ]
    lines += ["50", "1", "4000,1600", *["28/04/2025,12:33:00.000000"] * 2]
    (folder / "e.cfg").write_text("\n".join([*lines, "BINARY" if binary else "ASCII", "1"]))
    heads = np.stack([np.arange(1600) + 1, np.rint(t * 1e6)], 1)[:rows]
    if binary:
        records = (
            h.astype("<u4").tobytes() + c.astype("<i2").tobytes()
            for h, c in zip(heads, counts, strict=True)
        )
        (folder / "e.dat").write_bytes(b"".join(records))
    else:
        np.savetxt(folder / "e.dat", np.hstack([heads, counts]), "%d", ",")
    return folder / "e.cfg"


@pytest.mark.parametrize(
    ("phases", "binary", "tolerance"),
    [("ABC", False, 2e-4), ("ACB", True, 2e-4), ("A", False, 3e-3)],
)
def test_waveforms_give_their_magnitude_frequency_and_phase_jump(
    tmp_path, phases, binary, tolerance
):
    t, voltage, offset = samples(
        di.read_recording(comtrade(tmp_path, phases, binary), nominal_voltage=11e3)
    )
    steady = abs(t - 0.2) > 0.025
    np.testing.assert_allclose(voltage[steady], np.where(t > 0.2, 0.5, 1)[steady], atol=tolerance)
    assert np.median(offset) == pytest.approx(-0.2, abs=5 * tolerance)
    turned = 360 * ((offset[1:] + offset[:-1]) / 2 * np.diff(t)).sum()
    assert turned == pytest.approx(20 - 360 * 0.2 * t[-1], abs=300 * tolerance)


@pytest.mark.parametrize("binary", [False, True])
def test_comtrade_that_was_cut_short_is_refused(tmp_path, binary):
    with pytest.raises(ValueError, match=r"e\.cfg"):
        di.read_recording(comtrade(tmp_path, binary=binary, rows=900))


def test_a_config_replays_a_recording_that_lies_beside_it(tmp_path, capsys):
    (tmp_path / "dip.csv").write_text("t,v (pu),f\n0,1,50\n0.1,1,50\n0.2,0.9,49.9\n")
    (tmp_path / "c.toml").write_text(
        "version = 1\n"
        f"inverter = {{ R = 1.8, L = 19e-3, E = 120, i_max = {10 / 3}, frequency = 50 }}\n"
        'controller = { type = "pq_droop" }\nstep = { p_before = 800, q_before = 0 }\n'
        'grid.recording = { path = "dip.csv", start = 0.05, at = { sweep = [0.0, 0.3] } }\n'
    )
    assert main(["simulate", str(tmp_path / "c.toml"), "--json"]) == 0
    errors = [row["tracking_error"] for row in json.loads(capsys.readouterr().out)["scenarios"]]
    columns = np.array([[0, 0.05, 0.15], [1, 1, 0.9], [0, 0, -0.1]])
    with torch.no_grad():
        run = di.simulate(
            WEAK, di.PQDroop(), HOLD, grid=di.Grid.recorded(*columns, np.array([0, 0.3]))
        )
    assert errors == pytest.approx(run.tracking_error.tolist())
    assert main(["simulate", str(tmp_path / "c.toml"), "-o", str(tmp_path / "dip.csv")]) == 2
