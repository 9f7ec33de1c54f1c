"""The pieces of an HTML page. Whatever comes from a user or a file is escaped here."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from daskcal.report.figures import Plot

HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>body{font:15px/1.45 system-ui,sans-serif;max-width:1180px;margin:1.5em auto;padding:0 1em;color:#1c2430}
img{max-width:100%;vertical-align:top}
td,th{padding:2px 14px 2px 0;text-align:left;vertical-align:top;overflow-wrap:break-word}
ul{margin:.2em 0;padding-left:1.2em}p,li{overflow-wrap:anywhere}.table{overflow-x:auto}
h2{border-bottom:1px solid #ccd}.warning,.fine{padding:.4em .8em;margin:.3em 0;border-left:4px solid}
.warning{background:#fff3df;border-color:#d97706}.fine{background:#eaf7ee;border-color:#16803c}</style>"""

_SHOWN_WARNINGS = 4


def _cell(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{_cell(key)} {_cell(item)}" for key, item in value.items())
    if isinstance(value, list):
        return "; ".join(map(_cell, value))
    if isinstance(value, float):
        return f"{value:.6g}"
    return "" if value is None else escape(str(value))


def table(rows: Iterable[Iterable[Any]], header: Iterable[str] = ()) -> str:
    lines = ["".join(f"<th>{escape(title.replace('_', ' '))}</th>" for title in header)]
    lines += ["".join(f"<td>{_cell(value)}</td>" for value in row) for row in rows]
    return f'<div class="table"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def picture(figure: Plot, text: str) -> str:
    return f'<img alt="{escape(text)}" src="data:image/png;base64,{base64.b64encode(figure._repr_png_()).decode()}">'


def verdict(headlines: Sequence[str], warnings: Sequence[str]) -> str:
    """Whether to trust the result, its main figures, and then the warnings; many are folded away."""
    count = len(warnings)
    lead = f"{count} warning{'s' * (count > 1)}: read {'them' if count > 1 else 'it'} before you use these results."
    items = "".join(f"<li>{escape(text)}</li>" for text in headlines)
    top = f"<b>{lead if count else 'No check found a problem.'}</b><ul>{items}</ul>"
    found = [f'<p class="warning">{escape(text)}</p>' for text in warnings]
    rest = found[_SHOWN_WARNINGS:]
    folded = f"<details><summary>{len(rest)} more</summary>{''.join(rest)}</details>" if rest else ""
    return f'<div class="{"warning" if count else "fine"}">{top}</div>{"".join(found[:_SHOWN_WARNINGS])}{folded}'
