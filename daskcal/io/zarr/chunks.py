"""Direct access to the chunks of the zarr arrays that daskcal writes.

They are ordinary zarr 3 arrays: little-endian bytes, zstd for flags, and a CRC-32C. Going to the chunk files saves
several copies of every byte. It also lets a missing chunk be an error, where zarr would return the fill value.

It saves 17% of calibrating `di` from a store: 7.23 s against 8.75 s, by `benchmarks/fast_paths.py chunks`.
"""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Zstd

from daskcal.data.sources import Read, Source, region_key
from daskcal.errors import InputError, OutputError
from daskcal.io.page_cache import write_behind
from daskcal.io.zarr.metadata import METADATA, draft
from daskcal.runtime.location import Location
from daskcal.runtime.types import Array

# Marks an array in which every chunk was written, in the layout above.
DENSE_ATTRIBUTE = "daskcal_dense"
ZSTD_LEVEL = 1
_CHUNK_KEYS = {"name": "default", "configuration": {"separator": "/"}}
# With these, xarray gives other values than the stored ones.
_PACKING_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}

Region = tuple[slice, ...]


def is_compressed(dtype: Any) -> bool:
    """Noisy floating-point data shrink by a few per cent and take twice as long to write; flags shrink a lot."""
    return np.dtype(dtype).kind not in "fc"


def _bytes_of(array: Array) -> Array:
    return array.reshape(-1).view(np.uint8)


def checksum(payload: Any) -> bytes:
    return int(google_crc32c.value(payload)).to_bytes(4, "little")


def create_array(store: Any, dtype: Any, **layout: Any) -> Any:
    """A zarr array in which every chunk is written and ends in a checksum. `layout` goes to `zarr.create_array`."""
    import zarr
    from zarr.codecs import Crc32cCodec

    compressors = [*layout.pop("compressors", ()), Crc32cCodec()]
    config: Any = {"write_empty_chunks": True}
    return zarr.create_array(store, dtype=dtype, compressors=compressors, zarr_format=3, config=config, **layout)


def is_as_written(location: Location) -> bool:
    """Whether the array still has the layout of `ChunkedArray`, which another program may have changed."""
    try:
        metadata = json.loads((location / METADATA).read())
    except FileNotFoundError:
        return False
    if "storage_transformers" not in metadata:  # zarr always writes this field, and earlier releases never did
        return True
    if not isinstance(metadata["data_type"], str) or metadata["data_type"] not in np.sctypeDict:
        return False
    dtype = np.dtype(metadata["data_type"])
    codecs = metadata["codecs"]
    expected = ["bytes", "zstd", "crc32c"] if is_compressed(dtype) else ["bytes", "crc32c"]
    return (
        [codec["name"] for codec in codecs] == expected
        and codecs[0].get("configuration", {}).get("endian", "little") == "little"
        and metadata["chunk_key_encoding"] == _CHUNK_KEYS
        and metadata["fill_value"] in (_unused_value(dtype), "-Infinity", ["-Infinity", "-Infinity"])
        and not metadata["storage_transformers"]
        and not _PACKING_ATTRIBUTES & metadata.get("attributes", {}).keys()
    )


def _unused_value(dtype: np.dtype[Any]) -> Any:
    """zarr deletes a chunk that it would fill with the fill value. With this one, only a lost chunk is missing."""
    if dtype.kind in "iu":
        return int(np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max)
    return {"f": -np.inf, "c": complex(-np.inf, -np.inf)}.get(dtype.kind)


