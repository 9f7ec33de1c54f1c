"""The folder that receives a run's results."""

import json
import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from daskcal.data.journal import RUN, Journal, is_finished, journal_of, writing
from daskcal.data.location import Location, redact
from daskcal.data.stores.provenance import jsonable, root_attributes
from daskcal.errors import OutputError
from daskcal.runtime.types import PathLike

SUMMARY = "summary.json"
LOG = "daskcal.log"
REPORT = "report.html"
_JOURNAL, _STAGING = ".unfinished", ".incomplete-"


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(redact(self.format(record)) + "\n")


def write_file(target: Location, writer: Callable[[Path], None]) -> None:
    """Make a file with `writer(path)`. It appears whole or not at all."""
    with (
        writing(target),
        tempfile.TemporaryDirectory(dir=target.local and target.local.parent, prefix=_STAGING) as folder,
    ):
        writer(staged := Path(folder) / target.name)
        if target.local:
            staged.replace(target.local)
        else:
            target.write(staged.read_bytes())


class OutputFolder:
    """`summary.json` is written last: a folder without it holds no finished result."""

    def __init__(self, path: PathLike, products: Sequence[str], overwrite: bool) -> None:
        self.location, self._products, self._written = Location.of(path), products, set[str]()
        if self.location.local and self.location.local.is_file():
            raise OutputError(f"{self.location} is a file; the output must be a folder")
        self._overwrite = overwrite
        self._run: Mapping[str, Any] | None = None

    def finished(self, run: Mapping[str, Any], resume: bool) -> dict[str, Any] | None:
        """With `resume`, the summary of this very run if it has ended. Raises if other results are in the way."""
        journal = self.location / _JOURNAL
        if resume and (self.location / SUMMARY).exists():
            summary: dict[str, Any] = json.loads((self.location / SUMMARY).read())
            if is_finished(journal, summary.get("run"), run, self._overwrite):
                logging.getLogger("daskcal").info("%s is finished already", self.location)
                return summary
        if not (resume and (journal / RUN).exists()):
            self.check_free()
        return None

    def check_free(self) -> None:
        if not self._overwrite and (found := [name for name in (*self._products, SUMMARY) if self._holds(name)]):
            raise OutputError(f"{self.location / found[0]} exists; pass --overwrite to replace it")

    @contextmanager
    def running(self, run: Mapping[str, Any], resume: bool) -> Iterator[Journal]:
        """Hold the folder for one run, and yield its journal. `finish` belongs inside the block."""
        self._run = run
        with journal_of(self.location / _JOURNAL, str(self.location), run, resume) as journal:
            if not journal.resumed:
                self.check_free()  # another run may have ended meanwhile
            with self.recording(run["options"]):
                yield journal

    def _holds(self, name: str) -> bool:
        place = self.location / name
        unfinished = name.endswith(".zarr") and (root_attributes(place) or {}).get("complete") is False
        return place.exists() and not unfinished

    def place(self, name: str) -> Location:
        """Where the product `name` goes."""
        self._written.add(name)
        return self.location / name

    def write(self, name: str, writer: Callable[[Path], None]) -> None:
        write_file(self.place(name), writer)

    @contextmanager
    def recording(self, options: Mapping[str, Any]) -> Iterator[None]:
        """Log the options, and keep the log of the block however it ends."""
        logger, collector = logging.getLogger("daskcal"), _Collector()
        logger.addHandler(collector)
        given = {name: value for name, value in jsonable(options).items() if value is not None}
        logger.info("options: %s", ", ".join(f"{name.replace('_', '-')} {value}" for name, value in given.items()))
        try:
            if self.location.local:
                self.location.local.mkdir(parents=True, exist_ok=True)
            try:
                yield
            finally:
                (self.location / LOG).write("".join(collector.lines).encode())
        except OSError as error:
            raise OutputError(f"cannot write to {self.location}: {redact(str(error))}") from error
        finally:
            logger.removeHandler(collector)

    def finish(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """Remove what an earlier run left and this one did not replace, and write the summary."""
        leftovers = [name for name in self.location.children() if name.startswith(_STAGING)]
        for name in {*self._products, *leftovers, REPORT} - self._written:
            (self.location / name).remove()
        content = dict(jsonable(summary)) | ({"run": self._run} if self._run else {})
        (self.location / SUMMARY).write(json.dumps(content, indent=2).encode(), b"\n")
        return content
