"""Recordings of known events, written as recorders write them."""

import numpy as np

T = np.arange(800) / 2000
FAULT = (T >= 0.1) & (T < 0.3)
A = np.exp(2j * np.pi / 3)
BALANCED = np.array([1, A**2, A])
_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}


def waves(during=BALANCED, t=T, fault=FAULT, hertz=50.0):
    """Three phases of 230 V RMS, with these phasors in the fault."""
    phasors = np.where(fault, np.reshape(during, (3, 1)), BALANCED[:, None])
    return 230 * np.sqrt(2) * (phasors * np.exp(2j * np.pi * hertz * t)).real


def sequences(phasors):
    """The size of the positive sequence, its angle, and the negative one against it."""
    positive, negative = np.mean(phasors * BALANCED.conj()), np.mean(phasors * BALANCED)
    return abs(positive), np.angle(positive), negative * abs(positive) / positive


def comtrade_parts(channels, t=T, kind="ASCII", revision=1999, unit="V", fields=None, **options):
    """The text of a .cfg and the bytes of its .dat, with 17 digital channels."""
    count, gain, old = len(channels), 0.05, revision == 1991
    lines = [options.get("station", "Yard") + ",relay" + f",{revision}" * (not old)]
    lines += [f"{count + 17},{count}A,17D"]
    for i, (name, field) in enumerate(zip(channels, fields or [""] * count, strict=True), 1):
        lines += [f"{i},{name},{field},,{unit},{gain},0,0,-32767,32767" + ",1,1,P" * (not old)]
    lines += [f"{i},trip {i}," + ",," * (not old) + "0" for i in range(1, 18)]
    rate = options.get("rate", round(1 / (t[1] - t[0])))
    lines += ["50", str(int(rate > 0)), f"{rate},{len(t)}", *["01/02/2020,10:00:00.000000"] * 2]
    lines += [kind, *["1"] * (not old), *["0,0", "0,0"] * (revision == 2013), ""]
    heads = np.stack([np.arange(len(t)) + 1, np.rint(t * 1e6)], 1)
    counts = np.rint(np.transpose([*channels.values()]) / gain)
    marker = {"ASCII": 99999, "BINARY": -(2**15), "BINARY32": -(2**31), "FLOAT32": np.nan}[kind]
    counts[np.isnan(counts)] = marker
    if kind == "ASCII":
        rows = np.hstack([heads, counts]).astype(int).tolist()
        data = "".join(",".join(map(str, row)) + ",0" * 17 + "\r\n" for row in rows).encode()
    else:
        rows = np.zeros(len(t), [("h", "<u4", 2), ("a", _TYPES[kind], (count,)), ("d", "<u2", 2)])
        rows["h"], rows["a"] = heads, counts
        data = rows.tobytes()
    return "\r\n".join(lines), data


def comtrade(folder, channels, t=T, encoding="utf-8", combined=False, **options):
    text, data = comtrade_parts(channels, t, **options)
    if combined:
        kind = options.get("kind", "ASCII")
        text = f"--- file type: CFG ---\r\n{text}--- file type: HDR ---\r\nnotes\r\n"
        text += f"--- file type: DAT {kind}{f': {len(data)}' * (kind != 'ASCII')} ---\r\n"
        (folder / "e.cff").write_bytes(text.encode(encoding) + data)
        return folder / "e.cff"
    (folder / "e.cfg").write_bytes(text.encode(encoding))
    (folder / "e.dat").write_bytes(data)
    return folder / "e.cfg"


def table(folder, columns, encoding="utf-8"):
    rows = [columns, *zip(*columns.values(), strict=True)]
    (folder / "e.csv").write_text("\n".join(",".join(map(str, row)) for row in rows), encoding)
    return folder / "e.csv"
