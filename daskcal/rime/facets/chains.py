"""The terms through which facets are seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskcal.data.partition import Partition
from daskcal.errors import OptionError
from daskcal.rime.beams.stations.power import FREQUENCY_STEP, StationPower
from daskcal.rime.beams.stations.term import StationBeam
from daskcal.rime.directions import Direction, PointDirection
from daskcal.rime.jones.matching import Towards, Where
from daskcal.rime.jones.term import Jones, JonesTerm, LazyTerm, product
from daskcal.rime.jones.transfer import open_chains
from daskcal.runtime.notices import announce
from daskcal.runtime.types import Array

# Of one matrix while a chain is multiplied out, screened and cut into channels.
WORKING_MATRIX_BYTES = 400


@dataclass(frozen=True)
class KnownGains:
    """What `--gains` names, opened for some data."""

    terms: Sequence[LazyTerm]
    directions: Sequence[Direction]
    records: Sequence[dict[str, Any]]  # the options with which each term was solved, as far as it tells

    @staticmethod
    def of(gains: Any, parts: Sequence[Partition], polynomial: bool) -> "KnownGains":
        if gains is None:
            if polynomial:
                raise OptionError("--polynomial needs --gains from a consensus solve")
            return KnownGains([], [PointDirection("facet")], [])
        ((_, chain),) = open_chains(gains, parts, polynomial=polynomial)
        announce(chain.notices)
        return KnownGains(chain.terms, chain.directions, chain.records)

    @property
    def is_scalar(self) -> bool:
        return all(record.get("jones") == "scalar" for record in self.records)

    @property
    def lacks_beam(self) -> bool:
        """Gains of several directions that were solved against the apparent sky hold the beam's changes already."""
        return len(self.directions) == 1 or all(record.get("beam") != "none" for record in self.records)


@dataclass(frozen=True, eq=False)
class RelativeBeam(JonesTerm):
    """The stations' beam over the root of its mean power towards each facet, so that the image stays apparent."""

    beam: StationBeam
    frequencies: Array
    amplitudes: Array  # over (frequency, facet)

    @staticmethod
    def of(beam: StationBeam, power: StationPower, parts: Sequence[Partition], towards: Towards) -> "RelativeBeam":
        frequencies = np.unique(np.concatenate([part.frequencies for part in parts]))
        _, first = np.unique(np.floor(np.log(frequencies) / FREQUENCY_STEP), return_index=True)
        nodes = np.unique(frequencies[np.r_[first, -1]])
        powers = np.array([power.at(frequency, towards.ra, towards.dec) for frequency in nodes])
        return RelativeBeam(beam, nodes, np.sqrt(np.where(powers > 0, powers, 1)))

    def sliced(self, where: Where) -> "RelativeBeam":
        return replace(self, beam=self.beam.sliced(where))

    def at(self, where: Where) -> Jones:
        jones = self.beam.at(where).by_sample()
        amplitudes = np.array([np.interp(where.frequencies, self.frequencies, own) for own in self.amplitudes.T]).T
        return replace(jones, gains=jones.gains / amplitudes[:, None, :, None, None])


@dataclass(frozen=True)
class _Evaluated(JonesTerm):
    """The matrices of one chunk, in all directions."""

    jones: Jones

    def at(self, where: Where) -> Jones:
        return self.jones.towards(where.directions)


def without_flagged(terms: Sequence[JonesTerm], where: Where) -> JonesTerm:
    """Their product at `where`, in which a flagged gain is zero, so that only its facet is lost.

    A row that is flagged in every direction stays flagged.
    """
    jones = product(terms, replace(where, directions=None))
    everywhere = np.broadcast_to(jones.flags.all(axis=3, keepdims=True), jones.flags.shape)
    gains = np.where((jones.flags & ~everywhere)[..., None], 0, jones.gains)
    return _Evaluated(replace(jones, gains=gains, flags=everywhere))
