"""Files as people save them give the results of a clean one, or a message that names the cause."""

import csv
import io
import json
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter
from hypothesis import example, given
from hypothesis import strategies as st

from diffinv.cli.main import main
from diffinv.files.tables import numbers, open_table

SAMPLE = Path(__file__).parents[2] / "configs" / "scenarios.csv"
ROWS = list(csv.reader(io.StringIO(SAMPLE.read_text("utf-8"))))
HEADER = ROWS[0]


def text(rows=ROWS, **options):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | options).writerows(rows)
    return out.getvalue()


def changed(column, header=None, cells=lambda cell: cell, rows=ROWS):
    at = HEADER.index(column)
    return [
        [*row[:at], (row[at] and cells(row[at])) if i else header or row[at], *row[at + 1 :]]
        for i, row in enumerate(rows)
    ]


def with_commas(rows):
    return [rows[0]] + [[row[0], *(c.replace(".", ",") for c in row[1:])] for row in rows[1:]]


@pytest.fixture
def evaluate(tmp_path, capsys):
    def run(content, *flags, name="in.csv"):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        out = tmp_path / "out.csv"
        out.unlink(missing_ok=True)
        code = main(["evaluate", str(tmp_path / name), "-o", str(out), "--t-end", "0.02", *flags])
        frame = pl.read_csv(out, infer_schema=False) if out.exists() else None
        return code, frame, capsys.readouterr().err

    return run


def results(frame):
    return frame[:, frame.columns.index("status") :].rows()


@pytest.fixture
def clean(evaluate):
    code, frame, err = evaluate(text())
    assert (code, err, frame["status"].to_list()) == (0, "", ["ok"] * 5)
    return results(frame)


