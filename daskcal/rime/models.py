"""The `model` option: columns, `point`, calibrators, source lists and images, as directions."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed

from daskcal.data.partition import Partition
from daskcal.errors import InputError, InputWarning, OptionError
from daskcal.io.images import open_image
from daskcal.io.kinds import kind_of
from daskcal.io.text import read_lines
from daskcal.options.calibration import ApplyOptions, CalibrateOptions
from daskcal.options.units import choice
from daskcal.options.visibilities import PredictOptions
from daskcal.rime.beams.apparent import seen_through
from daskcal.rime.beams.choice import beam_of_dishes, wants_beam
from daskcal.rime.beams.stations.apparent import seen_by_stations
from daskcal.rime.beams.stations.choice import station_beam
from daskcal.rime.beams.stations.term import StationBeam
from daskcal.rime.calibrators import calibrator_direction, calibrators_meant
from daskcal.rime.directions import (
    SMEARING,
    ComponentDirection,
    Direction,
    PatchOfLargeSky,
    PointDirection,
    StoredDirection,
)
from daskcal.rime.fits_models import image_from_fits
from daskcal.rime.images import image_directions, image_from_dataset
from daskcal.runtime.location import Location
from daskcal.runtime.notices import warn
from daskcal.sky.calibrators import STANDARDS
from daskcal.sky.components import Components
from daskcal.sky.opening import MOST_DIRECTIONS, placed_patches, read_components

# They take about as many bytes as the rest of a task's description.
_MANY_COMPONENTS = 1000


def patch_directions(sky: Components, name: str, smearing: str = "none") -> list[ComponentDirection]:
    """One direction per patch, in the order of the file. Sources without a patch share the direction `name`."""
    patches, first, index = np.unique(sky.patch, return_index=True, return_inverse=True)
    if len(patches) > MOST_DIRECTIONS:
        raise OptionError(f"the sky has {len(patches)} patches, and the limit is {MOST_DIRECTIONS}; give --directions")
    clustered = set(patches.tolist()) == {f"dir{number}" for number in range(len(patches))}
    order = np.argsort([int(patch[3:]) for patch in patches] if clustered else first)
    return [ComponentDirection(str(patches[k]) or name, sky[index == k], smearing) for k in order]


def _sent_once(patches: Sequence[ComponentDirection]) -> Sequence[ComponentDirection]:
    if sum(len(patch.sky) for patch in patches) < _MANY_COMPONENTS:
        return patches
    whole = delayed({patch.name: patch.sky for patch in patches}, traverse=False)
    return [PatchOfLargeSky(patch, whole) for patch in patches]


def _place(patches: Sequence[Direction], positions: Mapping[str, tuple[float, float]]) -> None:
    """Where the file says. Other programs match gains to facets by position, and its facets are about these."""
    for patch in patches:
        patch.ra, patch.dec = positions.get(patch.name, (patch.ra, patch.dec))


def _items(model: Any) -> Sequence[Any]:
    return model if isinstance(model, list | tuple) else [model]


def _is_own_image(item: Any) -> bool:
    """Whether it is a result of imaging, whose MODEL is apparent."""
    if isinstance(item, xr.Dataset):
        return "MODEL" in item
    if isinstance(item, Direction) or calibrators_meant(item):
        return False
    location = Location.of(item)
    return location.exists() and kind_of(location) in ("image store", "results folder")


def _is_column(item: Any, parts: Sequence[Partition]) -> bool:
    return isinstance(item, str) and item != "point" and bool(parts[0].find(item))


def may_be_intrinsic(model: Any, parts: Sequence[Partition]) -> bool:
    """False for a model of columns, and for one that holds a result of imaging."""
    skies = [item for item in _items(model) if not _is_column(item, parts)]
    return bool(skies) and not any(map(_is_own_image, skies))


def _directions_of(item: Any, parts: Sequence[Partition], grouping: Any, smearing: str) -> Iterator[Direction]:
    if isinstance(item, Direction):  # from another job
        yield item
        return
    if not isinstance(item, xr.Dataset | str | os.PathLike):
        raise OptionError(f"a model is a column name, `point`, a file or a Dataset, not a {type(item).__name__}")
    if isinstance(item, str) and (item == "point" or parts[0].find(item)):
        if grouping is not None:
            raise OptionError(f"--directions divides sky files and images; it cannot divide {item}")
        for part in parts if item != "point" else ():
            part.visibilities(item)
        yield PointDirection(item) if item == "point" else StoredDirection(item)
        return
    if calibrators := calibrators_meant(item):
        if grouping is not None or smearing != "none":
            raise OptionError(f"--directions and --smearing are for sky files; {item} is a point in each field")
        yield calibrator_direction(calibrators, parts)
        return
    name = "sky"
    image = None
    if not isinstance(item, xr.Dataset):
        location = Location.of(item)
        if not location.exists():
            columns = ", ".join(parts[0].visibility_variables)
            raise OptionError(
                f"the model {location.name} is no file, and no column of the input, which has {columns}, "
                f"and none of the calibrators {', '.join(own.name for own in STANDARDS)}"
            )
        name = location.name.split(".")[0]
        kind = kind_of(location)
        if kind == "fits image":
            image = image_from_fits(location)
        elif kind in ("image store", "results folder"):
            item = open_image(location.url)
            if "MODEL" not in item:
                raise InputError(f"{location} has no model image; make one with a method such as clean")
        elif kind != "other file":
            raise InputError(f"the model {location} is a {kind}; give a list of sources as text, or a model image")
    if isinstance(item, xr.Dataset) and "MODEL" in item:
        image = image_from_dataset(item)
    if image is None:
        patches = _sent_once(patch_directions(read_components(item, grouping), name, smearing))
        if grouping is None and not isinstance(item, xr.Dataset):
            _place(patches, placed_patches(read_lines(Location.of(item))))
        yield from patches
    elif smearing != "none":
        raise OptionError("smearing is predicted for source lists, not for images")
    else:
        image.planes.check_band(np.concatenate([part.frequencies for part in parts]), name)
        yield from image_directions(name, image, grouping)


def resolve_directions(
    model: Any, parts: Sequence[Partition], grouping: Any = None, smearing: str = "none"
) -> list[Direction]:
    """Without a `model`, the input's MODEL_DATA."""
    choice(smearing, SMEARING, "smearing")
    if model is None:
        if not all(part.find("MODEL_DATA") for part in parts):
            raise OptionError("the input has no MODEL_DATA; give --model a column, a sky file or `point`")
        model = "MODEL_DATA"
    directions = [direction for item in _items(model) for direction in _directions_of(item, parts, grouping, smearing)]
    names = [direction.name for direction in directions]
    if not names:
        raise OptionError("the model is empty")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise OptionError(f"two directions are named {repeated[0]}; give each model once, and patches their own names")
    return directions


