"""The folder that receives a run's results."""

import json
import logging
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from daskcal.errors import OutputError
from daskcal.io.outputs.staging import RECORD, check_apart, commit, settle
from daskcal.io.outputs.swap import Swap
from daskcal.io.zarr.provenance import jsonable, root_attributes
from daskcal.options.base import Options, without_defaults
from daskcal.runtime.location import Location, redact
from daskcal.runtime.resuming.journal import RUN, Journal, is_finished, journal_of, writing
from daskcal.runtime.types import PathLike

SUMMARY = "summary.json"
LOG = "daskcal.log"
REPORT = "report.html"
FAILED_LOG = "failed.log"
_JOURNAL = ".unfinished"
_STAGED = ".incomplete"
_REPLACED = ".replaced"


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(redact(self.format(record)) + "\n")


def write_file(target: Location, writer: Callable[[Path], None]) -> None:
    """Make a file with `writer(path)`. It appears whole or not at all."""
    with writing(target):
        parent = target.local.parent if target.local else None
        if parent:
            parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=parent, prefix=f"{_STAGED}-", ignore_cleanup_errors=True) as folder:
            staged = Path(folder) / target.name
            writer(staged)
            if target.local:
                staged.replace(target.local)
            else:
                target.write(staged.read_bytes())


class OutputFolder:
    """Products are made in a hidden folder, and take the place of the old ones together, `summary.json` last."""

    def __init__(self, path: PathLike, products: Sequence[str], overwrite: bool, options: type = Options) -> None:
        """`options` is the job's class of them, whose defaults the log leaves out."""
        self._options = options
        self.location = Location.of(path)
        if self.location.local and self.location.local.is_file():
            raise OutputError(f"{self.location} is a file; the output must be a folder")
        self._products = products
        self._overwrite = overwrite
        self._written: set[str] = set()
        self._journal = Journal()
        self._log = _Collector()
        settle(self.location)

    def finished(self, run: Mapping[str, Any], resume: bool) -> dict[str, Any] | None:
        """With `resume`, the summary of this very run if it has ended. Raises if other results are in the way."""
        self._check_inputs(run)
        journal = self.location / _JOURNAL
        if resume and (self.location / SUMMARY).exists():
            summary: dict[str, Any] = json.loads((self.location / SUMMARY).read())
            if is_finished(journal, summary.get("run"), run, self._overwrite):
                logging.getLogger("daskcal").info("%s is finished already", self.location)
                self._tidy()
                return summary
        if not (resume and (journal / RUN).exists()):
            self.check_free()
        return None

    def _check_inputs(self, run: Mapping[str, Any]) -> None:
        inputs = {Location(name.partition(" of ")[2]) for name in run["inputs"] if re.match(r"\w+ of ", name)}
        check_apart(self.location, inputs, replaced=False)
        for name in self._products:
            check_apart(self.location / name, inputs)

    def check_free(self) -> None:
        if not self._overwrite and (found := [name for name in (*self._products, SUMMARY) if self._holds(name)]):
            raise OutputError(f"{self.location / found[0]} exists; pass --overwrite to replace it")
        for name in self._products:
            place = self.location / name
            if name.endswith(".zarr") and place.exists() and root_attributes(place) is None:
                raise OutputError(f"{place} exists and is not a zarr store; move it, or choose another folder")

    @contextmanager
    def running(self, run: Mapping[str, Any], resume: bool) -> Iterator[Journal]:
        """Hold the folder for one run, and yield its journal. `finish` belongs inside the block."""
        with journal_of(self.location / _JOURNAL, str(self.location), run, resume) as journal:
            self._journal = journal
            if not journal.resumed:
                self.check_free()  # another run may have ended meanwhile
            with self.recording(run["options"]), ExitStack() as journal.until_swapped:
                yield journal

    def _holds(self, name: str) -> bool:
        place = self.location / name
        unfinished = name.endswith(".zarr") and (root_attributes(place) or {}).get("complete") is False
        return place.exists() and not unfinished

    def place(self, name: str) -> Location:
        """Where to make the product `name`. It is there until `finish`."""
        self._written.add(name)
        return self.location / _STAGED / name

    def write(self, name: str, writer: Callable[[Path], None]) -> None:
        write_file(self.place(name), writer)

    @contextmanager
    def recording(self, options: Mapping[str, Any]) -> Iterator[None]:
        """Log the options, and keep the log of the block however it ends."""
        logger = logging.getLogger("daskcal")
        logger.addHandler(self._log)
        given = without_defaults(jsonable(options), self._options)
        logger.info("options: %s", ", ".join(f"{name.replace('_', '-')} {value}" for name, value in given.items()))
        try:
            with writing(self.location):
                settle(self.location)  # another run may have been killed since this one was planned
                if not self._journal.resumed:
                    self._tidy()
                yield
        except BaseException as error:
            with suppress(OSError):
                self._record_failure(error)
            raise
        finally:
            logger.removeHandler(self._log)

    def _record_failure(self, error: BaseException) -> None:
        if (self.location / RECORD).exists():  # a swap is still to be undone
            return
        if not (self._journal.keeps(error) or self._journal.resumed):
            self._tidy()
        name = FAILED_LOG if (self.location / SUMMARY).exists() else LOG  # an earlier result keeps its own log
        (self.location / name).write("".join(self._log.lines).encode())

    def finish(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """Swap this run's products, and what it adds to its input, for all that an earlier run left."""
        content = dict(jsonable(summary)) | ({"run": self._journal.run} if self._journal.run else {})
        with writing(self.location):
            self.place(LOG).write("".join(self._log.lines).encode())
            self.place(SUMMARY).write(json.dumps(content, indent=2).encode(), b"\n")
            made = self._written & set((self.location / _STAGED).children())
            outdated = {*self._products, REPORT, FAILED_LOG} & set(self.location.children())
            names = [SUMMARY, *sorted((made | outdated) - {SUMMARY})]
            moves = [(f"{_STAGED}/{name}" if name in made else None, name, f"{_REPLACED}/{name}") for name in names]
            commit([Swap(self.location / RECORD, self.location, moves), *self._journal.swaps])
        with suppress(OSError):
            self._tidy()
        return content

    def _tidy(self) -> None:
        """Only when the folder is settled, or its swap is committed."""
        for name in (_STAGED, _REPLACED):
            (self.location / name).remove()