GROUPED = changed("p_after", cells=lambda cell: f"{int(cell):,}")
UNITS = [{"R": "Ω", "L": "mH", "E": "V", "p_after": "[W]"}.get(name, "") for name in HEADER]
MILLI = changed("L", cells=lambda cell: f"{float(cell) * 1000:g}")
SAME = {
    "BOM": text().encode("utf-8-sig"),
    "UTF-16": text().encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "Unicode text from Excel": text(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "Windows-1252": text().encode("cp1252"),
    "CR": text(lineterminator="\r"),
    "no last line end": text().rstrip(),
    "semicolons": text(delimiter=";"),
    "sep line": "sep=;\n" + text(delimiter=";"),
    "decimal commas": text(with_commas(ROWS), delimiter=";", lineterminator="\r\n"),
    "quoted decimal commas": text(with_commas(ROWS)),
    "thousands commas": text(GROUPED),
    "thousands points": text(
        changed("p_after", cells=lambda c: c.replace(",", "."), rows=with_commas(GROUPED)),
        delimiter=";",
    ),
    "thousands spaces": text(
        changed("p_after", cells=lambda c: c.replace(",", "\xa0"), rows=GROUPED)
    ),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "padded": text([[f" {cell} " for cell in row] for row in ROWS]),
    "capitals": text([[name.upper() for name in HEADER], *ROWS[1:]]),
    "words": text([[name.replace("_", " ").title() for name in HEADER], *ROWS[1:]]),
    "reversed": text([row[::-1] for row in ROWS]),
    "title": 'Study; "draft, 2\n\n# R and L measured\n' + text(),
    "empty rows": text([*ROWS[:2], [], ["  "], *ROWS[2:], [""] * 18, []]),
    "trailing separators": text([[*row, ""] for row in ROWS]),
    "typographic minus": text().replace("-500", "−500"),
    "names of classes": text().replace("pq_droop", "PQDroop").replace("PV2", "pv²"),
    "units row": text([HEADER, UNITS, *MILLI[1:]]),
    **{
        header: text(changed("L", header, rows=MILLI))
        for header in ("L (mH)", "L [mH]", "l(mh)", "L (MH)", "L_mH", "L / mH", "L in mH")
    },
    "µH": text(changed("L", "L (µH)", lambda cell: f"{float(cell) * 1e6:g}")),
    "kW": text(changed("p_after", "p_after [kW]", lambda cell: f"{float(cell) / 1000:g}")),
    "gain's unit": text(changed("m_p", "m_p (rad/(s·W))")),
}


@pytest.mark.parametrize("name", SAME)
def test_a_messy_copy_gives_the_same_results(evaluate, clean, name):
    code, frame, err = evaluate(SAME[name])
    assert code == 0, err
    assert results(frame) == clean
    assert "Malmö, long feeder" in [(cell or "").strip() for cell in frame.row(-1)]


REFUSED = {
    "cannot be converted to henries": text(changed("L", "L (pu)")),
    "cannot be converted to W": text(changed("p_after", "p_after (kVA)")),
    "could be mW or MW": text(changed("p_after", "p_after (mw)")),
    "'V peak' cannot": text(changed("E", "E (V peak)")),
    "both give R": text(changed("k_v", "r")),
    "lacks i_max": text(changed("i_max", "limit")),
    "is empty": b"",
    "header with a known column": "a,b\n1,2\n",
    "line 6: the file is not text": text().encode().replace(b"feeder", b"f\xe9eder"),
    "--encoding": text().replace("Malmö", "Подстанция").encode("cp1251"),
    "line 7: a line must have at most": text() + "x" * 100_001,
    "at most 2,000 columns": text([HEADER + [f"c{i}" for i in range(2000)]]),
    "cannot be read as Parquet": b"PAR1 cut short",
    "cannot be read as a workbook": b"PK\x03\x04 cut short",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(evaluate, cause):
    code, frame, err = evaluate(REFUSED[cause])
    assert (code, frame) == (2, None)
    assert cause in err.splitlines()[-1]


def test_a_named_encoding_is_used(evaluate):
    _, frame, _ = evaluate(REFUSED["--encoding"], "--encoding", "cp1251")
    assert frame["name"][-1] == "Подстанция, long feeder"


def test_a_number_that_could_be_thousands_needs_the_decimal_mark(evaluate):
    table = "controller;R;L (mH);E;i_max;p_before;q_before;p_after;q_after\n"
    table += "pq_droop;1;2;120;4;0;0;1.100;0\n"
    code, frame, _ = evaluate(table)
    assert code == 1
    assert "line 2, column p_after: '1.100' could be a fraction or thousands" in frame["status"][0]
    for mark, watts in (("point", 1.1), ("comma", 1100)):
        assert float(evaluate(table, "--decimal", mark)[1]["p_setpoint"][0]) == watts


@pytest.mark.parametrize(
    ("right", "wrong"), [("frequency", "frequncy"), ("k_v", "k_w"), ("m_v2", "m_v")]
)
def test_a_misspelt_header_gets_a_warning(evaluate, right, wrong):
    code, frame, err = evaluate(text(changed(right, wrong)))
    assert code == 0
    assert wrong in frame.columns
    assert f"Did you mean {right!r}?" in err


def test_a_project_column_of_yes_and_no_gets_a_warning(evaluate):
    err = evaluate(text([[*HEADER, "Project"]] + [[*row, "no"] for row in ROWS[1:]]))[2]
    assert "Did you mean 'project_setpoint'?" in err


def test_own_columns_pass_through_unchanged(evaluate, clean):
    own = {
        "project": "Sol A",
        "rating (stars)": "A+",
        "id": "007",
        "note": 'a "b",\nc',
        "model": "x",
    }
    code, frame, err = evaluate(
        text([HEADER + list(own)] + [r + list(own.values()) for r in ROWS[1:]])
    )
    assert (code, err, results(frame)) == (0, "", clean)
    assert frame.columns[:23] == HEADER + list(own)
    assert frame.select(*own).row(2, named=True) == own
    assert frame.select(HEADER).fill_null("").rows() == [tuple(row) for row in ROWS[1:]]


def test_results_can_be_evaluated_again(evaluate, clean, tmp_path):
    evaluate(SAME["decimal commas"])
    _, frame, err = evaluate((tmp_path / "out.csv").read_bytes())
    assert results(frame) == clean
    assert "status_input" in err


@pytest.mark.parametrize("size", ["1", "3", "100"])
def test_damaged_lines_spoil_only_themselves(evaluate, clean, size):
    lines = text().splitlines()
    two_lines = '"two\nlines"' + lines[1].removeprefix("within reach")
    table = [
        "Title",
        lines[0],
        two_lines,
        "",
        '"open,' + lines[2],
        lines[2],
        lines[3] + ",7",
        lines[5],
    ]
    code, frame, _ = evaluate(
        "\n".join([*table, lines[4].replace("0.8", "x")]), "--chunk-size", size
    )
    assert code == 1
    assert [results(frame)[i] for i in (0, 2, 4)] == [clean[i] for i in (0, 1, 4)]
    assert frame["status"][1].startswith("line 6: a quotation mark is never closed")
    assert frame["status"][3].startswith("line 8: has 19 cells for 18 columns")
    assert frame["status"][5] == "line 10, column R: must be a number; got 'x'"


def test_a_table_with_no_rows_gives_a_header(evaluate, tmp_path):
    code, frame, _ = evaluate(text(ROWS[:1]), "--report", str(tmp_path / "r.html"))
    assert (code, len(frame)) == (0, 0)
    assert "peak_current" in frame.columns


def workbook(path, rows, edit=lambda sheet: None, copies=1):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("Read me").write(0, 0, "Notes")
        for _ in range(copies):
            sheet = book.add_worksheet()
            sheet.write(0, 1, "A title")
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    is_number = i and j > 2 and cell and "," not in cell
                    sheet.write(i + 2, j + 1, float(cell) if is_number else cell)
            edit(sheet)


def test_excel_keeps_every_digit(evaluate, clean, tmp_path):
    workbook(tmp_path / "in.xlsx", ROWS)
    assert results(evaluate(None, name="in.xlsx")[1]) == clean


def test_an_error_in_excel_is_not_taken_for_an_empty_cell(evaluate, tmp_path):
    workbook(tmp_path / "in.xlsx", ROWS, lambda s: s.write_formula(3, 18, "=1/0", None, "#DIV/0!"))
    status = evaluate(None, name="in.xlsx")[1]["status"]
    assert status[0] == "line 4, column k_v: must be a number; got '#DIV/0!'"


def test_excel_tells_numbers_from_text_beside_decimal_commas(evaluate, tmp_path):
    def edit(sheet):
        sheet.write_number(3, 12, 1.125)
        sheet.write_string(7, 12, "1.125")
        sheet.write_string(7, 4, "2,5")

    workbook(tmp_path / "in.xlsx", ROWS, edit)
    setpoints = evaluate(None, "--decimal", "comma", name="in.xlsx")[1]["p_setpoint"]
    assert (float(setpoints[0]), float(setpoints[4])) == (1.125, 1125)


def test_two_sheets_of_scenarios_need_a_choice(evaluate, clean, tmp_path):
    workbook(tmp_path / "in.xlsx", ROWS, copies=2)
    assert "--sheet" in evaluate(None, name="in.xlsx")[2]
    assert results(evaluate(None, "--sheet", "Sheet3", name="in.xlsx")[1]) == clean


def test_parquet_in_and_out(evaluate, clean, tmp_path):
    pl.read_csv(SAMPLE).write_parquet(tmp_path / "in [1].parquet")
    assert results(evaluate(None, name="in [1].parquet")[1]) == clean
    rows = changed("name", cells=lambda _: "=1+1", rows=changed("k_v", cells=lambda _: "fast"))
    (tmp_path / "in.csv").write_text(text(rows))
    out = tmp_path / "out.parquet"
    main(["evaluate", str(tmp_path / "in.csv"), "-o", str(out), "--chunk-size", "2"])
    row = pl.read_parquet(out).row(0, named=True)
    assert (row["name"], row["R"], row["k_v"]) == ("=1+1", 0.8, "fast")
    assert json.loads(pl.read_parquet_metadata(out)["diffinv"])["format"] == "diffinv.results"


CELL = st.text(alphabet='ab1 ,;"\n\r\t\ufeff#x^', max_size=5).filter(lambda c: c == c.strip())


@given(
    rows=st.lists(st.tuples(st.just("7"), CELL, CELL), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t"),
    size=st.integers(1, 9),
)
@example(rows=[("7", "", "a")], separator=",", size=1)  # "a" is also a unit
def test_any_cells_survive_at_any_chunk_size(tmp_path_factory, rows, separator, size):
    path = tmp_path_factory.mktemp("cells") / "t.csv"
    path.write_bytes(
        text([("A", "B", "C"), *rows], delimiter=separator, lineterminator="\r\n").encode()
    )
    table = open_table(path, lambda name: name in ("A", "B", "C"))
    read = pl.concat(span.load().frame for span in table.spans(size))
    assert read.fill_null("").rows() == rows


@given(st.floats(-1e9, 1e9), st.sampled_from([("point", ",", "."), ("comma", ".", ",")]))
def test_grouped_numbers_read_back(value, style):
    decimal, group, mark = style
    written = f"{value:,.3f}".translate({ord(","): group, ord("."): mark})
    assert numbers.parse(pl.Series([written]), decimal)[0] == float(f"{value:.3f}")
