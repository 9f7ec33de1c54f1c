"""Progress of long work: a bar on a terminal or in a notebook, an occasional log line elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from daskcal.runtime.notebooks.display import in_notebook, notebook_bar

log = logging.getLogger("daskcal")

_LOG_EVERY_SECONDS = 10.0

Report = Callable[[float, str], None]


@contextmanager
def progress(label: str) -> Iterator[Report]:
    """Yields `report(fraction_done, note)`. Outside a notebook it is silent unless the `daskcal` logger shows INFO."""
    if in_notebook():
        with notebook_bar(label) as draw:
            yield draw
        return

    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            row = bar.add_task(label, total=1.0)
            yield lambda done, note: bar.update(row, completed=done, description=f"{label} {note}")
        return

    last = time.monotonic()

    def report(done: float, note: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _LOG_EVERY_SECONDS:
            last = time.monotonic()
            log.info("%s: %.0f%% %s", label, 100 * done, note)

    yield report