def apparent_directions(
    options: CalibrateOptions | ApplyOptions | PredictOptions, parts: Sequence[Partition]
) -> tuple[list[Direction], str]:
    """The directions of a job's model as its `beam` lets the antennas see them, and the name of that beam."""
    directions = resolve_directions(options.model, parts, getattr(options, "directions", None), options.smearing)
    if wants_beam(options.beam) and all(isinstance(direction, StoredDirection) for direction in directions):
        raise OptionError("--beam is for sky files and images, and the model has only columns, which stay as they are")
    beam = station_beam(options.beam, parts, getattr(options, "data", None)) or beam_of_dishes(options.beam, parts)
    if beam is None:
        return directions, "none"
    if not may_be_intrinsic(options.model, parts):
        text = "the MODEL of an image has the beam in it already, and --beam applies it again; model-pb.fits has not"
        warn(InputWarning(text))
    if isinstance(beam, StationBeam):
        return seen_by_stations(beam, directions), beam.name
    return seen_through(beam, directions, parts), beam.name


def described(model: Any) -> Any:
    """The option as provenance records it."""
    if isinstance(model, list | tuple):
        return [described(item) for item in model]
    if isinstance(model, Direction):
        return model.name
    return "a Dataset" if isinstance(model, xr.Dataset) else model
