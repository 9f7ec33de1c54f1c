"""`simulate`, and the lazy observation that it returns."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskcal.calibration.results import gain_coordinates
from daskcal.data import intervals
from daskcal.data.conventions.earth import site_of
from daskcal.data.conventions.reshaped import remember_children
from daskcal.data.gains import GAIN_DIMS, GAINS_STORE
from daskcal.data.partition import Partition, partitions
from daskcal.data.schema import Antennas, Field, Window
from daskcal.errors import OptionError
from daskcal.io.conversion import Conversion
from daskcal.io.outputs.folder import OutputFolder
from daskcal.io.station.layouts import read_layout
from daskcal.io.zarr.provenance import stamp
from daskcal.io.zarr.write import new_store
from daskcal.options.base import without_defaults
from daskcal.options.signatures import takes_only
from daskcal.options.simulation import SimulateOptions
from daskcal.options.units import HERTZ, METRES, RADIANS, SECONDS, angle, quantity
from daskcal.rime.beams.apparent import beam_inputs, seen_through
from daskcal.rime.beams.choice import beam_of_dishes
from daskcal.rime.directions import Direction
from daskcal.rime.jones.polynomials import basis_functions
from daskcal.rime.models import described, patch_directions
from daskcal.runtime.chunks import length, split
from daskcal.runtime.graphs import as_array, compute, task
from daskcal.runtime.location import Location
from daskcal.runtime.notebooks.display import card_html
from daskcal.runtime.notices import builds_job, with_build_warnings
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import PathLike
from daskcal.simulation import arrays
from daskcal.simulation.gain_errors import GainErrors, PolynomialGains, RandomGains, SimulatedGains, TecScreen
from daskcal.simulation.graph import GAINS_CHUNK_BYTES, Observation, simulated_variables
from daskcal.simulation.raw.assembly import raw_observation
from daskcal.simulation.skies import random_sky
from daskcal.sky.formats.makesourcedb import as_text
from daskcal.sky.opening import read_components

_CORRELATIONS = {"linear": ["XX", "XY", "YX", "YY"], "circular": ["RR", "RL", "LR", "LL"]}
_SKY_FILE = "sky.skymodel"
_TRUTH_STORE = "truth.zarr"
_USUAL_INTERVALS = {"none": ("inf", "window"), "random": (10, "window"), "polynomial": (10, 1), "tec": (1, 1)}


class Simulation:
    """A simulated observation. `simulate` makes it.

    Attributes
    ----------
    visibilities : DataTree
        The lazy data, as `open` would give them.
    gains : Dataset
        The lazy true gains.
    sky : Dataset
        The true sky, as `open_sky` would give it. With `raw`, each field but the standard calibrators is a patch.
    options : dict
        Every option, the derived ones too.
    truth : DataTree or None
        With `raw`, a tree like `visibilities`: VISIBILITY is the sky alone, FLAG marks the bad samples, and WEIGHT is
        one over the variance of the noise in Jy.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> simulation.gains.sizes["antenna_name"], simulation.sky.sizes["source"]
    (6, 2)
    """

    _build_warnings: Sequence[str] = ()

    def __init__(
        self,
        visibilities: xr.DataTree,
        gains: xr.Dataset,
        sky: xr.Dataset,
        options: dict[str, Any],
        truth: xr.DataTree | None = None,
    ) -> None:
        self.visibilities = remember_children(visibilities)
        self.gains = gains
        self.sky = sky
        self.options = options
        self.truth = truth

    def __repr__(self) -> str:
        parts = partitions(self.visibilities)
        if len(parts) > 1:
            fields = ", ".join(dict.fromkeys(part.field.name for part in parts))
            return f"<daskcal.Simulation of {sum(math.prod(part.shape) for part in parts)} visibilities of {fields}>"
        shape = " x ".join(map(str, parts[0].shape))
        return f"<daskcal.Simulation of {shape} visibilities from {self.sky.sizes['source']} sources>"

    def _repr_html_(self) -> str:
        return card_html(repr(self), without_defaults(self.options, SimulateOptions), self.options)

    def write(self, output: PathLike, *, truth: PathLike | None = None, overwrite: bool = False) -> None:
        """Write the visibilities, chunk by chunk.

        Parameters
        ----------
        output : path or URL
            A Measurement Set (`.ms`) or a store (`.zarr`).
        truth : path or URL, optional
            A folder for the true `gains.zarr` and `sky.skymodel`, and for `truth.zarr` of a raw observation.
        overwrite : bool, default False
            Replace existing outputs.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> simulation.write("tiny.zarr", truth="truth")
        >>> daskcal.open_sky("truth/sky.skymodel").sizes["source"]
        2
        """
        products = [GAINS_STORE, _SKY_FILE, _TRUTH_STORE]
        folder = None if truth is None else OutputFolder(truth, products, overwrite, SimulateOptions)
        if folder:
            folder.check_free()
        Conversion(self.visibilities).write(output, overwrite=overwrite)
        if folder:
            with (
                folder.recording(self.options),
                new_store(folder.place(GAINS_STORE), {"": self.gains}, overwrite) as writes,
            ):
                compute(*writes)
                folder.place(_SKY_FILE).write(as_text(read_components(self.sky)).encode())
                if self.truth is not None:
                    Conversion(self.truth).write(folder.place(_TRUTH_STORE).url, overwrite=overwrite)
            folder.finish(with_build_warnings(self, self.gains.attrs))


def _true_gains(
    observation: Observation, time: intervals.Axis, frequency: intervals.Axis, part: Partition
) -> xr.Dataset:
    shape = (len(time), len(frequency), len(observation.antennas.names), len(observation.directions), 2, 2)
    if observation.gains is None:
        values = da.broadcast_to(np.eye(2, dtype=complex), shape)
    else:
        columns = np.arange(shape[1])
        blocks = []
        for rows in split(slice(0, shape[0]), GAINS_CHUNK_BYTES / (16 * math.prod(shape[1:]))):
            block = task(
                observation.gains.errors.at,
                rows=np.arange(rows.start, rows.stop),
                columns=columns,
                directions=slice(None),
            )
            blocks.append(as_array(block, (length(rows), *shape[1:]), complex))
        values = da.concatenate(blocks)
    variables = {"GAIN": (GAIN_DIMS, values), "FLAG": (GAIN_DIMS, da.zeros_like(values, bool))}
    return xr.Dataset(
        variables, gain_coordinates(time, frequency, observation.antennas.names, observation.directions, part)
    )


def _gain_errors(
    options: SimulateOptions,
    antennas: Antennas,
    directions: Sequence[Direction],
    time: intervals.Axis,
    band: intervals.Axis,
) -> GainErrors | None:
    random = RandomGains(
        seed=options.seed,
        antennas=len(antennas.names),
        directions=len(directions),
        jones=options.jones,
        amplitude=options.gain_amplitude,
        phase=angle(options.gain_phase, "gain phase"),
        leakage=options.leakage,
    )
    if options.gains == "polynomial":
        span = band.centre.min(), band.centre.max()
        return PolynomialGains(random, basis_functions("bernstein", band.centre, span, options.polynomial_terms))
    if options.gains == "tec":
        ra, dec = np.array([(direction.ra, direction.dec) for direction in directions]).T
        return TecScreen(options.seed, options.tec, antennas.positions, ra, dec, time.centre, band.centre)
    return random if options.gains == "random" else None


def _antennas(options: SimulateOptions) -> Antennas:
    radius = None if options.radius is None else quantity(options.radius, METRES, "radius", "4km")
    if options.array in arrays.BUILT_IN:
        return arrays.built_in_array(str(options.array), options.antenna_count, radius)
    if Location.of(options.array).exists():
        return read_layout(Location.of(options.array), options.antenna_count)
    raise OptionError(f"array is {str(options.array)!r}; give a layout file or one of {', '.join(arrays.BUILT_IN)}")


def _window(options: SimulateOptions) -> Window:
    width = quantity(options.channel_width, HERTZ, "channel width", "1MHz")
    first = quantity(options.frequency, HERTZ, "frequency", "1.4GHz")
    return Window("spw0", first + np.arange(options.channels) * width, np.full(options.channels, width))


def _true_sky(options: SimulateOptions, field: Field, window: Window) -> tuple[xr.Dataset, Sequence[Direction]]:
    """The sky, and its division into directions with gains of their own."""
    sky = options.sky
    if sky is None:
        diameter = quantity(options.field_of_view, RADIANS, "field of view", "1deg")
        sky = random_sky(options.sources, diameter, field, window.frequencies[0], options.seed).to_dataset()
    components = read_components(sky, options.directions)
    divided = components
    if options.gains == "tec" and options.directions is None:  # the ionosphere differs towards every source
        divided = replace(components, patch=components.name)
    return components.to_dataset(), patch_directions(divided, "sky", options.smearing)


def _options_in_use(options: SimulateOptions) -> dict[str, Any]:
    """The values by name, with the derived ones filled in."""
    values = options.as_dict() | {"sky": described(options.sky)}
    for name, usual in zip(("time_interval", "freq_interval"), _USUAL_INTERVALS[options.gains], strict=True):
        if values[name] is None:
            values[name] = usual
    return {name: value for name, value in values.items() if name not in options.unused}


def _without_sky(options: SimulateOptions) -> Observation:
    antennas = _antennas(options)
    declination = site_of(antennas.positions)[1] if options.dec is None else angle(options.dec, "dec", 90)
    field = Field("simulated", angle(options.ra, "ra"), declination)
    integration = quantity(options.integration, SECONDS, "integration", "8s")
    from_transit = (np.arange(options.times) - options.times // 2) * integration
    first, second = np.triu_indices(len(antennas.names), 0 if options.autocorrelations else 1)
    return Observation(
        antennas=antennas,
        first=first,
        second=second,
        times=arrays.transit_time(antennas.positions, field.ra) + from_transit,
        integration=integration,
        field=field,
        window=_window(options),
        correlations=_CORRELATIONS[options.feeds],
        noise=options.noise,
        flagged=options.flagged,
        seed=options.seed,
    )


@takes_only(SimulateOptions)
@builds_job
def simulate(options: SimulateOptions) -> Simulation:
    """Plan an observation with gain errors and noise, centred on the field's transit.

    With `raw` it is one as an archive holds it, with calibrators, scans and faults.
    The same seed gives the same data on any resources. docs/simulation.md explains the arrays and the errors.

    Returns
    -------
    Simulation
        With the lazy `visibilities`, and the true `gains` and `sky`; `.write(path)` stores them.

    Examples
    --------
    >>> daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    <daskcal.Simulation of 4 x 15 x 2 x 4 visibilities from 2 sources>
    >>> daskcal.simulate(raw=True, antenna_count=6, times=8, scans=2, windows=2, faults="all")
    <daskcal.Simulation of 34560 visibilities of J0408-6545, gaincal, target1>
    """
    in_use = _options_in_use(options)
    observation = _without_sky(options)
    if options.raw:
        raw = raw_observation(options, observation, in_use)
        return Simulation(raw.visibilities, raw.gains, raw.sky, in_use, raw.truth)
    observation.check_size()
    part = observation.blank_partition()
    time_axis = intervals.time_axis([part], in_use["time_interval"])
    frequency_axis = intervals.frequency_axis([part], in_use["freq_interval"])
    sky, directions = _true_sky(options, observation.field, observation.window)
    beam = beam_of_dishes(options.beam, [part])
    if beam is not None:
        directions = seen_through(beam, directions, [part])
        in_use["beam"] = beam.name
    observation = replace(observation, directions=directions, beam=None if beam is None else beam_inputs(beam, part))
    errors = _gain_errors(options, observation.antennas, directions, time_axis, frequency_axis)
    if errors is not None:
        term = SimulatedGains(
            errors, observation.times, time_axis.index[part], part.frequencies, frequency_axis.index[part]
        )
        observation = replace(observation, gains=term)
    gains = _true_gains(observation, time_axis, frequency_axis, part).assign_attrs(stamp("gains", in_use, []))
    nodes = observation.nodes(simulated_variables(observation, options.model_data, current_budget()))
    visibilities = xr.DataTree.from_dict(nodes | {"": xr.Dataset(attrs=stamp("visibilities", in_use, []))})
    return Simulation(visibilities, gains, sky, in_use)
