"""Random skies."""

import numpy as np

from daskcal.data.schema import Field
from daskcal.sky.components import Components
from daskcal.sky.coordinates import sky_position

_SKY_STREAM = 0


def random_sky(count: int, diameter: float, field: Field, frequency: float, seed: int) -> Components:
    """Points spread evenly over a disc, with fluxes log-uniform from 0.1 to 2 Jy and spectral indices about -0.7."""
    rng = np.random.default_rng([seed, _SKY_STREAM])
    offset = np.sin(min(diameter / 2, np.pi / 2)) * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    return Components.of(
        *sky_position(offset.real, offset.imag, field),
        0.1 * 20 ** rng.random(count),
        reference_frequency=frequency,
        spectral_terms=rng.normal(-0.7, 0.2, count),
    )
