"""The folder that receives a run's results."""

import json
import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from daskcal.data.location import Location, redact
from daskcal.data.stores.provenance import jsonable, root_attributes
from daskcal.errors import OutputError
from daskcal.runtime.types import PathLike

SUMMARY = "summary.json"
LOG = "daskcal.log"


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(redact(self.format(record)) + "\n")


class OutputFolder:
    """`summary.json` is written last: a folder without it holds no finished result."""

    def __init__(self, path: PathLike, products: Sequence[str], overwrite: bool) -> None:
        self.location, self._products, self._written = Location.of(path), products, set[str]()
        if self.location.local and self.location.local.is_file():
            raise OutputError(f"{self.location} is a file; the output must be a folder")
        finished = [name for name in (*products, SUMMARY) if self._holds(name)]
        if finished and not overwrite:
            raise OutputError(f"{self.location / finished[0]} exists; pass --overwrite to replace it")

    def _holds(self, name: str) -> bool:
        place = self.location / name
        unfinished = name.endswith(".zarr") and (root_attributes(place) or {}).get("complete") is False
        return place.exists() and not unfinished

    def place(self, name: str) -> Location:
        """Where the product `name` goes."""
        self._written.add(name)
        return self.location / name

    def write(self, name: str, writer: Callable[[Path], None]) -> None:
        """Make the file `name` with `writer(path)`. It appears whole or not at all."""
        target = self.place(name)
        with tempfile.TemporaryDirectory(dir=self.location.local, prefix=".incomplete-") as folder:
            staged = Path(folder) / name
            writer(staged)
            if target.local:
                staged.replace(target.local)
            else:
                target.write(staged.read_bytes())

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
        for name in set(self._products) - self._written:
            (self.location / name).remove()
        content = dict(jsonable(summary))
        (self.location / SUMMARY).write(json.dumps(content, indent=2).encode(), b"\n")
        return content
