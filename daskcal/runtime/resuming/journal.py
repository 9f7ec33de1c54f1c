"""The record of an unfinished run, from which `resume` goes on. It is removed when the run ends well.

It holds the run's options and inputs, a mark for each chunk that is written, small results, and checkpoints.
"""

import json
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

from dask.delayed import Delayed

from daskcal._version import __version__
from daskcal.errors import ClusterError, OptionError, OutputError
from daskcal.runtime.cluster import check_workers
from daskcal.runtime.graphs import task
from daskcal.runtime.location import Location, redact
from daskcal.runtime.locks import exclusive
from daskcal.runtime.resuming.records import UNKNOWN, digest, jsonable, load_arrays, save_arrays
from daskcal.runtime.types import Array

log = logging.getLogger("daskcal")
RUN = "run.json"
_LAYOUT = "layout"
_SEALED = "sealed"


class Write(NamedTuple):
    """`function(block)` writes one chunk, which `key` names."""

    key: Any
    function: Callable[[Array], None]
    block: Delayed


def can_go_on(error: BaseException) -> bool:
    """Whether the same run may succeed later, so that what it has done is worth keeping."""
    return isinstance(error, ClusterError | OutputError | OSError | MemoryError) or not isinstance(error, Exception)


@contextmanager
def writing(location: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write {location}: {redact(str(error))}") from error


def write_chunk(values: Array, *, write: Callable[[Array], None], mark: Location | None) -> None:
    write(values)
    if mark:
        with writing(mark):
            mark.write()


def _record(*values: Any, arrays: Callable[..., Mapping[str, Any]], file: Location) -> None:
    with writing(file):
        save_arrays(file, arrays(*values))


def _read_record(file: Location, *kinds: Any) -> list[Any]:
    """For each of `kinds` a dict; or a dataclass, from the arrays that have the names of its fields."""
    arrays = load_arrays(file)
    return [arrays if kind is dict else kind(**{own.name: arrays[own.name] for own in fields(kind)}) for kind in kinds]


def _recall(*, file: Location, kind: Any) -> Any:
    return _read_record(file, kind)[0]


class Marks:
    """Which chunks of one array are written."""

    def __init__(self, journal: "Journal", folder: Location | None, done: set[str]) -> None:
        self._journal = journal
        self._folder = folder
        self._done = done

    def pending(self, key: Any, function: Callable[[Array], None]) -> Callable[[Array], None] | None:
        """What writes a chunk with `function` and marks it; or None if it is written already."""
        name = digest(key)
        if name in self._done:
            self._journal.skipped += 1
            return None
        write = partial(write_chunk, write=function, mark=self._folder and self._folder / name)
        vars(write)["__name__"] = "write_chunk"
        return write

    def tasks(self, writes: Iterable[Write]) -> list[Delayed]:
        """Those that the array still needs."""
        pending = ((self.pending(write.key, write.function), write.block) for write in writes)
        return [task(function, block) for function, block in pending if function]


class Journal:
    """Without a location it keeps nothing, as for a run that writes nothing."""

    def __init__(
        self, location: Location | None = None, resumed: bool = False, run: Mapping[str, Any] | None = None
    ) -> None:
        self.location = location
        self.resumed = resumed
        self.skipped = 0
        self.run = dict(run or {})  # it goes with the outputs, and its token tells this run's from another's
        # For a run that ends in one joint swap: the swaps so far, and what must be held until they are done.
        self.swaps: list[Any] = []
        self.until_swapped: ExitStack | None = None
        self._records = set(self._names("records"))

    def _names(self, folder: str) -> list[str]:
        return (self.location / folder).children() if self.location and self.resumed else []

    def keeps(self, error: BaseException) -> bool:
        return self.location is not None and can_go_on(error)

    def marks(self, target: Any, layout: Any, present: bool, create: Callable[[], None]) -> Marks:
        """Those of an array. `create` makes it anew unless it is `present` with the same layout."""
        name = f"chunks/{digest(str(target))}"
        layout = f"{_LAYOUT}-{digest(layout)}"
        done = set(self._names(name))
        folder = self.location and self.location / name
        if not (present and layout in done):
            done = set()
            if folder:
                folder.remove()
            create()
            if folder:
                (folder / layout).write()
        return Marks(self, folder, done)

    def writes(
        self, target: Any, layout: Any, present: bool, create: Callable[[], None], writes: Iterable[Write]
    ) -> list[Delayed]:
        """The tasks that an array still needs; see `marks`."""
        return self.marks(target, layout, present, create).tasks(writes)

    def seal(self, target: Any) -> None:
        """Every chunk of `target` is written, and it is about to take its name."""
        if self.location:
            (self.location / _SEALED / digest(str(target))).write()

    def sealed(self, target: Any) -> bool:
        return digest(str(target)) in self._names(_SEALED)

    def _record_file(self, key: Any) -> Location:
        assert self.location
        return self.location / "records" / digest(key)

    def record(self, key: Any, arrays: Callable[..., Mapping[str, Any]], *parts: Delayed) -> list[Delayed]:
        """The task, if any, that keeps `arrays(*parts)` for `recall`."""
        if self.location is None or self.holds(key):
            return []
        return [task(_record, *parts, arrays=arrays, file=self._record_file(key))]

    def recorder(self, key: Any, arrays: Callable[..., Mapping[str, Any]]) -> Callable[..., None] | None:
        """As `record`, for a task that has the values to call itself."""
        if self.location is None:
            return None
        return partial(_record, arrays=arrays, file=self._record_file(key))

    def holds(self, key: Any) -> bool:
        return digest(key) in self._records

    def recall(self, key: Any, kind: type) -> Delayed:
        """A dict; or a dataclass, from the arrays that have the names of its fields."""
        return task(_recall, file=self._record_file(key), kind=kind)

    def reader(self, key: Any) -> Callable[..., list[Any]]:
        """As `recall`, for a task to call itself, with one or more kinds."""
        return partial(_read_record, self._record_file(key))


def describe_run(options: Mapping[str, Any], signature: Mapping[str, str]) -> dict[str, Any]:
    return {"daskcal": __version__, "options": jsonable(options), "inputs": dict(signature)}


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """In words, between two results of `describe_run`. Variables added to an input since do not count."""
    found = [f"daskcal was version {old['daskcal']}"] if old["daskcal"] != new["daskcal"] else []
    for name in {**old["options"], **new["options"]}:
        was = old["options"].get(name)
        now = new["options"].get(name)
        if was != now:
            found.append(f"{name.replace('_', '-')} was {was} and is {now}")
    for name, value in old["inputs"].items():
        if value == UNKNOWN:
            found.append(f"{name} was in memory, and cannot be compared")
        elif new["inputs"].get(name) != value:
            found.append(f"{name} has changed" if name in new["inputs"] else f"{name} is no longer an input")
    files = [{name.rpartition(" of ")[2] for name in run["inputs"]} for run in (old, new)]
    return found + [f"{name} is a new input" for name in sorted(files[1] - files[0])]


def refuse_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    changes = differences(old, new)
    if changes:
        raise OptionError(f"cannot resume: {'; '.join(changes[:6])}. Leave out --resume to start again")


def is_finished(journal: Location, stored: Mapping[str, Any] | None, run: Mapping[str, Any], overwrite: bool) -> bool:
    """For `resume`: whether the output, which records the run `stored`, is that of `run` and nothing is left to do."""
    if not stored:
        return False
    if (journal / RUN).exists() and json.loads((journal / RUN).read()).get("token") != stored.get("token"):
        return False
    if not overwrite:
        refuse_changes(stored, run)
    finished = not differences(stored, run)
    if finished:
        journal.remove()
    return finished


@contextmanager
def journal_of(location: Location, what: str, run: Mapping[str, Any], resume: bool) -> Iterator[Journal]:
    """Hold the only right to write `what`, and yield its journal, which lives at `location`."""
    with writing(location), exclusive(location.with_ending(".lock"), what):
        resumed = resume and (location / RUN).exists()
        if resumed:
            recorded = json.loads((location / RUN).read())
            refuse_changes(recorded, run)
            log.info("resuming the unfinished run")
        else:
            _discard(location)
            recorded = {**run, "token": uuid.uuid4().hex}
            (location / RUN).write(json.dumps(recorded).encode())
        journal = Journal(location, resumed, recorded)
        try:
            files = {name.rpartition(" of ")[2] for name in run["inputs"] if " of " in name} | {str(location / RUN)}
            check_workers(sorted(path for path in files if path.startswith("/")))
            yield journal
        except BaseException as error:
            if not (resumed or journal.keeps(error)) or location.children() == [RUN]:
                with suppress(OSError):
                    _discard(location)
            raise
        if journal.skipped:
            log.info("%d chunks were written already", journal.skipped)
        with suppress(OSError):  # the output is in place; the next run removes what is left
            _discard(location)


def _discard(location: Location) -> None:
    (location / RUN).remove()  # first, so that a half-removed journal is none
    location.remove()
