"""An intrinsic sky, as the dishes see it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import delayed

from daskcal.data.partition import Partition
from daskcal.errors import QualityWarning
from daskcal.rime.beams.cubes import CubePattern
from daskcal.rime.beams.term import PrimaryBeam
from daskcal.rime.directions import Direction, Sampling, SkyDirection
from daskcal.runtime.notices import warn
from daskcal.runtime.types import Array


def beam_inputs(beam: PrimaryBeam, part: Partition) -> dict[str, Any]:
    """What the task of an apparent direction takes, if its sky needs nothing read."""
    kinds = beam.baseline_kinds(part) if len(beam.patterns) > 1 else None
    return {"model": None, "beam": beam, "kinds": kinds}


class ThroughBeam(Direction):
    """`intrinsic` as seen through `beam`, of which tasks get `for_tasks`."""

    def __init__(self, intrinsic: SkyDirection, beam: Any, for_tasks: Any) -> None:
        super().__init__(intrinsic.name, intrinsic.ra, intrinsic.dec)
        self.intrinsic = intrinsic
        self._beam = beam
        self._for_tasks = for_tasks

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}  # they travel in `reads`


class ApparentDirection(ThroughBeam):
    """Each component or pixel of `intrinsic` has the beam at its own position, in each channel and on each baseline."""

    def reads(self, part: Partition, times: slice, channels: slice) -> Any:
        model = self.intrinsic.reads(part, times, channels)
        return beam_inputs(self._beam, part) | {"model": model, "beam": self._for_tasks}

    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling) -> Array:
        def seen_by(pair: Sequence[int], own_uvw: Array) -> Array:
            response = partial(stored["beam"].response, pair, sampling.field)
            return self.intrinsic.visibilities(stored["model"], own_uvw, sampling, response)

        if stored["kinds"] is None:
            return seen_by((0, 0), uvw)
        pairs, index = np.unique(stored["kinds"], axis=0, return_inverse=True)
        baselines = [np.flatnonzero(index.ravel() == number) for number in range(len(pairs))]
        models = [seen_by(pair, uvw[:, own]) for pair, own in zip(pairs, baselines, strict=True)]
        return np.concatenate(models, axis=1).take(np.argsort(np.concatenate(baselines)), axis=1)


def _warn_of_unseen(skies: Sequence[SkyDirection], beam: PrimaryBeam, parts: Sequence[Partition]) -> None:
    """A formula or a cube ends somewhere, and the real beam does not."""
    ra, dec, flux = np.concatenate([sky.outline for sky in skies], axis=1)
    unseen = np.ones(len(ra), bool)
    for field in beam.pointings:
        highest = max(part.frequencies.max() for part in parts if part.field == field)
        unseen &= beam.response((0, 0), field, ra, dec, np.array([highest]))[0] == 0
    if flux[unseen].any():
        text = (
            f"{flux[unseen].sum() / flux.sum():.1%} of the model's flux lies beyond the edge of the beam {beam.name}, "
            "at least in the highest channel, and is left out there"
        )
        warn(QualityWarning(text))


def seen_through(beam: PrimaryBeam, directions: Sequence[Direction], parts: Sequence[Partition]) -> list[Direction]:
    """Columns stay as they are."""
    _warn_of_unseen([own for own in directions if isinstance(own, SkyDirection)], beam, parts)
    is_large = isinstance(beam.patterns[0], CubePattern)
    for_tasks = delayed(beam, traverse=False) if is_large else beam  # a cube travels once, as a task
    return [ApparentDirection(own, beam, for_tasks) if isinstance(own, SkyDirection) else own for own in directions]
