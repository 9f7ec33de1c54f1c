"""A local path or an fsspec URL."""

import glob
import os
import re
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from daskcal.errors import InputError
from daskcal.runtime.types import PathLike

_REMOVING_THREADS = 8
_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")


def redact(text: str) -> str:
    """`text` without the passwords and signed queries of any URL in it."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub("", text))


def _remove_tree(folder: Path) -> None:
    """Each removal waits for the file system, so the many chunks of a zarr array go side by side."""
    chunks = folder / "c"
    if not folder.is_symlink() and not chunks.is_symlink() and chunks.is_dir():
        rows = [row for row in chunks.iterdir() if row.is_dir() and not row.is_symlink()]
        if len(rows) > _REMOVING_THREADS:
            with ThreadPoolExecutor(_REMOVING_THREADS) as pool:
                list(pool.map(shutil.rmtree, rows))
    shutil.rmtree(folder)


@dataclass(frozen=True, repr=False)
class Location:
    url: str

    @staticmethod
    def of(path: "PathLike | Location") -> "Location":
        if isinstance(path, Location):
            return path
        text = os.fspath(path).removeprefix("file://")
        # Absolute, because workers run in other folders.
        return Location(text.rstrip("/") if "://" in text else str(Path(text).expanduser().resolve()))

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, child: str) -> "Location":
        return Location(f"{self.url}/{child.strip('/')}".rstrip("/"))

    def with_ending(self, ending: str) -> "Location":
        return Location(self.url + ending)

    @cached_property
    def local(self) -> Path | None:
        return None if "://" in self.url else Path(self.url)

    @property
    def name(self) -> str:
        return str(self).rsplit("/", 1)[-1]

    @property
    def parent(self) -> "Location":
        if self.local:
            return Location(str(self.local.parent))
        scheme, _, path = self.url.rpartition("://")
        return Location(f"{scheme}://{path.rpartition('/')[0] or path}")

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    def filesystem(self) -> tuple[Any, str]:
        from fsspec.core import url_to_fs

        try:
            filesystem, path = url_to_fs(self.url)
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot reach {self}: {redact(str(error))}") from None
        filesystem.invalidate_cache()  # zarr and other processes write behind this instance's back
        return filesystem, path

    def zarr_store(self) -> Any:
        if self.local:
            return self.url
        from zarr.storage import FsspecStore

        # Chunks are written past zarr, so a listing that it had kept would be stale.
        return FsspecStore.from_url(self.url, storage_options={"use_listings_cache": False})

    @contextmanager
    def _remote(self) -> Iterator[tuple[Any, str]]:
        """The clients of object stores have errors of their own, which may quote a signed URL."""
        filesystem, path = self.filesystem()
        try:
            yield filesystem, path
        except FileNotFoundError:
            raise
        except Exception as error:
            raise OSError(f"cannot reach {self}: {redact(str(error))}") from None

    def matches(self) -> list["Location"]:
        """What this names as a glob pattern."""
        if self.local:
            return [Location(path) for path in sorted(glob.glob(self.url))]  # noqa: PTH207
        with self._remote() as (filesystem, path):
            return [Location(filesystem.unstrip_protocol(match).rstrip("/")) for match in sorted(filesystem.glob(path))]

    def exists(self) -> bool:
        if self.local:
            return self.local.exists()
        with self._remote() as (filesystem, path):
            return bool(filesystem.exists(path))

    def children(self) -> list[str]:
        """The names in this folder; none if it does not exist."""
        try:
            if self.local:
                return sorted(entry.name for entry in self.local.iterdir())
            filesystem, path = self.filesystem()
            return sorted(entry.rstrip("/").rpartition("/")[2] for entry in filesystem.ls(path, detail=False))
        except FileNotFoundError:
            return []

    def read(self) -> bytes:
        if self.local:
            return self.local.read_bytes()
        with self._remote() as (filesystem, path):
            return bytes(filesystem.cat_file(path))

    def write(self, *parts: Any) -> None:
        """Write the buffers `parts`. A reader sees all of them or nothing."""
        if self.local is None:
            with self._remote() as (filesystem, path):
                filesystem.pipe_file(path, b"".join(parts))
            return
        self.local.parent.mkdir(parents=True, exist_ok=True)
        partial = self.local.with_name(f".{self.local.name}.{os.urandom(4).hex()}")
        try:
            with partial.open("wb") as file:
                file.writelines(parts)
            partial.replace(self.local)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def remove(self) -> None:
        if self.local and self.local.is_dir():
            _remove_tree(self.local)
        elif self.local:
            self.local.unlink(missing_ok=True)
        elif self.exists():
            with self._remote() as (filesystem, path):
                filesystem.rm(path, recursive=True)

    def rename(self, target: "Location") -> None:
        """In one step, which only a file system can do."""
        Path(target.url).parent.mkdir(parents=True, exist_ok=True)
        Path(self.url).rename(target.url)

    def copy_to(self, target: "Location") -> None:
        """Within an object store. The metadata at the top go last, so that no program opens half a store."""
        with self._remote() as (filesystem, path):
            goal = target.filesystem()[1]
            files = filesystem.find(path)
            if not files:
                raise FileNotFoundError(f"{self} does not exist")
            last = [name for name in files if name in (f"{path}/zarr.json", f"{path}/.zgroup")]
            for names in filter(None, ([name for name in files if name not in last], last)):
                filesystem.copy(names, [goal + name[len(path) :] for name in names], on_error="raise")