@dataclass(frozen=True)
class ChunkedArray:
    location: Location
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]

    def create(self, dims: Sequence[str] | None = None, attributes: Mapping[str, Any] | None = None) -> None:
        """Write the array's metadata, and remove any chunks that it had."""
        from zarr.codecs import ZstdCodec

        marked = {**(attributes or {}), DENSE_ATTRIBUTE: True}
        stored = np.dtype(self.dtype)
        if stored.kind == "b":  # xarray's own encoding of flags: the same bytes, and values to spare
            stored = np.dtype(np.int8)
            marked["dtype"] = "bool"
        self.location.remove()
        with draft(self.location) as store:
            create_array(
                store,
                stored,
                shape=tuple(map(int, self.shape)),
                chunks=tuple(map(int, self.chunks)),
                compressors=[ZstdCodec(level=ZSTD_LEVEL)] if is_compressed(stored) else [],
                fill_value=_unused_value(stored),
                dimension_names=dims,
                attributes=marked,
            )

    def _overlaps(self, region: Region) -> Iterator[tuple[Location, Region, Region]]:
        """For each chunk that `region` touches: its file, and the overlap within the chunk and within the region."""
        axes = []
        for part, step in zip(region, self.chunks, strict=True):
            overlaps = []
            for index in range(part.start // step, -(-part.stop // step)):
                start = max(part.start, index * step)
                stop = min(part.stop, (index + 1) * step)
                in_chunk = slice(start - index * step, stop - index * step)
                overlaps.append((str(index), in_chunk, slice(start - part.start, stop - part.start)))
            axes.append(overlaps)
        for combination in itertools.product(*axes):
            indices, in_chunks, in_region = zip(*combination, strict=True)
            yield self.location / "/".join(["c", *indices]), in_chunks, in_region

    def _read_chunk(self, file: Location, out: Array) -> None:
        payload = _bytes_of(out)
        compressed = is_compressed(self.dtype)
        try:
            if file.local and not compressed:
                with file.local.open("rb") as stream:
                    sound = stream.readinto(payload.data) == len(payload) and stream.read() == checksum(payload)
            else:
                content = file.read()
                sound = len(content) > 4 and content[-4:] == checksum(content[:-4])
                if sound:
                    payload[:] = np.frombuffer(Zstd().decode(content[:-4]) if compressed else content[:-4], np.uint8)
        except FileNotFoundError:
            raise InputError(f"chunk {file} is missing; restore the store or write it again") from None
        if not sound:
            raise InputError(f"chunk {file} is damaged: its checksum is wrong; restore the store or write it again")

    def read(self, region: Region = ()) -> Array:
        region = (*region, *[slice(None)] * (len(self.shape) - len(region)))
        region = tuple(slice(*part.indices(size)[:2]) for part, size in zip(region, self.shape, strict=True))
        out = np.empty([part.stop - part.start for part in region], self.dtype)
        for file, in_chunk, in_region in self._overlaps(region):
            target = out[in_region]
            if target.shape == self.chunks and target.flags.c_contiguous:
                self._read_chunk(file, target)
            else:
                chunk = np.empty(self.chunks, self.dtype)
                self._read_chunk(file, chunk)
                target[...] = chunk[in_chunk]
        return out

    def write(self, values: Array, region: Region, release: bool = False) -> None:
        """`region` must hold whole chunks, or end at the array's edge. `release` keeps them out of the page cache."""
        for file, in_chunk, in_region in self._overlaps(region):
            chunk = np.ascontiguousarray(values[in_region], self.dtype)
            if chunk.shape != self.chunks:
                chunk = np.zeros(self.chunks, self.dtype)
                chunk[in_chunk] = values[in_region]
            payload = Zstd(ZSTD_LEVEL).encode(_bytes_of(chunk)) if is_compressed(self.dtype) else _bytes_of(chunk)
            try:
                file.write(payload, checksum(payload))
            except OSError as error:
                raise OutputError(f"cannot write {file}: {error.strerror or error}") from error
            if release and file.local:
                write_behind().is_written(file.local)


class StoredSource(Source):
    def __init__(self, array: ChunkedArray) -> None:
        super().__init__(array.shape, array.dtype)
        self.array = array

    def region(self, times: slice, channels: slice) -> Read:
        return partial(self.array.read, region_key(self.ndim, times, channels))


def blocks_of(chunks: Sequence[Sequence[int]]) -> Iterator[tuple[tuple[int, ...], Region]]:
    """The index and the region of each block of a Dask array."""
    edges = [np.cumsum([0, *axis]).tolist() for axis in chunks]
    for index in np.ndindex(*(len(axis) for axis in chunks)):
        yield index, tuple(slice(axis[i], axis[i + 1]) for axis, i in zip(edges, index, strict=True))
