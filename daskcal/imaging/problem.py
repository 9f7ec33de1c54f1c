"""What is to be imaged, and how it is cut into blocks. All of it follows from metadata."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from daskcal.data.conventions.fields import require_sky_position
from daskcal.data.conventions.pointing import pointing_of
from daskcal.data.images import spectral_system
from daskcal.data.partition import Partition, Piece, antennas_present, partitions
from daskcal.data.schema import Field
from daskcal.data.selection import WEIGHED_OUT, Selection, UvRange, select_antennas
from daskcal.errors import OptionError, QualityWarning
from daskcal.imaging.facets.view import FacetView
from daskcal.imaging.grids import longest_baseline, pixel_grid, primary_beam_width, shortest_baseline
from daskcal.imaging.samples.visibilities import combination, mixes_polarisation
from daskcal.imaging.samples.weights import CELL_BYTES, Taper
from daskcal.options.imaging import ImageOptions
from daskcal.options.units import format_angle, in_range
from daskcal.rime.gridding import Gridder
from daskcal.runtime.chunks import length, pack, split, split_plane
from daskcal.runtime.memory.budget import grown
from daskcal.runtime.notices import warn
from daskcal.runtime.resources import Budget, current_budget
from daskcal.runtime.types import Array
from daskcal.sky.coordinates import unit_vectors
from daskcal.sky.frames import canonical, is_celestial, seen_in
from daskcal.sky.pixels import PixelGrid
from daskcal.sky.shifts import PhaseShift
from daskcal.sky.stokes import STOKES

# A task's images, a model or a partial sum, and another partial sum that waits.
_IMAGE_COPIES = 2.5
# A block, and either its pieces as they are joined, or its residuals and the gridder's index.
_SAMPLE_COPIES = 2.5
# Per correlation that is read; per Stokes sample; and per row of a plane.
_READ_BYTES = 17
_STOKES_BYTES = 12
_ROW_BYTES = 32
_ENDS_BYTES = 8
_LEAST_FACET_SIDE = 1024
_GROUP_BYTES = 20e6
_LARGEST_BLOCK = 500e6
_READ_TARGET = 32e6
# The gridder gains from threads only on images with this many pixels.
_THREADED_PIXELS = 512**2
_LEAST_RADIUS = 6e6  # m; a position nearer to the origin is not geocentric
# Phase centres are the same within this many radians, and this share of the finest fringe.
_SAME_CENTRE = 1e-11
_SAME_FRINGE = 1e-3
# A new phase centre more primary beams away than this may be a slip, such as hours given as degrees.
_FAR_BEAMS = 3


@dataclass(frozen=True)
class Channels:
    """The image's channels, in ascending order. Each takes a near-equal share of the data's."""

    centres: Array
    widths: Array
    index: dict[Partition, Array]
    lowest: Array  # of the data's channels in each
    highest: Array

    @staticmethod
    def of(parts: Sequence[Partition], count: int) -> "Channels":
        frequencies, first = np.unique(np.concatenate([part.frequencies for part in parts]), return_index=True)
        in_range(count, 1, len(frequencies), "channels")
        widths = np.abs(np.concatenate([part.window.widths for part in parts]))[first]
        share = np.arange(len(frequencies)) * count // len(frequencies)
        index = {part: share[np.searchsorted(frequencies, part.frequencies)] for part in parts}
        sizes = np.bincount(share)
        ends = np.cumsum(sizes)
        centres = np.bincount(share, frequencies) / sizes
        return Channels(centres, np.bincount(share, widths), index, frequencies[ends - sizes], frequencies[ends - 1])


@dataclass(frozen=True)
class Group:
    """Image channels that are gridded together, and the pieces of data that each of their tasks reads."""

    channels: slice
    blocks: list[list[Piece]]
    first_block: int  # its place among those of all groups
    all_blocks: int


@dataclass(frozen=True)
class ImagingProblem:
    """The options of an image, and what follows from them and the data's metadata."""

    options: ImageOptions
    parts: list[Partition]
    antennas: list[str]  # those selected
    uv_range: UvRange
    grid: PixelGrid
    channels: Channels
    stokes: str  # in the order IQUV
    shift: PhaseShift | None
    taper: Taper | None
    budget: Budget
    view: FacetView | None = None  # for an image through gains
    blank: bool = False  # the data are zero everywhere, so their zeros are no drop-outs

    @staticmethod
    def of(tree: xr.DataTree, options: ImageOptions) -> "ImagingProblem":
        parts = Selection.of(options).without(*WEIGHED_OUT).excerpts(partitions(tree, options.data))
        check_one_field(parts)
        for part in parts:
            part.visibilities(options.data)
        present = antennas_present(parts)
        antennas = list(itertools.compress(present, select_antennas(present, options.antennas)))
        uv_range = UvRange.parse(options.uv_range)
        channels = Channels.of(parts, options.channels)
        stokes = stokes_parameters(options.stokes, parts)
        shift = _phase_shift(options, parts, stokes)
        taper = _taper(options, shortest_baseline(parts, antennas, uv_range))
        budget = current_budget()
        planes = len(channels.centres) * len(stokes)
        grid = pixel_grid(options, parts, longest_baseline(parts, antennas, uv_range), planes, budget)
        view = FacetView.of(options, parts, antennas, grid, shift.new if shift else parts[0].field)
        return ImagingProblem(options, parts, antennas, uv_range, grid, channels, stokes, shift, taper, budget, view)

    @property
    def pointing(self) -> Field:
        """The centre of the primary beam."""
        return pointing_of(self.parts[0])

    @property
    def field(self) -> Field:
        """The centre of the image."""
        return self.shift.new if self.shift else self.parts[0].field

    def frequencies_in(self, channel: int) -> Array:
        """The data's channels in one of the image's."""
        return np.unique(
            np.concatenate([part.frequencies[self.channels.index[part] == channel] for part in self.parts])
        )

    def holding(self, size: float) -> "ImagingProblem":
        """The same, cut into tasks that leave room for `size` more bytes."""
        return replace(self, budget=self.budget.holding(size))

    @property
    def channel_bytes(self) -> int:
        """The size of one channel's images."""
        return 4 * math.prod(self.grid.shape) * len(self.stokes)

    @property
    def cube_bytes(self) -> int:
        return self.channel_bytes * len(self.channels.centres)

    @property
    def divisor_bytes(self) -> float:
        """The most that the cells of uniform or Briggs weights can take."""
        if self.options.weighting == "natural":
            return 0
        samples = sum(math.prod(part.shape[:3]) for part in self.parts)
        planes = 1 if self.options.band_weights else len(self.channels.centres)
        return CELL_BYTES * min(samples, planes * math.prod(self.grid.shape) / 2) * len(self.stokes)

    def _kept_bytes(self, piece: Piece) -> float:
        """Of a piece's Stokes visibilities, with the UVW and time of their rows."""
        rows = length(piece.times) * piece.part.shape[1]
        planes = int(np.count_nonzero(np.bincount(self.channels.index[piece.part][piece.channels])))
        size = rows * (length(piece.channels) * _STOKES_BYTES + planes * _ROW_BYTES) * len(self.stokes)
        if self.view is None:
            return size
        mixed_in = 0 if self.view.is_scalar else piece.part.shape[1] * piece.part.shape[3] * _STOKES_BYTES
        cells = length(piece.times) * length(piece.channels)
        return size + rows * planes * _ENDS_BYTES + cells * (mixed_in + self.view.kept_bytes(len(self.antennas)))

    @cached_property
    def stokes_bytes(self) -> float:
        """The size of all Stokes visibilities in memory."""
        wholes = [Piece(part, slice(0, part.shape[0]), slice(0, part.shape[2])) for part in self.parts]
        return sum(map(self._kept_bytes, wholes))

    @cached_property
    def gridder(self) -> Gridder:
        """With facets as large as a task has room for."""
        gridder = Gridder(self.grid, self.options.accuracy, max(self.grid.shape))
        while gridder.working_bytes > self.budget.task_limit / 2 and gridder.facet_side > _LEAST_FACET_SIDE:
            gridder = replace(gridder, facet_side=2 * math.ceil(gridder.facet_side / 4))
        return gridder

    @cached_property
    def groups(self) -> list[Group]:
        """Rows are stored whole, so channels are split only where their images would be large.

        The cut does not depend on what is held, so a deconvolver and its major cycle agree on it.
        """
        most = min(self.budget.share / self.budget.worker_threads / 50, _GROUP_BYTES) / self.channel_bytes
        return self.grouped(split(slice(0, len(self.channels.centres)), most))

    def _image_bytes(self, channels: slice) -> float:
        """What a gridding task needs beside its samples."""
        working = max(self.gridder.working_bytes, self.view.working_bytes if self.view else 0)
        return working + _IMAGE_COPIES * self.channel_bytes * length(channels)

    @property
    def _gains_from_threads(self) -> bool:
        return self.view is None and math.prod(self.grid.shape) >= _THREADED_PIXELS

    def _busy_share(self, channels: slice) -> float:
        """The bytes of a block that leave every thread one.

        A block with fewer samples than half its pixels is mostly FFTs, which a worker's threads had better share.
        """
        whole = 1.05 * self.stokes_bytes
        mostly_ffts = _STOKES_BYTES * self.channel_bytes / 8 * length(channels) * self._gains_from_threads
        return max(whole / self.budget.threads, min(whole / self.budget.workers, mostly_ffts), 4e6)

    def grouped(self, ranges: Sequence[slice]) -> list[Group]:
        """Each block pays for its own FFTs, so blocks are as large as memory and the number of threads allow."""
        limit = self.budget.task_limit
        read_bytes = grown(_READ_TARGET, _READ_BYTES * sum(math.prod(part.shape) for part in self.parts))
        by_group = []
        for channels in ranges:
            room = max(limit - self._image_bytes(channels), limit / 4) / _SAMPLE_COPIES
            target = min(room, self._busy_share(channels), grown(_LARGEST_BLOCK, self.stokes_bytes))
            read_target = min(target, max(_READ_TARGET, min(read_bytes, target / 2)))
            pieces = [piece for part in self.parts for piece in self._pieces(part, channels, read_target)]
            by_group.append([pieces[block] for block in pack(map(self._kept_bytes, pieces), target)])
        *firsts, count = itertools.accumulate(map(len, by_group), initial=0)
        return [Group(*own, count) for own in zip(ranges, by_group, firsts, strict=True)]

    def gridder_for(self, tasks: int) -> Gridder:
        """For a pass of so many tasks: with the threads that they leave idle on a worker."""
        budget = self.budget
        running = min(budget.at_once(self.task_bytes), math.ceil(tasks / budget.workers))
        return replace(self.gridder, threads=budget.worker_threads // running if self._gains_from_threads else 1)

    @cached_property
    def task_bytes(self) -> float:
        """What the largest gridding task needs."""
        largest = max(sum(map(self._kept_bytes, block)) for group in self.groups for block in group.blocks)
        return self._image_bytes(self.groups[0].channels) + _SAMPLE_COPIES * largest

    def _pieces(self, part: Partition, channels: slice, target: float) -> list[Piece]:
        index = self.channels.index[part]
        inside = np.flatnonzero((index >= channels.start) & (index < channels.stop))
        if len(inside) == 0:
            return []
        times, baselines, _, correlations = part.shape
        span = slice(int(inside[0]), int(inside[-1]) + 1)
        cell_bytes: float = baselines * correlations * _READ_BYTES
        if self.view:
            cell_bytes = 2 * cell_bytes + self.view.loading_bytes(len(self.antennas))
        return [Piece(part, *region) for region in split_plane(slice(0, times), span, cell_bytes, target)]

    def require_memory(self, needed: float, what: str) -> None:
        self.budget.require(needed, f"{what} of {self.grid.width} x {self.grid.height} pixels", "a smaller --size")

    def empty_dataset(self) -> xr.Dataset:
        first = self.parts[0]
        coords = {
            "frequency": ("frequency", self.channels.centres, {"units": "Hz"}),
            "bandwidth": ("frequency", self.channels.widths, {"units": "Hz"}),
            "lowest_frequency": ("frequency", self.channels.lowest, {"units": "Hz"}),
            "highest_frequency": ("frequency", self.channels.highest, {"units": "Hz"}),
            "polarization": list(self.stokes),
            "m": ("m", self.grid.m, {"description": "direction cosine to the north"}),
            "l": ("l", self.grid.l, {"description": "direction cosine to the east"}),
        }
        attrs = {
            "field": asdict(self.field),
            "pointing": asdict(self.pointing),
            "cell": self.grid.cell,
            "telescope": first.antennas.telescope,
            "frequency_frame": first.window.frame,
            "start_time": float(min(part.times[0] for part in self.parts)),
        }
        if self.shift and mixes_polarisation(self.shift, self.stokes):
            attrs["polarisation_turn"] = self.shift.turn
        positions = first.antennas.positions[np.isin(first.antennas.names, self.antennas)]
        positions = positions[np.linalg.norm(positions, axis=1) > _LEAST_RADIUS]
        if len(positions):
            attrs["telescope_position"] = positions.mean(axis=0).tolist()
        return xr.Dataset(coords=coords, attrs=attrs)


def _centres_differ(parts: Sequence[Partition]) -> bool:
    if len({canonical(part.field.frame) for part in parts}) > 1:
        return True
    vectors = unit_vectors(*np.array([(part.field.ra, part.field.dec) for part in parts]).T)
    apart = float(np.linalg.norm(vectors - vectors[0], axis=1).max())
    if apart == 0:
        return False
    return apart > _SAME_CENTRE or apart * longest_baseline(parts, antennas_present(parts), UvRange()) > _SAME_FRINGE


def check_one_field(parts: Sequence[Partition]) -> None:
    """One image has one phase centre, and one frame for its frequencies."""
    for part in parts:
        if not is_celestial(part.field.frame) and part.field.frame != "altaz":
            require_sky_position(part.field)
    if not np.isfinite([(part.field.ra, part.field.dec) for part in parts]).all():
        raise OptionError("the input has no finite phase centre")
    if _centres_differ(parts):
        names = ", ".join(dict.fromkeys(f"{part.field.name} in {part.field.frame}" for part in parts))
        raise OptionError(f"the input has several phase centres ({names}); choose one with --field")
    frames = {spectral_system(part.window.frame) or part.window.frame for part in parts}
    if len(frames) > 1:
        raise OptionError(
            f"the input has frequencies in several frames ({', '.join(sorted(frames))}); "
            "choose windows of one frame with --window"
        )


def stokes_parameters(text: str, parts: Sequence[Partition]) -> str:
    wanted = str(text).upper().replace(",", "")
    stokes = "".join(parameter for parameter in STOKES if parameter in wanted)
    if not stokes or len(stokes) != len(wanted) or stokes in ("IQV", "IUV"):  # FITS needs an evenly spaced axis
        raise OptionError(f"stokes is {text!r}; give one or two of I, Q, U and V, or IQU, QUV or IQUV")
    for part in parts:
        for parameter in stokes:
            combination(parameter, part.slots, part.circular)
    return stokes


def _phase_shift(options: ImageOptions, parts: Sequence[Partition], stokes: str) -> PhaseShift | None:
    if options.phase_centre is None:
        return None
    shift = PhaseShift.of(parts[0].field, options.phase_centre)
    if mixes_polarisation(shift, stokes) and any(not part.circular and len(part.slots) < 4 for part in parts):
        raise OptionError(
            f"at the new phase centre north differs by {format_angle(abs(shift.turn))}, which mixes Q and U, "
            "and the input lacks the correlations of one; leave out --phase-centre, or Q and U"
        )
    pointing, _ = seen_in(pointing_of(parts[0]), shift.new.frame)
    distance = PhaseShift(pointing, shift.new).distance
    if distance > _FAR_BEAMS * primary_beam_width(parts):
        text = f"the new phase centre is {format_angle(distance)} from the pointing, far outside the primary beam"
        warn(QualityWarning(text))
    return shift


def _taper(options: ImageOptions, shortest: float) -> Taper | None:
    if options.taper is None:
        return None
    taper = Taper.parse(options.taper)
    if taper.reach < shortest < math.inf:
        raise OptionError(
            f"the taper {options.taper} leaves no weight on any baseline; "
            f"the shortest has a fringe of {format_angle(1 / shortest)}, so give a narrower taper than that"
        )
    return taper
