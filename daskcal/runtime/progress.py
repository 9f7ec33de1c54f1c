"""Progress of long work: a bar on a terminal, an occasional log line elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("daskcal")

_LOG_EVERY_SECONDS = 10.0

Report = Callable[[float, str], None]


@contextmanager
def progress(label: str) -> Iterator[Report]:
    """Yields `report(fraction_done, note)`. It is silent unless the `daskcal` logger shows INFO."""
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
