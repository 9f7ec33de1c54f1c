"""The facets of an image and the terms through which each is seen. All of it follows from metadata."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskcal.data.conventions.fields import require_sky_position
from daskcal.data.partition import Partition
from daskcal.data.schema import Field
from daskcal.errors import OptionError
from daskcal.options.imaging import ImageOptions
from daskcal.rime.beams.stations.choice import station_beam
from daskcal.rime.beams.stations.power import StationPower
from daskcal.rime.facets.chains import WORKING_MATRIX_BYTES, KnownGains, RelativeBeam
from daskcal.rime.facets.gridding import NARROW_PIXEL_BYTES, NARROW_SIDE
from daskcal.rime.facets.matching import directions_for, facet_count, facets_for
from daskcal.rime.jones.matching import Towards, separation
from daskcal.rime.operator import MeasurementOperator
from daskcal.runtime.types import Array
from daskcal.sky.facets.pixel_map import FacetMap
from daskcal.sky.facets.polygons import subdivided
from daskcal.sky.facets.shapes import Facets
from daskcal.sky.frames import J2000, is_celestial, seen_in
from daskcal.sky.pixels import PixelGrid

log = logging.getLogger("daskcal")


@dataclass(frozen=True)
class FacetView:
    """How an image sees the sky."""

    facets: Facets
    directions: Sequence[str]  # of the gains, for each facet
    pixel_map: FacetMap
    operator: MeasurementOperator
    is_scalar: bool  # as far as the gains say so themselves

    @staticmethod
    def of(
        options: ImageOptions, parts: Sequence[Partition], antennas: Sequence[str], grid: PixelGrid, field: Field
    ) -> "FacetView | None":
        """None for an image without gains or facets."""
        if options.gains is None and options.facets is None and not options.polynomial:
            return None
        if options.smearing_loss:
            raise OptionError("--smearing-loss would average samples that have different gains; leave it out")
        gains = KnownGains.of(options.gains, parts, options.polynomial)
        beam = station_beam(options.beam, parts, options.data) if gains.lacks_beam else None
        if not gains.terms and beam is None:
            raise OptionError("--facets needs --gains, or the beam of stations, such as --beam lofar")
        facets = _facets(options.facets, gains, grid, field)
        numbers = directions_for(facets, gains.directions)
        towards = Towards(numbers, facets.ra, facets.dec)
        terms = list(gains.terms)
        if beam is not None and len(facets) > 1:
            log.info("the stations' beam is applied in each facet")
            terms.append(RelativeBeam.of(beam, StationPower(beam, parts, antennas), parts, towards))
        elif not terms:
            raise OptionError("the stations' beam needs more than one facet")
        return FacetView(
            facets,
            [gains.directions[number].name for number in numbers],
            FacetMap.of(facets, grid, field),
            MeasurementOperator((), terms, antennas, towards),
            gains.is_scalar and len(terms) == len(gains.terms),
        )

    @property
    def neighbours(self) -> Array:
        """For each facet, all facets from the nearest on."""
        ra = self.facets.ra
        dec = self.facets.dec
        return np.argsort(separation(ra, dec, ra[:, None], dec[:, None]), axis=1, kind="stable")

    @cached_property
    def working_bytes(self) -> float:
        """What gridding the largest facet needs."""
        extents = map(self.pixel_map.extent, range(len(self.facets)))
        return NARROW_PIXEL_BYTES * max(math.prod(min(side, NARROW_SIDE) for side in own) for own in extents)

    def kept_bytes(self, antennas: int) -> float:
        """Of the gains of one time and channel in a block."""
        return antennas * len(self.facets) * (9 if self.is_scalar else 33)

    def loading_bytes(self, antennas: int) -> float:
        """Of the same, while they are worked out."""
        return antennas * len(self.facets) * WORKING_MATRIX_BYTES


def _facets(option: Any, gains: KnownGains, grid: PixelGrid, field: Field) -> Facets:
    facets = facets_for(option, gains.directions)
    count = facet_count(option, gains.directions) or len(facets)
    if count == 1:
        return facets
    if not is_celestial(field.frame):
        require_sky_position(field)
    if grid.reaches_horizon:
        raise OptionError("an image of several facets cannot reach the horizon; give a smaller --size or --cell")
    if count == len(facets):
        return facets
    if len(facets) == 1:
        centre, _ = seen_in(field, J2000)
        facets = Facets(facets.names, np.array([centre.ra]), np.array([centre.dec]))
    return subdivided(facets, count, grid, field)
