"""The parts of a self-contained HTML report. Text is escaped here, and the page can run nothing."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from diffinv.screening.summary import shown

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1f24; background: #fff; margin: 0 auto;
  max-width: 76rem; padding: 1.5rem }
h1 { font-size: 1.6rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin-top: 2rem }
.verdict { border-left: 6px solid #0072B2; background: #eaf4fb; padding: .8rem 1rem }
.verdict b { display: block; font-size: 1.4rem }
.verdict.failed { border-color: #D55E00; background: #fdf0e6 }
td.failed { color: #a84400; font-weight: 600 }
.tiles { display: flex; flex-wrap: wrap; gap: .75rem; padding: 0; list-style: none }
.tiles li { flex: 1 9rem; border: 1px solid #d0d7de; border-radius: 6px; padding: .6rem .9rem }
.tiles b { display: block; font-size: 1.6rem }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(19rem, 1fr)); gap: 1rem }
figure { margin: 0 0 1rem } img { width: 100% } .plots img { max-width: 36rem }
figcaption, .note { color: #57606a }
.wide { overflow-x: auto; margin-bottom: 1.2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #d0d7de; padding: .3rem .6rem; text-align: left }
td { white-space: nowrap } th { vertical-align: bottom }
pre { background: #f6f8fa; padding: 1rem; overflow-x: auto }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(title: str, parts: Iterable[str]) -> str:
    return "\n".join(
        [
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{tag("title", title)}',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<style>{_STYLE}</style></head><body>{tag('h1', title)}",
            *parts,
            "</body></html>\n",
        ]
    )


def tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{html.escape(text)}</{name}>"


def verdict(passed: bool, headline: str, lines: Iterable[str] = ()) -> str:
    body = tag("b", headline) + "".join(tag("div", line) for line in lines)
    return f'<div class="verdict{"" if passed else " failed"}">{body}</div>'


def tiles(values: Mapping[str, str]) -> str:
    items = (f"<li>{tag('b', value)}{html.escape(name)}</li>" for name, value in values.items())
    return f'<ul class="tiles">{"".join(items)}</ul>'


def figure(drawn: Figure, caption: str, dpi: int = 160) -> str:
    image = io.BytesIO()
    drawn.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    data = base64.b64encode(image.getvalue()).decode()
    return (
        f'<figure><img alt="{html.escape(caption)}" src="data:image/png;base64,{data}">'
        f"{tag('figcaption', caption)}</figure>"
    )


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    def cell(key: str, value: Any) -> str:
        return tag("td", shown(value), "failed" * (key == "verdict" and "failed" in str(value)))

    head = "".join(tag("th", shown(key)) for key in rows[0])
    body = "\n".join(f"<tr>{''.join(cell(*item) for item in row.items())}</tr>" for row in rows)
    return f'<div class="wide"><table><tr>{head}</tr>\n{body}</table></div>'
