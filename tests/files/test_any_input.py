"""Whatever a file holds, reading it gives a sound result, or an error that names it."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffinv as di
from diffinv.files.config import Config, read_config
from diffinv.files.logs import read_logs
from diffinv.files.recordings import understand
from diffinv.files.tables import Reading
from diffinv.screening.source import Source
from tests.files.recorders import A, T, comtrade_parts, waves

ROOT = Path(__file__).parents[2]
CHANNELS = dict(zip(("VA", "VB", "VC"), waves([0, A**2, A])[:, ::4][:, :80], strict=True))
WORDS = [
    *(b"", b" ", b",", b",,", b";", b"\t", b"\n", b"\r", b"\r\n\r\n", b'"', b"\0", b"\x1a"),
    *(b"0", b"-1", b"1e308", b"-1e308", b"1e-320", b"nan", b"inf", b"99999", b"9" * 5000, b"0,5"),
    *(b"\xff\xfe", b"\xef\xbb\xbf", "²Ω٣".encode(), b"(", b"(kV)", b"[", b"]", b"{", b"=", b"."),
    *(b"BINARY", b"FLOAT32", b"time", b"true", b"[]", b"{}", b"null", b"31/02/2020", b"25:61:00"),
]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.sampled_from(["cell", "insert", "cut", "drop line", "repeat line"]),
        st.sampled_from(WORDS) | st.binary(max_size=4),
    ),
    min_size=1,
    max_size=3,
)
thorough = settings(max_examples=3 * settings().max_examples)


def damaged(content, edits):
    for share, action, word in edits:
        at = int(share * len(content))
        marks = b"\n" if "line" in action else b",;\r\n=[]:"
        start = max(content.rfind(mark, 0, at) for mark in marks) + 1
        stop = min(i if (i := content.find(mark, at)) >= 0 else len(content) for mark in marks)
        content = {
            "cell": content[:start] + word + content[stop:],
            "insert": content[:at] + word + content[at:],
            "cut": content[:at],
            "drop line": content[:start] + content[stop + 1 :],
            "repeat line": content[: stop + 1] + content[start:],
        }[action]
    return content


@contextlib.contextmanager
def saved(factory, **files):
    """The first file's path. Nothing may be raised but a ValueError that names the place."""
    folder = factory.getbasetemp() / "any"
    folder.mkdir(exist_ok=True)
    for suffix, content in files.items():
        (folder / f"given.{suffix}").write_bytes(content)
    try:
        yield folder / f"given.{next(iter(files))}"
    except ValueError as error:
        message = str(error)
    else:
        return
    assert "given." in message
    assert len(message) < 2000


def assert_replayable(path):
    found = understand(path)
    for values in (found.t, found.voltage, found.negative, found.frequency_offset):
        assert np.isfinite(values).all()
    assert found.grid().recorded_until() > 0


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "FLOAT32"])
@thorough
@given(edits=EDITS, part=st.sampled_from(["cfg", "cfg", "dat", "cff"]), rate=st.booleans())
def test_comtrade(tmp_path_factory, kind, edits, part, rate):
    text, data = comtrade_parts(CHANNELS, T[::4][:80], kind, rate=500 * rate)
    files = {"cfg": text.encode(), "dat": data}
    if part == "cff":
        files = {
            "cff": b"--- file type: CFG ---\n%b--- file type: DAT ---\n%b" % (*files.values(),)
        }
    with saved(tmp_path_factory, **files | {part: damaged(files[part], edits)}) as path:
        assert_replayable(path)


RECORDINGS = [
    "time,V (kV),angle (deg),f\n" + "".join(f"{k / 50},11,{k},50.1\n" for k in range(6)),
    "Date;Time;UL1;UL2;UL3\n" + "".join(f"28.04.2025;12:00:0{k};230,5;229;231\n" for k in range(4)),
    "t,Va,Vb,Vc\n"
    + "".join(
        f"{k / 250},{a:.0f},{b:.0f},{c:.0f}\n" for k, (a, b, c) in enumerate(waves().T[:160:8])
    ),
]


@pytest.mark.parametrize("text", RECORDINGS, ids=["phasors", "magnitudes", "waves"])
@thorough
@given(edits=EDITS)
def test_a_recording_in_a_table(tmp_path_factory, text, edits):
    with saved(tmp_path_factory, csv=damaged(text.encode(), edits)) as path:
        assert_replayable(path)


@given(edits=EDITS)
def test_a_log(tmp_path_factory, edits):
    text = "name,t,v_d,v_q,i_d,i_q\n" + "".join(f"a,{k},120,0,1,0\n" for k in range(4))
    with saved(tmp_path_factory, csv=damaged(text.encode(), edits)) as path:
        assert all((np.diff(log.t) >= 0).all() for log in read_logs(path))


def assert_each_row_is_built_or_blamed(source):
    for span in list(source.table.spans(8))[:1]:
        builder = source.builder(chunk := span.load())
        built = [row for case in builder.each(lambda case: case) for row in case.index]
        assert sorted([*built, *builder.cells.faults]) == list(range(len(chunk.frame)))


@thorough
@given(edits=EDITS)
def test_a_table_of_scenarios(tmp_path_factory, edits):
    content = (ROOT / "configs" / "scenarios.csv").read_bytes()
    with saved(tmp_path_factory, csv=damaged(content, edits)) as path:
        assert_each_row_is_built_or_blamed(Source.of_file(path, Config(), Reading()))


@thorough
@given(edits=EDITS, example=st.sampled_from(sorted((ROOT / "configs").glob("*.toml"))))
def test_a_config(tmp_path_factory, edits, example):
    lines = (line.partition(b"#")[0].strip() for line in example.read_bytes().splitlines())
    with saved(tmp_path_factory, toml=damaged(b"\n".join(filter(None, lines)), edits)) as path:
        assert_each_row_is_built_or_blamed(Source.of_config(read_config(path)))


@thorough
@given(edits=EDITS)
def test_gains(tmp_path_factory, edits):
    content = b"".join((ROOT / "tests" / "stored" / "gains-1.json").read_bytes().split())
    with saved(tmp_path_factory, json=damaged(content, edits)) as path:
        assert all(gain.isfinite().all() for gain in di.load_gains(path).parameters())
