"""HTML for notebooks. Whatever comes from a user or a file is escaped."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from html import escape
from typing import Any

# Shorter work shows no bar, and a bar is redrawn no more often.
_REDRAW_SECONDS = 0.5
_LEFT = 'style="text-align:left"'


def table_html(values: Mapping[str, Any]) -> str:
    rows = (
        f"<tr><th {_LEFT}>{escape(key)}</th><td {_LEFT}>{escape(str(value))}</td></tr>" for key, value in values.items()
    )
    return f"<table>{''.join(rows)}</table>"


def card_html(title: str, shown: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    """A title, a table, and all options folded away."""
    in_use = {name: value for name, value in options.items() if value is not None}
    folded = f"<details><summary>All options</summary>{table_html(in_use)}</details>" if in_use else ""
    return f"<div><b>{escape(title.strip('<>'))}</b>{table_html(shown)}{folded}</div>"


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def notebook_bar(label: str) -> Iterator[Callable[[float, str], None]]:
    """A bar in the cell's output, which needs no widgets and is gone at the end."""
    from IPython.display import DisplayHandle

    handle = DisplayHandle()
    drawn = False
    last = time.monotonic()

    def report(done: float, note: str) -> None:
        nonlocal drawn, last
        if time.monotonic() - last < _REDRAW_SECONDS:
            return
        text = f"{label}: {done:.0%} {note}"
        content = {"text/plain": text, "text/html": f'<progress value="{done:.3f}"></progress> {escape(text)}'}
        (handle.update if drawn else handle.display)(content, raw=True)
        drawn = True
        last = time.monotonic()

    try:
        yield report
    finally:
        if drawn:
            handle.update({"text/plain": "", "text/html": ""}, raw=True)
